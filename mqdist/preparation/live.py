"""The preparation of new bars with a run's frozen constants, each minute from its past alone."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mqdist.model.forecasts.universe import Inputs
from mqdist.preparation.pipeline import Normalised, Pipeline, usable_days
from mqdist.preparation.steps.constants import Constants
from mqdist.preparation.steps.market import bar_sums, market_bars
from mqdist.preparation.steps.returns import Raw
from mqdist.schema.arrays import Array

Prices = Mapping[str, Array]
Expected = tuple[Array, Array | None]


class Replayed(NamedTuple):
    """Arrays are (series, day, minute)."""

    inputs: Inputs
    unit: Array  # the variance of the raw residual, for each unit of the prepared one's
    raw: Array  # the log returns, with the factors still in them
    usable: Array  # (series, day): whether the seasonality took the day in


class FrozenPipeline:
    """For series that include their own factors, so `parents` are rows of the same series.

    With `ranges`, highs and lows are read even if the kernels were fitted without them.
    """

    def __init__(
        self, pipeline: Pipeline, constants: Constants, loading: Array, ranges: bool
    ) -> None:
        self.pipeline, self.constants, self.loading = pipeline, constants, loading
        self.state, self.ranges = pipeline.start(), ranges
        with_ranges = pipeline.settings.model_copy(update={"variance": "range"})
        self.widest = replace(pipeline, settings=with_ranges) if ranges else pipeline

    def advance(self, prices: Prices, trading: Array) -> Replayed:
        """Take in whole days. They enter the seasonality as they did in the fit."""
        expected, usable = self.settle(prices, trading)
        raw = whole = self.pipeline.returns(prices, trading, live=True)
        if self.ranges:
            whole = self.widest.returns(prices, trading, live=True)
        inputs = self.finish(self.residuals(raw), whole, expected, slice(None))
        return Replayed(inputs, self.unit(expected), raw.r, usable)

    def settle(self, prices: Prices, trading: Array) -> tuple[Expected, Array]:
        settled = self.residuals(self.pipeline.returns(prices, trading))
        return self.pipeline.expected(self.state, settled), usable_days(settled.r)

    def residuals(self, raw: Raw) -> Raw:
        factors = raw.r if self.loading.size else None
        return self.pipeline.residuals(raw._replace(r=raw.r.copy()), factors, self.loading)

    def unit(self, expected: Expected, minutes: Array | slice = slice(None)) -> Array:
        spread = self.constants.profile[:, minutes] * self.constants.scale[:, None]
        return expected[0] * spread[:, None] ** 2

    def finish(
        self, residuals: Raw, whole: Raw, expected: Expected, minutes: Array | slice
    ) -> Inputs:
        """All arguments are those of some `minutes` of the day. `whole` has the factors in it."""
        constants = self.constants._replace(profile=self.constants.profile[:, minutes].copy())
        seasonal = self.pipeline.normalise(residuals, expected)
        r, variance = constants.apply(*seasonal)
        if self.pipeline.settings.seasonality == "none":  # as in `StoredSeries.seasonal`
            seasonal = Normalised(r, variance)
        unit = self.unit(expected, minutes)
        return Inputs(
            r,
            r**2 if variance is None else variance,
            residuals.r**2 / unit,
            seasonal.r**2 if seasonal.variance is None else seasonal.variance,
            unit,
            whole.r / np.sqrt(unit),
            (whole.r**2 if whole.variance is None else whole.variance) / unit,
        )


class Today:
    """One day that is prepared a minute at a time. Its arrays are (series, 1, minute)."""

    def __init__(self, frozen: FrozenPipeline, trading: Array) -> None:
        shape = len(frozen.loading), 1, len(trading)
        self.frozen, self.trading = frozen, trading.copy()
        self.prices = {field: np.full(shape, np.nan) for field in frozen.widest.fields}
        self.raw, self.residual = np.full((2, *shape), np.nan, np.float32)
        self.inputs = Inputs(*np.full((len(Inputs._fields), *shape), np.nan, np.float32))
        # A day of NaN shows what the seasonality expects, and leaves it as it was.
        squared = frozen.pipeline.settings.variance == "squared"
        self.expected = frozen.state.expected(self.raw, None if squared else self.raw)
        self.unit = frozen.unit(self.expected)

    def average_market(self, row: int, members: Array, first: int, stop: int) -> None:
        """Write the market's bars of these minutes in its `row`, from those of its `members`."""
        given = {field: prices[members, :, first:stop] for field, prices in self.prices.items()}
        market = market_bars(bar_sums(given))
        for field, prices in self.prices.items():
            prices[row, :, first:stop] = market[field][0]

    def prepare(self, first: int, stop: int) -> None:
        """Prepare these minutes from `prices`. The minutes before them are prepared already."""
        if stop <= first:
            return
        frozen = self.frozen
        # One new minute is the usual case, and must be quick. Otherwise the day so far is redone.
        first = first if stop == first + 1 else 0
        raw = self._returns(frozen.pipeline, first, stop)
        whole = self._returns(frozen.widest, first, stop) if frozen.ranges else raw
        residuals = frozen.residuals(raw)
        self.raw[..., first:stop], self.residual[..., first:stop] = raw.r, residuals.r
        # Martingalisation looks one minute back, so the minute before passes through again.
        minutes = np.arange(max(first - 1, 0), stop)
        squares, variance = self.expected
        expected = (
            squares.take(minutes, -1),
            None if variance is None else variance.take(minutes, -1),
        )
        residuals = residuals._replace(r=self.residual.take(minutes, -1))
        found = frozen.finish(residuals, whole, expected, minutes)
        for day, new in zip(self.inputs, found, strict=True):
            day[..., first:stop] = new[..., first - stop :]

    def _returns(self, pipeline: Pipeline, first: int, stop: int) -> Raw:
        """Of the one minute `first`, or of all before `stop`."""
        if not first:
            prices = {field: self.prices[field][..., :stop] for field in pipeline.fields}
            return pipeline.returns(prices, self.trading[None, :stop], live=True)

        def of(series: Array | slice, start: int) -> Raw:
            """The rules treat each day apart, so the series pass as the days of one."""
            span = slice(start, stop)
            prices = {field: self.prices[field][series, 0, span][None] for field in pipeline.fields}
            trading = np.broadcast_to(self.trading[span], prices["close"].shape[1:])
            return pipeline.returns(prices, trading, live=True)

        raw = of(slice(None), first)
        # The rules for gaps and flat bars need the day so far, but apply only where nothing moved.
        (still,) = (~(abs(raw.r if raw.variance is None else raw.variance)[0, :, 0] > 0)).nonzero()
        if len(still):
            for values, again in zip(raw[:2], of(still, 0)[:2], strict=True):
                if values is not None and again is not None:
                    values[0, still, 0] = again[0, :, -1]
        variance = None if raw.variance is None else raw.variance.reshape(-1, 1, 1)
        return raw._replace(r=raw.r.reshape(-1, 1, 1), variance=variance)
