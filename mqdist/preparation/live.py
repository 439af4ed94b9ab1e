"""The preparation of new bars with a run's frozen constants, each minute from its past alone."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mqdist.preparation.pipeline import Pipeline, Seasonality
from mqdist.preparation.steps.constants import Constants
from mqdist.preparation.steps.returns import Raw
from mqdist.schema.arrays import Array

Prices = Mapping[str, Array]


class Replayed(NamedTuple):
    r: Array  # as the kernels were fitted
    variance: Array
    unit: Array  # the variance of the raw return, for each unit of the prepared one's


class FrozenPipeline(NamedTuple):
    pipeline: Pipeline
    constants: Constants
    loading: Array

    def residuals(self, prices: Prices, factors: Prices | None, trading: Array, live: bool) -> Raw:
        returns = self.pipeline.returns
        common = None if factors is None else returns(factors, trading, live=live).r
        return self.pipeline.residuals(returns(prices, trading, live=live), common, self.loading)

    def advance(
        self, state: Seasonality, prices: Prices, factors: Prices | None, trading: Array, live: bool
    ) -> Replayed:
        """Whole days enter `state` as they did in the fit. `live` is as in `raw_series`."""
        settled = self.residuals(prices, factors, trading, False)
        expected = self.pipeline.expected(state, settled)
        raw = self.residuals(prices, factors, trading, True) if live else settled
        r, variance = self.constants.apply(*self.pipeline.normalise(raw, expected))
        unit = expected[0] * (self.constants.profile * self.constants.scale[:, None])[:, None] ** 2
        unit[:, ~trading] = np.nan
        return Replayed(r, r**2 if variance is None else variance, unit)
