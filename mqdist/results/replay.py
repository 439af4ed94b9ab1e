"""Bars or series, checked against a result and prepared as it was."""

import json
import warnings
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property, reduce

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.model.crowd import crowd_of, crowd_sums
from mqdist.model.forecasts.universe import Inputs
from mqdist.preparation.daily import with_previous
from mqdist.preparation.frames import series_of_frame
from mqdist.preparation.live import FrozenPipeline, Replayed
from mqdist.preparation.pipeline import Pipeline, usable_days
from mqdist.preparation.steps.daily import PREVIOUS
from mqdist.preparation.steps.factors import subtract_factors
from mqdist.preparation.steps.market import bar_sums, market_bars, market_return, member_sums
from mqdist.preparation.steps.returns import price_fields
from mqdist.results.constants import constants_of
from mqdist.results.equations import Fitted
from mqdist.results.labels import calendar_of, checked, names_of, trading_of
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.memory import LEAST_DAYS, THE_CROWD
from mqdist.schema.session import GROUP_ASSETS, Session
from mqdist.schema.settings import MARKET
from mqdist.store.bars import FIELDS

MOST_VALUES = 2**18  # a horizon needs a dozen weights for each value
# Lazy bars are read this many at a time, or each stretch of days would decode the same tiles again.
READ_AT_ONCE = 2**21
LOADED_WHOLE = 2**28  # bytes


