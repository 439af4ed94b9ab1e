"""The one preparation of bars. `cached`, `lazy` and `live` feed it blocks of days, in order.

    prices → returns → residuals → normalised by earlier days → finished by `Constants`

The exposures to factors and the constants are whole-sample figures. Each comes from sums that add
over blocks, so a caller can cache them, spread them over Dask, or take them from an earlier run.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mqdist.model.outliers import tamed
from mqdist.preparation.steps.constants import minute_sums
from mqdist.preparation.steps.daily import PREVIOUS, daily_series
from mqdist.preparation.steps.factors import cross_products, subtract_factors
from mqdist.preparation.steps.returns import Raw, price_fields, raw_series
from mqdist.preparation.steps.rolling import Rolling
from mqdist.preparation.steps.smooth import Smooth
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Preparation


class Seasonality(Protocol):
    memory_days: int  # how many usable days it remembers

    def expected(self, squares: Array, variance: Array | None) -> tuple[Array, Array | None]:
        """Take in a block, and give the usual r² and variance of each of its minutes.

        All are (asset, day, minute), and a variance of None stands for r². The results are NaN
        until `window` usable days have passed. A day of NaN changes nothing.
        """


class Unchanging:
    """`seasonality = "none"`: only the whole-sample constants normalise."""

    memory_days = 0

    def expected(self, squares: Array, variance: Array | None) -> tuple[Array, Array | None]:
        ones = np.ones_like(squares)
        return ones, None if variance is None else ones


class Normalised(NamedTuple):
    r: Array  # float32 (asset, day, minute)
    variance: Array | None  # None stands for r²


@dataclass(frozen=True, eq=False)
class Pipeline:
    """For a group of assets. `parents` is as in `steps.factors`, and may have no columns.

    With `least_days`, a smooth seasonality starts after so many usable days, not after `window`.
    """

    settings: Preparation
    parents: Array
    minutes: int
    bar_minutes: int = 1
    least_days: int | None = None

    @property
    def fields(self) -> tuple[str, ...]:
        return price_fields(self.settings) + (PREVIOUS,) * (self.minutes == 1)

    def returns(self, prices: Mapping[str, Array], trading: Array, *, live: bool = False) -> Raw:
        """Of the group, or of its factors."""
        if self.minutes == 1:
            return daily_series(prices, self.settings, live=live)
        return raw_series(prices, trading, self.settings, live=live)

    def products(self, raw: Raw, factors: Array) -> Array:
        """What a block adds to the sums of `steps.factors.regress`."""
        return cross_products(raw.r, factors, self.parents)

    def residuals(self, raw: Raw, factors: Array | None, loading: Array) -> Raw:
        """Changes `raw` in place."""
        if factors is not None:
            subtract_factors(raw.r, factors, self.parents, loading)
        return raw

    def start(self) -> Seasonality:
        """The state before the first day."""
        if self.settings.seasonality == "smooth":
            days = min(self.least_days or self.settings.window, self.settings.window)
            return Smooth(len(self.parents), self.minutes, self.settings, self.bar_minutes, days)
        if self.settings.seasonality == "none":
            return Unchanging()
        return Rolling(len(self.parents), self.minutes, self.settings)

    def expected(self, state: Seasonality, raw: Raw) -> tuple[Array, Array | None]:
        """Advance `state` over a block of residuals."""
        return state.expected(raw.r * raw.r, raw.variance)

    def normalise(self, raw: Raw, expected: tuple[Array, Array | None]) -> Normalised:
        """r / √(expected r²), and σ² / expected σ²."""
        squares, variance = expected
        r = np.sqrt(squares)
        np.divide(raw.r, r, out=r)
        return Normalised(r, None if raw.variance is None else raw.variance / variance)

    def advance(self, state: Seasonality, raw: Raw) -> Normalised:
        return self.normalise(raw, self.expected(state, raw))

    def sums(self, block: Normalised) -> Array:
        """What a block adds to the sums of `Constants.fit`."""
        r, variance = block
        if self.settings.seasonality != "paper":
            r = tamed(r, signed=True)
            variance = None if variance is None else tamed(variance, signed=False)
        return minute_sums(r, variance)


def usable_days(r: Array) -> Array:
    """(asset, day): the days that a seasonality takes in."""
    return np.asarray((r * r > 0).any(-1))
