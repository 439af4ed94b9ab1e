"""Stored kernels applied to new bars."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mqdist.model.forecasts.ahead import members_of
from mqdist.model.forecasts.clock import Clock
from mqdist.model.forecasts.forecaster import Target
from mqdist.model.forecasts.horizons import Horizon, Span
from mqdist.model.forecasts.quantiles import Residuals, checked_levels
from mqdist.model.forecasts.ranges import RangeCorrection
from mqdist.model.forecasts.universe import Universe
from mqdist.results.labels import as_names
from mqdist.results.replay import Replay
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.memory import scales_of
from mqdist.schema.variables import DIMS

ASSETS_AT_ONCE = 16
Duration = str | timedelta | np.timedelta64


def in_bars(horizon: Horizon | Duration, replay: Replay) -> Horizon:
    """A duration counts trading time, so each whole day of it is a session."""
    if not isinstance(horizon, Duration):
        return horizon
    try:
        duration = pd.Timedelta(re.sub("d$", "D", horizon) if isinstance(horizon, str) else horizon)
    except ValueError:
        return cast("Horizon", horizon)  # `Span` knows the names, and refuses the rest
    bars = duration % pd.Timedelta(days=1) / pd.Timedelta(minutes=replay.bar_minutes)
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
        if len(levels) and not span.within_day:
            raise InputError("Quantiles need a horizon that fits in one day. Shorten the horizon.")
        return cls(partners or {}, span, levels, replay.fitted.guarded if guard is None else guard)

    def target(self, replay: Replay, name: str) -> Target:
        partner, closed = self.partners.get(name), self.span.horizon != 1
        return replay.fitted.target(name, partner, replay.minutes, guard=self.guard, closed=closed)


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
        self.replay, self.assets, self.span = replay, assets, request.span
        targets = {name: request.target(replay, name) for name in assets} | dict(given or {})
        members = [m for name in assets for m in members_of(targets[name].system)]
        replay.needed([*assets, *members])  # says what is missing before a factor's equation can
        betas = [replay.exposures("beta", name) for name in assets]
        for factor in dict.fromkeys(f for beta in betas for f in beta if f not in targets):
            targets[factor] = request.target(replay, factor)
            members += members_of(targets[factor].system)
        self.series = replay.needed([*targets, *members, *also])
        self.factors = [list(beta) for beta in betas]
        self.sources = [", ".join(targets[name].system[0].members[1:]) for name in assets]
        model, correction = replay.fitted.model, None
        squared = model.layout == "factor" and replay.fitted.preparation.variance == "squared"
        if squared and request.guard and replay.has_ranges:
            scales = scales_of(replay.minutes)
            correction = RangeCorrection(len(targets), scales, model.cap, self.span.edges)
        self.frozen = replay.frozen(self.series, ranges=correction is not None)
        self.universe = Universe(targets, betas, self.series, self.span, correction)
        self.residuals = Residuals(len(assets), request.levels, self.span.lengths[0])
        timed = request.guard and self.span.within_day and self.span.horizon != 1
        self.clock = Clock(len(assets), self.span.lengths) if timed else None
        self.usable_days = np.zeros(len(self.series), np.int64)

    def run(self, stop: int) -> Iterator[tuple[slice, Array, Array]]:
        """Some days at a time, with their parts and quantiles as (..., asset, day, minute)."""
        replay, levels = self.replay, len(self.residuals.levels)
        for days, found in replay.blocks(self.series, self.frozen, stop):
            self.usable_days += found.usable.sum(1)
            weights = self.span.weights(found.unit, replay.trading[days], replay.session)
            parts = self.universe.advance(found.inputs, weights)
            quantiles = np.empty((levels, *parts.shape[1:]))
            for day in range(parts.shape[2] if levels or self.clock else 0):
                variance = self.corrected(parts[:, :, day], slice(None))
                quantiles[:, :, day] = self.residuals.quantiles()[..., None] * np.sqrt(variance)
                self.learn(found.raw[:, day], variance)
            yield days, parts, quantiles

    def corrected(self, parts: Array, minutes: slice) -> Array:
        """Correct one day's parts for the time of day, in place, and give their sum."""
        if self.clock:
            parts[0] += (self.clock.factor(minutes) - 1) * parts.sum(0)
        return parts.sum(0)

    def learn(self, raw: Array, variance: Array) -> None:
        """From a whole day's returns (series, minute) and forecasts (asset, minute)."""
        raw = raw[: len(self.assets)]
        if len(self.residuals.levels):
            self.residuals.add_day(self.span.outcome(raw) / np.sqrt(variance))
        if self.clock:
            self.clock.add_day(self.span.outcome(raw**2) / variance)

    def why_none(self, without: ArrayLike) -> list[str]:
        """Why the assets of this mask have no forecast."""
        return [self._too_short(n) for n in np.flatnonzero(without).tolist()]

    def _too_short(self, n: int) -> str:
        names = [self.assets[n], *self.factors[n]]
        days, name = min((self.usable_days[self.series.index(x)], x) for x in names)
        settings = self.replay.settings
        return (
            f"{self.assets[n]!r} has no forecast: {settings.window} usable days of {name!r} must "
            f"come first, and the bars have {days} in all. A day is not usable if under "
            f"{settings.min_coverage:.0%} of its minutes have a bar."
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


def forecast(replay: Replay, assets: Sequence[str] | None, request: Request) -> xr.Dataset:
    if replay.from_bars and replay.days <= replay.settings.window:
        raise InputError(
            f"The first {replay.settings.window} days of the bars only serve to normalise, and "
            f"there are {replay.days}. Include the days before those to be forecast."
        )
    assets = chosen_assets(replay, assets)
    shape = len(assets), replay.days, replay.minutes
    parts, quantiles = (
        np.empty((len(replay.fitted.parts) + 1, *shape)),
        np.empty((len(request.levels), *shape)),
    )
    sources: list[str] = []
    reasons: list[str] = []
    for start in range(0, len(assets), ASSETS_AT_ONCE):
        some = slice(start, start + ASSETS_AT_ONCE)
        stream = Stream(replay, assets[some], request)
        for days, *block in stream.run(replay.days):
            parts[:, some, days], quantiles[:, some, days] = block
        sources += stream.sources
        reasons += stream.why_none(np.isnan(parts[:, some].sum(0)).all((1, 2)))
    explain(reasons, len(assets))
    names = [*replay.fitted.parts, *["factors"] * replay.has_factors]
    found = xr.Dataset(
        {"variance": (DIMS, parts.sum(0))}
        | {name: (DIMS, part) for name, part in zip(names, parts, strict=False)},
        coords={
            "asset": np.array(assets, dtype=object),
            "sources": ("asset", np.array(sources, dtype=object)),
            **{dim: replay.data[dim].values for dim in DIMS[1:]},
        },
        attrs={"horizon": request.span.horizon},
    )
    if len(request.levels):
        found["return_quantile"] = xr.DataArray(
            quantiles, {"probability": request.levels}, ("probability", *DIMS)
        )
    return found