class Replay:
    """Bars are prepared with a run's frozen constants. Series with `r` are taken as they are."""

    def __init__(self, fitted: Fitted, data: xr.Dataset, function: str) -> None:
        self.fitted = fitted
        data = series_of_frame(data) if isinstance(data, pd.DataFrame) else data
        given = data.data_vars if isinstance(data, xr.Dataset) else ["r"]
        self.from_bars = "profile" in fitted.kernels and "close" in given
        if self.from_bars:
            self.settings = fitted.preparation.model_copy(update={"include_today": False})
            session = json.loads(fitted.kernels.attrs["settings"])["session"]
            self.schedule, self.bar_minutes = Session(**session), session["bar_minutes"]
            daily = self.schedule.daily
            self.data = checked(data, ["close"] if daily else price_fields(self.settings), function)
            self._check_session(session)
            if daily:  # they are small, and each return needs an earlier day
                self.data = self.data.compute()
                self.data = with_previous(
                    self.data, calendar_of(self.data)[0], self.settings.max_gap
                )
        elif "r" in given:
            self.data = checked(data, ["r"], function)
            self.bar_minutes = int(data.attrs.get("bar_minutes", 1))
        else:
            raise InputError("These kernels were fitted to series, not bars. Pass `r` as well.")
        self.rows = {name: n for n, name in enumerate(names_of(self.data))}
        # Series are whole returns, like bars, if `fit` took the factors out of them itself.
        self.has_factors = "beta" in fitted.kernels and self.from_bars == (
            "profile" in fitted.kernels
        )
        self.in_market = self._market_members() if self.has_factors else []
        self.rows |= {MARKET: -1} if self.in_market else {}
        if 2 * len(self.in_crowd) < len(fitted.crowd_units):
            warnings.warn(
                f"The crowd is the mean of {len(fitted.crowd_units)} stocks, and the data have "
                f"{len(self.in_crowd)}, so forecasts are noisier. Include them all, and choose "
                "forecasts with assets=.",
                stacklevel=4,
            )
        self.days, self.minutes = self.data.sizes["day"], self.data.sizes["minute"]
        always = np.ones((self.days, self.minutes), bool)
        self.trading = trading_of(self.data) if self.from_bars and self.minutes > 1 else always
        self.session = np.asarray(self.trading.any(0))

    def _check_session(self, session: dict[str, int]) -> None:
        data, minutes = self.data, self.fitted.kernels.sizes["minute"]
        for key in () if self.schedule.daily else ("timezone", "start", "bar_minutes"):
            wanted, found = str(session[key]), str(data.attrs.get(key, ""))
            if found and wanted.removeprefix(found) not in ("", ":00"):
                raise InputError(
                    f"The bars have {key} {found}, and the kernels {wanted}. Match them."
                )
        if data.sizes["minute"] != minutes:
            raise InputError(
                f"The bars have {data.sizes['minute']} minutes a day, and the kernels were fitted "
                f"to {minutes}. Use the same window; later minutes may be NaN."
            )

    def _market_members(self) -> list[str]:
        """Those of the fit that the data have. None if the data hold the market itself."""
        fitted = json.loads(self.fitted.kernels.attrs.get("in_market", "[]"))
        if MARKET in self.rows:
            return []
        if absent := [name for name in fitted if name not in self.rows]:
            message = (
                f"{MARKET} is the mean of {len(fitted)} assets, and the data lack {len(absent)}, "
                f"such as {absent[0]!r}. Include them all, and choose forecasts with assets=."
            )
            if 2 * len(absent) >= len(fitted):
                raise InputError(message)
            warnings.warn(message, stacklevel=4)
        return [name for name in fitted if name in self.rows]

    @cached_property
    def _market(self) -> dict[str, Array]:
        """Each of its fields as (1, day, minute)."""
        sums, members = np.zeros((2, self.days, self.minutes)), self.in_market
        for first in range(0, len(members), GROUP_ASSETS):
            group = members[first : first + GROUP_ASSETS]
            for days in self._stretches(len(group), self.days):
                if self.from_bars:
                    prices = self.read(
                        group, days, [f for f in (*FIELDS, PREVIOUS) if f in self.data]
                    )
                    sums[:, days] += bar_sums(prices)
                else:
                    sums[:, days] += member_sums(self.read(group, days, ["r"])["r"])
        r = market_return(sums)
        return market_bars(sums) if self.from_bars else {"r": r, "variance": r**2}

    @property
    def in_crowd(self) -> dict[str, float]:
        """The crowd's stocks that the data have, and the unit of each one's variance."""
        return {name: unit for name, unit in self.fitted.crowd_units.items() if name in self.rows}

    def crowd_sums(self, series: Sequence[str], inputs: Inputs) -> Array:
        """What those of these series that are in the crowd add to it."""
        units = self.fitted.crowd_units
        rows = [n for n, name in enumerate(series) if name in units]
        unit = np.array([units[series[n]] for n in rows], inputs.seasonal.dtype)
        return crowd_sums(inputs.seasonal[rows] / unit[:, None, None])

    @cached_property
    def crowd(self) -> Array:
        """(day, minute). It takes a pass over all the stocks, a group at a time."""
        sums, stocks = np.zeros((2, self.days, self.minutes)), list(self.in_crowd)
        for group in (stocks[n : n + GROUP_ASSETS] for n in range(0, len(stocks), GROUP_ASSETS)):
            for days, found in self.blocks(group, self.frozen(group), self.days):
                sums[:, days] += self.crowd_sums(group, found.inputs)
        return crowd_of(sums)

    @property
    def knows_crowd(self) -> bool:
        return "crowd" in vars(self)

    def share(self) -> None:
        """Work out what all groups of assets need, before they go their own ways."""
        if (self.in_market or self.fitted.pooled) and self.data.nbytes <= LOADED_WHOLE:
            self.data = self.data.compute()  # since every series is read twice or more
        if self.in_market:
            _ = self._market
        if self.fitted.pooled:
            _ = self.crowd

    def with_equations(self, fitted: Fitted) -> "Replay":
        """The same data, for other equations of the same run."""
        other = copy(self)
        other.fitted = fitted
        return other

    @cached_property
    def without_memory(self) -> "Replay":
        return self.with_equations(Fitted(self.fitted.kernels, memory=False))

    def only(self, series: Sequence[str]) -> "Replay":
        """What a worker needs for these series. It must have been `share`d."""
        kernels, names = self.fitted.kernels, [name for name in series if self.rows[name] >= 0]
        targets = [self.fitted.rows[name] for name in series if name in self.fitted.rows]
        other = self.with_equations(Fitted(kernels.isel(target=targets), self.fitted.memory))
        other.data = self.data.isel(asset=[self.rows[name] for name in names])
        other.rows = dict.fromkeys(series, -1) | {name: row for row, name in enumerate(names)}
        return other

    @property
    def has_ranges(self) -> bool:
        return self.from_bars and "high" in self.data and "low" in self.data

    def exposures(self, name: str, asset: str) -> dict[str, float]:
        return self.fitted.exposures(name, asset) if self.has_factors else {}

    def needed(self, series: Iterable[str]) -> list[str]:
        """These series, then the factors that their residuals need."""
        names = dict.fromkeys(name for name in series if name != THE_CROWD)
        for name in names:
            if name not in self.rows:
                raise InputError(
                    f"The data have no asset {name!r}, which the equation needs. Add it."
                )
            if self.from_bars and name not in self.fitted.rows:
                raise InputError(
                    f"The equation needs the constants of {name!r}. Select that target too."
                )
        factors = [f for name in names for f in self.exposures("loading", name) if f not in names]
        return self.needed([*names, *factors]) if factors else list(names)

    def _loadings(self, series: Sequence[str]) -> tuple[Array, Array]:
        """`parents` and `loading` as in `steps.factors`, where the factors are among the series."""
        loadings = [self.exposures("loading", name) for name in series]
        parents = np.full((len(series), max(map(len, loadings))), -1)
        loading = np.zeros(parents.shape)
        for n, found in enumerate(loadings):
            parents[n, : len(found)] = [series.index(factor) for factor in found]
            loading[n, : len(found)] = list(found.values())
        return parents, loading

    def frozen(self, series: list[str], ranges: bool = False) -> FrozenPipeline | None:
        if not self.from_bars:
            return None
        parents, loading = self._loadings(series)
        settings, pooled = self.settings, self.fitted.pooled
        if pooled and self.has_ranges:
            settings = settings.model_copy(update={"variance": "range"})
        pipeline = Pipeline(settings, parents, self.minutes, self.bar_minutes, self.days_to_start)
        constants = constants_of(self.fitted.kernels, series, whole=pooled)
        return FrozenPipeline(pipeline, constants, loading, ranges)

    @property
    def days_to_start(self) -> int:
        """The usable days of bars that only serve to normalise."""
        early = self.fitted.pooled and self.settings.seasonality == "smooth"
        return min(LEAST_DAYS, self.settings.warm_up) if early else self.settings.warm_up

    def read(self, series: Sequence[str], days: slice, fields: Iterable[str]) -> dict[str, Array]:
        rows = np.array([self.rows[name] for name in series])
        part = self.data[list(fields)].isel(asset=rows[rows >= 0], day=days)
        found = {str(field): values.values for field, values in part.compute().items()}
        found = self.screened(found) if self.from_bars else found
        if self.in_market and MARKET in series:
            at = series.index(MARKET)
            return {f: np.insert(x, at, self._market[f][0, days], 0) for f, x in found.items()}
        return found

    def screened(self, prices: dict[str, Array]) -> dict[str, Array]:
        """Without the bars whose prices are `max_jump` apart, which a store never holds.

        The cap bounds what a large return does, but not one that overflows.
        """
        if self.schedule.daily:  # a day's crash is real, and its logarithm cannot overflow
            return prices
        top, bottom = reduce(np.fmax, prices.values()), reduce(np.fmin, prices.values())
        if not (absurd := top / self.schedule.max_jump >= bottom).any():
            return prices
        return {field: np.where(absurd, np.nan, values) for field, values in prices.items()}

    def _stretches(self, series: int, stop: int, most: int = READ_AT_ONCE) -> list[slice]:
        step = max(most // (series * self.minutes), 1)
        return [slice(start, min(start + step, stop)) for start in range(0, stop, step)]

    def _read_ahead(
        self, series: Sequence[str], fields: Iterable[str], stop: int
    ) -> Iterator[tuple[slice, dict[str, Array]]]:
        for many in self._stretches(len(series), stop):
            found = self.read(series, many, fields)
            for few in self._stretches(len(series), many.stop - many.start, MOST_VALUES):
                days = slice(many.start + few.start, many.start + few.stop)
                yield days, {field: values[:, few].copy() for field, values in found.items()}
            del found

    def blocks(
        self, series: Sequence[str], frozen: FrozenPipeline | None, stop: int
    ) -> Iterator[tuple[slice, Replayed]]:
        """The days before `stop`, some at a time."""
        given = [name for name in ("r", "variance") if name in self.data]
        for days, found in self._read_ahead(
            series, frozen.widest.fields if frozen else given, stop
        ):
            if frozen is not None:
                yield days, frozen.advance(found, self.trading[days])
                continue
            r = whole = found["r"].astype(float)
            variance = observed = found.get("variance", r**2)
            if self.has_factors and not self.fitted.pooled:
                subtract_factors(r := whole.copy(), whole, *self._loadings(series))
                variance = r**2
            inputs = Inputs(r, variance, r**2, variance, unit := np.ones(r.shape), whole, observed)
            yield days, Replayed(inputs, unit, whole, usable_days(r))
