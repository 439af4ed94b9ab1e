"""Stored kernels applied to new bars, some days at a time."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mqdist.model.crowd import crowd_of
from mqdist.model.forecasts.ahead import members_of
from mqdist.model.forecasts.clock import Clock
from mqdist.model.forecasts.forecaster import Target
from mqdist.model.forecasts.horizons import Horizon, Span
from mqdist.model.forecasts.quantiles import Residuals, checked_levels
from mqdist.model.forecasts.ranges import RangeCorrection
from mqdist.model.forecasts.universe import Inputs, Universe
from mqdist.preparation.live import Replayed
from mqdist.results.labels import as_names
from mqdist.results.replay import Replay
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.memory import scales_of

Duration = str | timedelta | np.timedelta64


def in_bars(horizon: Horizon | Duration, replay: Replay) -> Horizon:
    """A duration counts trading time, so each whole day of it is a session."""
    if not isinstance(horizon, Duration):
        return horizon
    try:  # pandas wants its units of days and weeks in capitals
        upper = isinstance(horizon, str) and re.fullmatch(r"[\d. ]+[dw]", horizon)
        duration = pd.Timedelta(str(horizon).upper() if upper else horizon)
    except ValueError:
        return cast("Horizon", horizon)  # `Span` knows the names, and refuses the rest
    bars = duration % pd.Timedelta(days=1) / pd.Timedelta(minutes=replay.bar_minutes)
    if replay.minutes == 1 and (bars or re.search("[wW]", str(horizon))):  # a week is not 7 bars
        return cast("Horizon", horizon)
    if not (bars % 1 == 0 and duration.days >= 0):
        raise InputError(
            f"horizon={horizon!r} cannot be forecast: it is not a positive number of whole "
            f'{replay.bar_minutes}-minute bars. Give a duration such as "30min" or "1h".'
        )
    return duration.days * replay.minutes + int(bars)


class Request(NamedTuple):
    """What is asked of every asset."""

    partners: Mapping[str, str]
    span: Span
    levels: Array
    guard: bool
    also: tuple[Span, ...] = ()  # more spans, which must each end where a bin of the longest does

    @classmethod
    def of(
        cls,
        replay: Replay,
        partners: Mapping[str, str] | None = None,
        horizon: Horizon | Duration = 1,
        quantiles: float | Sequence[float] | None = None,
        guard: bool | None = None,
    ) -> "Request":
        for asset, partner in (partners or {}).items():
            replay.fitted.sources(asset, partner)  # refuses a misspelt name
        span = Span(in_bars(horizon, replay), replay.minutes)
        levels = checked_levels(() if quantiles is None else quantiles)
        if len(levels) and not (span.within_day or span.daily):
            raise InputError("Quantiles need a horizon that fits in one day. Shorten the horizon.")
        return cls(partners or {}, span, levels, replay.fitted.guarded if guard is None else guard)

    @property
    def spans(self) -> tuple[Span, ...]:
        return self.span, *self.also

    @property
    def edges(self) -> Array:
        return max((span.edges for span in self.spans), key=len)

    def target(self, replay: Replay, name: str) -> Target:
        partner, closed = self.partners.get(name), bool(self.edges[-1] > 1)
        return replay.fitted.target(name, partner, replay.minutes, guard=self.guard, closed=closed)


class Block(NamedTuple):
    """Some days of forecasts. The last axes of each array are (asset, day, minute)."""

    days: slice
    variance: Array  # for each span
    parts: Array  # of the first span's variance
    quantiles: Array  # of the first span's return
    raw: Array  # the returns that followed


class Stream:
    """The forecasts of some assets, day after day. `given` replaces the equations of some.

    The series of `also` are prepared too.
    """

    def __init__(
        self,
        replay: Replay,
        assets: Sequence[str],
        request: Request,
        given: Mapping[str, Target] | None = None,
        also: Sequence[str] = (),
    ) -> None:
        self.replay, self.assets, self.spans = replay, assets, request.spans
        given = given or {}
        self.targets = targets = {n: given.get(n) or request.target(replay, n) for n in assets}
        members = [m for name in assets for m in members_of(targets[name].system)]
        replay.needed([*assets, *members])  # says what is missing before a factor's equation can
        betas = [replay.exposures("beta", name) for name in assets]
        for factor in dict.fromkeys(f for beta in betas for f in beta if f not in targets):
            targets[factor] = given.get(factor) or request.target(replay, factor)
            members += members_of(targets[factor].system)
        betas += [replay.exposures("beta", name) for name in list(targets)[len(assets) :]]
        self.series = replay.needed([*targets, *members, *also])
        self.factors = [list(beta) for beta in betas]
        self.sources = [", ".join(targets[name].system[0].members[1:]) for name in assets]
        model, pooled, correction = replay.fitted.model, replay.fitted.pooled, None
        squared = model.layout == "factor" and replay.fitted.preparation.variance == "squared"
        if squared and request.guard and replay.has_ranges and not pooled:
            scales = scales_of(replay.minutes)
            correction = RangeCorrection(len(targets), scales, model.cap, request.edges)
        self.frozen = replay.frozen(self.series, ranges=correction is not None)
        self.universe = Universe(
            targets, len(assets), betas, self.series, request.edges, correction, pooled
        )
        if request.guard and model.drifting_beta and not pooled:
            self.universe.follow_betas(replay.minutes)
        self.residuals = Residuals(len(assets), request.levels, request.span)
        self.clocks = {
            n: Clock(len(assets), span.lengths)
            for n, span in enumerate(self.spans)
            if request.guard and span.within_day and span.horizon != 1
        }
        self._has_crowd = set(replay.in_crowd) <= set(self.series) and not replay.knows_crowd
        self.usable_days = np.zeros(len(self.series), np.int64)

    def run(self, stop: int) -> Iterator[Block]:
        """The days before `stop`, some at a time."""
        for days, found in self.replay.blocks(self.series, self.frozen, stop):
            self.usable_days += found.usable.sum(1)
            parts, raw = self._parts(found, days), found.raw[: len(self.assets)]
            variance = parts.sum(1)
            quantiles = self.learn(raw, variance)[..., None] * np.sqrt(variance[0])
            if 0 in self.clocks:
                parts[0, 0] += variance[0] - parts[0].sum(0)
            yield Block(days, variance, parts[0], quantiles, raw)

    def _parts(self, found: Replayed, days: slice) -> Array:
        """The days that only serve to normalise are skipped: they would change no state."""
        idle = int(np.isfinite(found.unit).any((0, 2)).argmax())
        inputs, days = (
            Inputs(*(x[:, idle:] for x in found.inputs)),
            slice(days.start + idle, days.stop),
        )
        weights = self.weights(found.unit[:, idle:], self.replay.trading[days])
        parts = self.universe.advance(inputs, weights, 0, self.crowd(inputs, days))
        before = np.full((*parts.shape[:3], idle, parts.shape[4]), np.nan)
        return np.concatenate([before, parts], 3) if idle else parts

    def crowd(self, inputs: Inputs, days: slice | None = None) -> Array | None:
        """Of these `days` of the replay, or else of the inputs, which must have all its stocks."""
        if not self.replay.fitted.pooled:
            return None
        if days is not None and not self._has_crowd:
            return self.replay.crowd[days]
        return crowd_of(self.replay.crowd_sums(self.series, inputs))

    def weights(self, unit: Array, trading: Array) -> list[Array]:
        longest = max(self.spans, key=lambda span: len(span.edges))
        weights = longest.weights(unit, trading, self.replay.session)
        return [weights[:, : len(span.edges) - 1] for span in self.spans]

    def learn(self, raw: Array, variance: Array) -> Array:
        """Take in whole days of returns (asset, day, minute), and of each span's forecasts.

        The forecasts are corrected for the time of day, in place. It gives the residuals'
        quantiles before each day, as (level, asset, day).
        """
        for n, clock in self.clocks.items():
            variance[n] *= clock.advance(self.spans[n].outcome(raw**2) / variance[n])
        return self.residuals.advance(raw, variance[0])

    def why_none(self, without: ArrayLike) -> list[str]:
        """Why the assets of this mask have no forecast."""
        return [self._too_short(n) for n in np.flatnonzero(without).tolist()]

    def _too_short(self, n: int) -> str:
        names = [self.assets[n], *self.factors[n] * (not self.replay.fitted.pooled)]
        days, name = min((self.usable_days[self.series.index(x)], x) for x in names)
        settings = self.replay.settings
        return (
            f"{self.assets[n]!r} has no forecast: {self.replay.days_to_start} usable days of "
            f"{name!r} must come first, and the bars have {days} in all. A day is not "
            f"usable if under {settings.min_coverage:.0%} of its minutes have a bar."
        )


def chosen_assets(replay: Replay, assets: Sequence[str] | None) -> list[str]:
    if assets is None:
        assets = [name for name in replay.fitted.targets if name in replay.rows]
    if not (names := list(dict.fromkeys(as_names(assets)))):
        raise InputError("The data have none of the assets that were fitted. Check their names.")
    return names


def explain(reasons: Sequence[str], assets: int) -> None:
    """Refuse if no asset has a forecast, and warn if some have none."""
    more = f" So it is for {len(reasons) - 1} more." * (len(reasons) > 1)
    message = f"{''.join(reasons[:1])}{more} Include more of the days before those to be forecast."
    if len(reasons) == assets:
        raise InputError(message)
    if reasons:
        warnings.warn(message, stacklevel=4)
