"""Bars or series, checked against a result and prepared as it was."""

import json
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce

import numpy as np
import xarray as xr

from mqdist.model.forecasts.universe import Inputs
from mqdist.preparation.live import FrozenPipeline, Replayed
from mqdist.preparation.pipeline import Pipeline, usable_days
from mqdist.preparation.steps.returns import price_fields
from mqdist.results.constants import constants_of
from mqdist.results.equations import Fitted
from mqdist.results.labels import checked, names_of, trading_of
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.session import Session

DAYS_AT_ONCE, MOST_VALUES = 256, 2**20  # a horizon needs a dozen weights for each value


class Replay:
    """Bars are prepared with a run's frozen constants. Series with `r` are taken as they are."""

    def __init__(self, fitted: Fitted, data: xr.Dataset, function: str) -> None:
        self.fitted = fitted
        given = data.data_vars if isinstance(data, xr.Dataset) else ["r"]
        self.from_bars = "profile" in fitted.kernels and "close" in given
        if self.from_bars:
            self.settings = fitted.preparation.model_copy(update={"include_today": False})
            self.data = checked(data, price_fields(self.settings), function)
            session = json.loads(fitted.kernels.attrs["settings"])["session"]
            self.schedule, self.bar_minutes = Session(**session), session["bar_minutes"]
            self._check_session(session)
        elif "r" in given:
            self.data = checked(data, ["r"], function)
            self.bar_minutes = int(data.attrs.get("bar_minutes", 1))
        else:
            raise InputError("These kernels were fitted to series, not bars. Pass `r` as well.")
        self.rows = {name: n for n, name in enumerate(names_of(self.data))}
        self.days, self.minutes = self.data.sizes["day"], self.data.sizes["minute"]
        always = np.ones((self.days, self.minutes), bool)
        self.trading = trading_of(self.data) if self.from_bars else always
        self.session = np.asarray(self.trading.any(0))

    def _check_session(self, session: dict[str, int]) -> None:
        data, minutes = self.data, self.fitted.kernels.sizes["minute"]
        for key in ("timezone", "start", "bar_minutes"):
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

    @property
    def has_ranges(self) -> bool:
        return self.from_bars and "high" in self.data and "low" in self.data

    def exposures(self, name: str, asset: str) -> dict[str, float]:
        return self.fitted.exposures(name, asset) if self.from_bars else {}

    def needed(self, series: Iterable[str]) -> list[str]:
        """These series, then the factors that their residuals need."""
        names = dict.fromkeys(series)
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

    def frozen(self, series: list[str], ranges: bool = False) -> FrozenPipeline | None:
        if not self.from_bars:
            return None
        loadings = [self.exposures("loading", name) for name in series]
        parents = np.full((len(series), max(map(len, loadings))), -1)
        loading = np.zeros(parents.shape)
        for n, found in enumerate(loadings):
            parents[n, : len(found)] = [series.index(factor) for factor in found]
            loading[n, : len(found)] = list(found.values())
        pipeline = Pipeline(self.settings, parents, self.minutes, self.bar_minutes)
        return FrozenPipeline(pipeline, constants_of(self.fitted.kernels, series), loading, ranges)

    def read(self, series: Sequence[str], days: slice, fields: Iterable[str]) -> dict[str, Array]:
        part = self.data[list(fields)].isel(asset=[self.rows[n] for n in series], day=days)
        found = {str(field): values.values for field, values in part.compute().items()}
        return self.screened(found) if self.from_bars else found

    def screened(self, prices: dict[str, Array]) -> dict[str, Array]:
        """Without the bars whose prices are `max_jump` apart, which a store never holds.

        The cap bounds what a large return does, but not one that overflows.
        """
        top, bottom = reduce(np.fmax, prices.values()), reduce(np.fmin, prices.values())
        if not (absurd := top / self.schedule.max_jump >= bottom).any():
            return prices
        return {field: np.where(absurd, np.nan, values) for field, values in prices.items()}

    def blocks(
        self, series: Sequence[str], frozen: FrozenPipeline | None, stop: int
    ) -> Iterator[tuple[slice, Replayed]]:
        """The days before `stop`, some at a time."""
        step = int(np.clip(MOST_VALUES // (len(series) * self.minutes), 1, DAYS_AT_ONCE))
        for start in range(0, stop, step):
            days = slice(start, min(start + step, stop))
            if frozen is not None:
                prices = self.read(series, days, frozen.widest.fields)
                yield days, frozen.advance(prices, self.trading[days])
                continue
            found = self.read(series, days, [n for n in ("r", "variance") if n in self.data])
            r = found["r"].astype(float)
            variance = found.get("variance", r**2)
            inputs = Inputs(r, variance, r**2, r, variance)
            yield days, Replayed(inputs, np.ones(r.shape), r, usable_days(r))
