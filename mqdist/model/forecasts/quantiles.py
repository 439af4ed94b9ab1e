"""Quantiles of returns by filtered historical simulation: q(t) = √h(t) · Q(r/√h on earlier days).

The residuals r/√h are kept as a histogram, so the state does not grow with the history.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError

EDGES = np.sinh(np.linspace(-5, 5, 501))  # 0.02 apart near zero, and out to ±74
RECENT_DAYS = 250  # the mean age of the residuals: the year that is usual for value at risk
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
    """A histogram for each series. `overlap` is how many of a day's residuals share a return."""

    def __init__(self, series: int, levels: Array, overlap: int) -> None:
        self.levels, self.counts = levels, np.zeros((series, len(EDGES) - 1))
        student = special.stdtr(PRIOR_DOF, EDGES * np.sqrt(PRIOR_DOF / (PRIOR_DOF - 2)))
        self.prior = PRIOR_COUNT * overlap * np.diff(student)

    def quantiles(self) -> Array:
        """(level, series)."""
        below = np.cumsum(np.pad(self.counts + self.prior, ((0, 0), (1, 0))), 1)
        return np.array([np.interp(self.levels * row[-1], row, EDGES) for row in below]).T

    def add_day(self, residuals: Array) -> None:
        """From (series, minute)."""
        for counts, day in zip(self.counts, residuals, strict=True):
            if len(known := day[np.isfinite(day)]):
                bins = np.searchsorted(EDGES[1:-1], known)
                counts *= 1 - 1 / RECENT_DAYS
                counts += np.bincount(bins, minlength=len(counts))
