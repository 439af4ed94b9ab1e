"""Forecasts of several targets as minutes arrive. Histories and single bars both pass here."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from mqdist.model.forecasts.ahead import long_run, members_of, recursion_of
from mqdist.model.forecasts.capping import Capping
from mqdist.model.forecasts.equations import Equation, MemoryEquation
from mqdist.model.forecasts.guard import Guard, known_lags, known_lately
from mqdist.model.forecasts.horizons import over_spans
from mqdist.schema.arrays import Array
from mqdist.schema.terms import HAWKES

# Without the guard, a forecast is held at this share of the mean variance.
FLOOR = 0.05


class Target(NamedTuple):
    """All that is needed to forecast one asset."""

    system: list[Equation]  # its equation, then those that say how its sources will move
    fallbacks: list[MemoryEquation]  # plain, and perhaps the target's own; none without the guard
    level: float  # adds back what the cap cut off in the fit
    cap: float
    parts: tuple[str, ...]  # "baseline", then the run's kinds of feedback
    daily: bool = False

    @property
    def form(self) -> Hashable:
        """Targets of one form can share a `Forecaster`."""
        names = members_of(self.system)
        return tuple((*map(names.index, e.members), frozenset(e.terms)) for e in self.system)


class Forecaster:
    """A minute of NaN changes nothing, so one can be passed to see the forecast for it."""

    def __init__(self, targets: Sequence[Target], edges: Array) -> None:
        first, equation = targets[0], targets[0].system[0]
        self.whole = recursion_of([target.system for target in targets], edges, first.parts)
        self.fallbacks = [
            recursion_of([[equation] for equation in equations], edges)
            for equations in zip(*(target.fallbacks for target in targets), strict=True)
        ]
        self.level = np.array([target.level for target in targets])
        self.guard, self.presence = Guard(self.level), np.ones(len(targets))
        self.members, self.daily = len(equation.members), first.daily
        means = np.array([long_run(target.system) for target in targets])
        self.floor = FLOOR * means[:, :1, 0]
        if isinstance(equation, MemoryEquation):
            self.lags, self.capping = 0, Capping(equation.scales, first.cap, means)
        else:
            self.lags = equation.terms[HAWKES].shape[-1]
            if first.fallbacks:
                self.capping = Capping(first.fallbacks[0].scales, first.cap, means[..., :1])

    def advance(
        self, r: Array, variance: Array, squares: Array, weights: Sequence[Array], first: int = 0
    ) -> Array:
        """The parts (span, part, equation, day, minute) of the forecasts from minute `first` on.

        `r` and `variance` are (equation, member, day, minute) from the open. `squares` are the
        targets' squared returns before martingalisation, and `weights` are those of each `Span`.
        Both start at `first`.
        """
        (count, _, days, _), bins = r.shape, max(w.shape[1] for w in weights)
        if self.lags:
            window, skipped = r[..., max(first - self.lags, 0) :], min(first, self.lags)
            by_bin = self.whole.run(window.repeat(2, 1), skipped, self.daily)
            if self.daily:
                informed = known_lately(r[:, : self.members], self.presence)
            else:
                informed = known_lags(window[:, : self.members], self.lags)[..., skipped:]
            if self.fallbacks:
                capped = self.capping.advance(r[:, :1, :, first:], variance[:, :1, :, first:])
        else:
            capped = self.capping.advance(r[..., first:], variance[..., first:])
            by_bin = self.whole.run(capped)
            informed = known_lately(r[:, : self.members, :, first:], self.presence)
        weights = [w.reshape(count, w.shape[1], -1) for w in weights]
        parts = over_spans(by_bin, weights)
        summed = parts.sum(0)
        if self.fallbacks:
            own = np.ascontiguousarray(capped[:, :2])
            simpler = [each.run(own) for each in self.fallbacks]
            spans = [over_spans(h, weights)[0] for h in simpler]
            minutes = simpler[0][:, 0], simpler[-1][:, 0], by_bin[:, ::bins].sum(1)
            flat = informed.reshape(count, -1), squares.reshape(count, -1)
            total = self.guard.advance((spans[0], spans[-1], summed), minutes, *flat)
        else:
            floor = [self.floor * w.sum(1) for w in weights]
            total = np.maximum(self.level[:, None] * summed, floor)
        parts[0] += total - summed
        return parts.reshape(*parts.shape[:3], days, -1).swapaxes(0, 1)
