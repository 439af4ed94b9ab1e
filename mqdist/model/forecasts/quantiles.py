"""Quantiles of returns by filtered historical simulation: q(t) = √h(t) · Q(r/√h on earlier days).

The residuals r/√h are kept as a histogram, so the state does not grow with the history.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from mqdist.model.compiled import compiled_in_order
from mqdist.model.forecasts.horizons import Span
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError

EDGES = np.sinh(np.linspace(-5, 5, 501))  # 0.02 apart near zero, and out to ±74
# The mean age of the residuals: the year that is usual for value at risk. Daily bars need ten, to
# have 25 residuals beyond the 1% quantile.
RECENT_DAYS, RECENT_DAILY_BARS = 250, 2500
# Until there are residuals, Student shocks stand in, with the weight of this many.
PRIOR_DOF, PRIOR_COUNT = 5, 300


def checked_levels(levels: float | Sequence[float]) -> Array:
    try:
        found = np.array(levels, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        found = np.array([np.nan])
    if found.ndim > 1 or not ((found > 0) & (found < 1)).all():
        raise InputError(f"quantiles={levels!r} must lie between 0 and 1, such as [0.01, 0.99].")
    return found


class Residuals:
    """A histogram for each series, of its returns over the span."""

    def __init__(self, series: int, levels: Array, span: Span) -> None:
        self.levels, self.span, self.counts = levels, span, np.zeros((series, len(EDGES) - 1))
        student = special.stdtr(PRIOR_DOF, EDGES * np.sqrt(PRIOR_DOF / (PRIOR_DOF - 2)))
        overlap = span.lengths[0]  # so many residuals share each return
        self.prior = PRIOR_COUNT * overlap * np.diff(student)
        # The latest daily returns and forecasts, whose spans have not ended yet.
        self.waiting = np.full((2, series, overlap - 1 if span.daily else 0), np.nan)

    def quantiles(self) -> Array:
        """Of the residuals so far, as (level, series)."""
        return self._run(np.full((len(self.counts), 1, 1), np.nan))[..., 0]

    def advance(self, r: Array, variance: Array) -> Array:
        """Take in whole days of returns and forecasts, as (series, day, minute).

        It gives the `quantiles` before each day, as (level, series, day).
        """
        if not len(self.levels):
            return np.empty((0, *r.shape[:2]))
        with np.errstate(invalid="ignore", divide="ignore"):
            if self.waiting.size:
                return self._run(self._ended(r[..., 0], variance[..., 0])[..., None])
            return self._run(self.span.outcome(r) / np.sqrt(variance))

    def _ended(self, r: Array, variance: Array) -> Array:
        """(series, day): the residual of the span of several days that each day ends."""
        residuals, earlier = np.full(r.shape, np.nan), self.waiting.shape[2]
        for n, known in enumerate(np.isfinite(r)):
            x, h = both = np.c_[self.waiting[:, n], [r[n, known], variance[n, known]]]
            if known.any():
                sums = np.convolve(x, np.ones(earlier + 1), "valid")
                residuals[n, known] = sums / np.sqrt(h[:-earlier])
                self.waiting[:, n] = both[:, -earlier:]
        return residuals

    def _run(self, residuals: Array) -> Array:
        bins = np.where(np.isfinite(residuals), np.searchsorted(EDGES[1:-1], residuals), -1)
        given = np.ascontiguousarray(bins), self.levels, EDGES, self.prior
        recent = RECENT_DAILY_BARS if self.span.daily else RECENT_DAYS
        return _follow(*given, 1 - 1 / recent, self.counts)


@compiled_in_order
def _follow(
    bins: Array, levels: Array, edges: Array, prior: Array, kept: float, counts: Array
) -> Array:
    """`bins` (series, day, minute) is −1 where there is no residual. Each bin is filled evenly."""
    out, below = np.empty((len(levels), *bins.shape[:2])), np.zeros(len(edges))
    for n in range(len(bins)):
        for day in range(bins.shape[1]):
            for b in range(len(prior)):
                below[b + 1] = below[b] + (counts[n, b] + prior[b])
            for k in range(len(levels)):
                wanted, b = levels[k] * below[-1], 0
                while below[b + 1] < wanted:
                    b += 1
                share = (wanted - below[b]) / (below[b + 1] - below[b])
                out[k, n, day] = edges[b] + share * (edges[b + 1] - edges[b])
            faded = False
            for b in bins[n, day]:
                if b >= 0 and not faded:
                    counts[n] *= kept
                    faded = True
                if b >= 0:
                    counts[n, b] += 1
    return out
