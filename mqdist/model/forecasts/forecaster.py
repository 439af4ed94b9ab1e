"""Forecasts of several targets as minutes arrive. Histories and single bars both pass here."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mqdist.model.forecasts.equations import Equation, MemoryEquation
from mqdist.model.forecasts.guard import Guard
from mqdist.model.forecasts.horizons import Ahead, members_of
from mqdist.model.forecasts.means import Means, run_each
from mqdist.model.forecasts.parts import known_share, memory_parts, window_parts
from mqdist.schema.arrays import Array

# Without the guard, a forecast is held at this share of the mean variance.
FLOOR = 0.05
# The guard leaves out a source that has been missing for about this many minutes.
ABSENT_MINUTES = 10


class Target(NamedTuple):
    """All that is needed to forecast one asset."""

    system: list[Equation]  # its equation, then those that say how its sources will move
    fallbacks: list[MemoryEquation]  # plain, and perhaps the target's own; none without the guard
    level: float  # adds back what the cap cut off in the fit
    cap: float

    @property
    def form(self) -> tuple[tuple[int, ...], ...]:
        """Targets of one form can share a `Forecaster`."""
        names = members_of(self.system)
        return tuple(tuple(map(names.index, equation.members)) for equation in self.system)


class Forecaster:
    """A minute of NaN changes nothing, so one can be passed to see the forecast for it."""

    def __init__(self, targets: Sequence[Target], edges: Array) -> None:
        self.whole = Ahead.stack([Ahead.of(target.system, edges) for target in targets])
        self.fallbacks = [
            Ahead.stack([Ahead.of([equation], edges) for equation in equations])
            for equations in zip(*(target.fallbacks for target in targets), strict=True)
        ]
        self.level = np.array([target.level for target in targets])
        self.guard = Guard(self.level)
        self.remembers = isinstance(targets[0].system[0], MemoryEquation)
        self.sources = len(targets[0].system[0].members) - 1
        self.presence = np.ones((len(targets), 4))
        self.means = self._means(targets) if self.remembers or self.fallbacks else None

    def _means(self, targets: Sequence[Target]) -> Means:
        ahead = self.whole if self.remembers else self.fallbacks[0]
        variance = []
        for target in targets:
            system = [e for e in target.system if isinstance(e, MemoryEquation)] or target.fallbacks
            means = {
                m: v for e in system[::-1] for m, v in zip(e.members, e.mean_variance, strict=True)
            }
            variance.append([means[name] for name in members_of(system)])
        return Means(
            system[0].scales,
            targets[0].cap,
            ahead.mean_square,
            np.array(variance),
            ahead.pairs,
            ahead.covariance,
        )

    def advance(
        self, r: Array, variance: Array, squares: Array, weights: Array, first: int = 0
    ) -> Array:
        """The parts (part, equation, day, minute) of the forecasts from minute `first` on.

        `r` and `variance` are (equation, member, day, minute) from the open. `squares` are the
        targets' squared returns before martingalisation, and `weights` are those of `Span`. Both
        start at `first`.
        """
        count, _, days, _ = r.shape
        new = [x[..., first:].reshape(*x.shape[:2], -1) for x in (r, variance)]
        features = {}
        if self.means is not None:
            features = self.means.advance(*(x if self.remembers else x[:, :1] for x in new))
        if self.remembers:
            by_bin, informed = memory_parts(self.whole, features), self._informed(new[0])
        else:
            by_bin, lags = window_parts(self.whole, r, first), self.whole.terms["hawkes"].shape[-1]
            informed = known_share(r[:, : 1 + self.sources], first, lags)
        weights = weights.reshape(*weights.shape[:2], -1)
        parts = (by_bin * weights).sum(2)
        if self.fallbacks:
            simpler = [memory_parts(ahead, features).sum(0) for ahead in self.fallbacks]
            three = np.stack([simpler[0], simpler[-1], by_bin.sum(0)], -1)
            spans = (three * weights[..., None]).sum(1)
            total = self.guard.advance(spans, three[:, 0], informed, squares.reshape(count, -1))
        else:
            floor = FLOOR * self.whole.mean_square[:, :1] * weights.sum(1)
            total = np.maximum(self.level[:, None] * parts.sum(0), floor)
        parts[0] = total - parts[1:].sum(0)
        return parts.reshape(len(parts), count, days, -1)

    def _informed(self, r: Array) -> Array:
        """The recent share of the target's minutes in which all its sources had a return."""
        known = np.isfinite(r[:, : 1 + self.sources])
        present = np.where(known[:, 0], known.all(1), np.nan)
        return run_each(present, np.full(4, 1 / ABSENT_MINUTES), self.presence)[:, 0]
