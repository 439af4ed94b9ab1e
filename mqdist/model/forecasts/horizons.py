"""Forecasts beyond the next minute.

The expected variance k minutes on is linear in the same features as the next minute's, so it is an
equation of the same form. With F_ij(τ) the effect of series j's variance τ minutes ago on that of
series i, and g_j(m) what the known past adds to j's equation m minutes on,

    E σ²_i(t + k) = Σ_j Σ_{m ≤ k} G_ij(k − m) g_j(m),    G(0) = 1,    G(k) = Σ_τ G(k − τ) F(τ).

G is the impulse response of the feedback. Steps ahead are grouped in bins that widen, with one
equation for each.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.model.forecasts.equations import PAIR_TERMS, Equation
from mqdist.model.stability import spectral_radius
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError

Horizon = int | Literal["close", "tomorrow"]
MOST_SESSIONS = 5


@dataclass(frozen=True)
class Span:
    """The trading minutes that a forecast covers, counted from the minute at which it is made."""

    horizon: Horizon
    minutes: int  # of a session

    def __post_init__(self) -> None:
        given, most = self.horizon, MOST_SESSIONS * self.minutes
        whole = isinstance(given, int | np.integer) and not isinstance(given, bool)
        if not (1 <= int(given) <= most if whole else str(given) in ("close", "tomorrow")):
            raise InputError(
                f"horizon={given!r} cannot be forecast. Give a whole number of bars from 1 to "
                f'{most}, a duration such as "30min", "close" for the rest of the day, or '
                '"tomorrow".'
            )

    @property
    def edges(self) -> Array:
        """Of the bins: 0, 1, 2, 3, 5, 8 and so on. A kernel is nearly flat within each."""
        named = {"close": self.minutes, "tomorrow": 2 * self.minutes}
        edges, last = [0, 1, 2], named.get(str(self.horizon)) or int(self.horizon)
        while edges[-1] < last:
            edges.append(edges[-1] + edges[-2])
        return np.array([*(edge for edge in edges if edge < last), last])

    @property
    def within_day(self) -> bool:
        return self.edges[-1] <= self.minutes

    @property
    def lengths(self) -> Array:
        """The minutes covered from each minute of a day, for a span that fits in one."""
        left = self.minutes - np.arange(self.minutes)
        return left if self.horizon == "close" else np.full_like(left, self.edges[-1])

    def weights(self, unit: Array, trading: Array, session: Array) -> Array:
        """(series, bin, day, minute): the sum of `unit` over the part of each bin in the span.

        `unit` (series, day, minute) is the seasonal variance, and `trading` is (day, minute).
        Later days are taken to have today's unit, and to trade in the minutes of `session`.
        """
        if self.horizon == 1:
            return np.where(trading, unit, np.nan)[:, None]
        edges, usual = self.edges, np.flatnonzero(session)
        weights = np.full((len(unit), len(edges) - 1, *trading.shape), np.nan)
        for day in np.flatnonzero(trading.any(1)):
            today = np.flatnonzero(trading[day])
            path = unit[:, day, np.r_[today, np.resize(usual, edges[-1])]]
            total = np.cumsum(np.pad(path, ((0, 0), (1, 0))), 1, dtype=float)
            ends = np.arange(len(today)) + edges[:, None]
            if self.horizon == "close":
                ends = ends.clip(None, len(today))
            elif self.horizon == "tomorrow":
                ends = ends.clip(len(today), len(today) + len(usual))
            weights[:, :, day, today] = np.diff(total[:, ends], axis=1)
        return weights

    def outcome(self, values: Array) -> Array:
        """Sums of (..., minute) over the span. NaN where it has a gap or passes the close."""
        if self.horizon == 1:
            return values
        start = np.arange(self.minutes)
        stop = start + self.lengths
        both = np.array([np.nan_to_num(values), np.isfinite(values)], dtype=float)
        total = np.concatenate([0 * both[..., :1], both.cumsum(-1)], -1)
        sums, count = total[..., stop.clip(None, self.minutes)] - total[..., start]
        whole = np.isfinite(values) if self.horizon == "close" else count == stop - start
        return np.where(whole, sums, np.nan)


class Ahead(NamedTuple):
    """Equations for the mean variance in each bin, of targets that have the same form."""

    baseline: Array  # (equation, bin)
    terms: dict[str, Array]  # (equation, bin, member or pair, ...)
    mean_square: Array  # (equation, member)
    covariance: Array  # (equation, pair)
    pairs: Array  # (pair, 2): the members whose returns are multiplied

    @classmethod
    def of(cls, system: Sequence[Equation], edges: Array) -> Self:
        """For the target of `system[0]`, whose members must come first, in their order.

        Beyond one minute, `system` needs an equation for every member of its equations.
        """
        names = members_of(system)
        baseline, mean_square = np.zeros(len(edges) - 1), np.zeros(len(names))
        terms: dict[str, Array] = {}
        pairs, covariance = [], []
        for equation, weights in zip(system, _weights(system, edges), strict=True):
            places = [names.index(name) for name in equation.members]
            mean_square[places] = np.where(
                mean_square[places], mean_square[places], equation.mean_square
            )
            # The products of minutes still to come are centred here, not among the features.
            centre = equation.covariance @ equation.by_lag(edges[-1]).phi_cross
            centre = np.cumsum(np.r_[0, centre, np.zeros(edges[-1])])[: edges[-1]]
            baseline += weights @ (equation.baseline - centre)
            for name, term in equation.shifted(weights).items():
                if name in PAIR_TERMS:
                    terms[name] = np.concatenate([terms.get(name, term[:, :0]), term[:, 1:]], 1)
                else:
                    terms.setdefault(name, np.zeros((len(term), len(names), *term.shape[2:])))
                    terms[name][:, places] += term
            pairs += [(places[0], place) for place in places[1:]]
            covariance += list(equation.covariance[1:])
        return cls(
            baseline[None],
            {name: term[None] for name, term in terms.items()},
            mean_square[None],
            np.array([covariance]),
            np.array(pairs, np.int64).reshape(-1, 2),
        )

    @classmethod
    def stack(cls, parts: Sequence[Self]) -> Self:
        return cls(
            np.concatenate([part.baseline for part in parts]),
            {name: np.concatenate([part.terms[name] for part in parts]) for name in parts[0].terms},
            np.concatenate([part.mean_square for part in parts]),
            np.concatenate([part.covariance for part in parts]),
            parts[0].pairs,
        )


def members_of(system: Sequence[Equation]) -> list[str]:
    return list(dict.fromkeys(name for equation in system for name in equation.members))


class Links(NamedTuple):
    """The feedback among the targets of a closed system, with a row for each cell."""

    target: Array
    source: Array
    feedback: Array  # (cell, lag)

    @classmethod
    def of(cls, system: Sequence[Equation], lags: int) -> Self:
        place = {equation.members[0]: n for n, equation in enumerate(system)}
        cells = [(n, place[name]) for n, equation in enumerate(system) for name in equation.members]
        target, source = np.array(cells).T.copy()
        return cls(target, source, np.concatenate([e.feedback(lags) for e in system]))

    def matrix(self) -> Array:
        """(target, source), summed over lags."""
        matrix = np.zeros((self.target.max() + 1,) * 2)
        matrix[self.target, self.source] = self.feedback.sum(1)
        return matrix


@compiled
def propagate(target: Array, source: Array, feedback: Array, path: Array) -> None:
    """Add to `path` (series, step) every round of feedback that it sets off.

    path[target, k] += Σ_τ feedback[τ] · path[source, k − 1 − τ], for each cell of `Links`.
    """
    for step in range(1, path.shape[1]):
        for cell in range(len(target)):
            kernel, past, total = feedback[cell], path[source[cell]], 0.0
            for lag in range(min(step, len(kernel))):
                total += kernel[lag] * past[step - 1 - lag]
            path[target[cell], step] += total


def _weights(system: Sequence[Equation], edges: Array) -> Array:
    """(equation j, bin, m): the mean of G_0j(k − m) over the steps k of the bin."""
    steps = edges[-1]
    response = np.zeros((len(system), steps))
    response[0, 0] = 1
    if steps > 1:
        links = Links.of(system, steps - 1)
        # Noise can make fitted feedback explosive. It is then held at the edge of stability.
        stable = links.feedback / max(1, float(spectral_radius(links.matrix())))
        propagate(links.source, links.target, stable, response)
    total = np.cumsum(np.pad(response, ((0, 0), (1, 0))), 1)
    within = np.diff(total[:, (edges[:, None] - np.arange(steps)).clip(0)], axis=1)
    return within / np.diff(edges)[:, None]
