"""The guard's correction of longer forecasts for the time of day.

News that comes at a set time, but on few days, is too rare for the seasonality. One minute's
forecast catches up within minutes. A forecast across that time cannot, and is too low on average.
So the forecast made at minute t is multiplied by

    c(t) = (prior + Σ_d w_d · outcome(d, t) / forecast(d, t)) / (prior + Σ_d w_d)

over the earlier days d, whose weights w_d decay by 1 / RECENT_DAYS a day.
"""

import numpy as np

from mqdist.schema.arrays import Array

RECENT_DAYS = 500  # the mean age of the evidence: two years hold two dozen monthly releases
LARGEST_RATIO = 50.0  # the fit's default cap
# No correction has the weight of PRIOR_DAYS, and more under PRIOR_MINUTES, where noise is greater.
PRIOR_DAYS, PRIOR_MINUTES = 200, 30


class Clock:
    """`lengths` (minute,) is how many bars the forecast from each minute of the day covers."""

    def __init__(self, assets: int, lengths: Array) -> None:
        self.prior = PRIOR_DAYS * np.maximum(1, PRIOR_MINUTES / lengths)
        self.ratios, self.days = np.zeros((2, assets, len(lengths)))

    def factor(self, minutes: slice = slice(None)) -> Array:
        """(asset, minute): the mean ratio of outcome to forecast on earlier days, shrunk to one."""
        return (self.prior[minutes] + self.ratios[:, minutes]) / (
            self.prior[minutes] + self.days[:, minutes]
        )

    def advance(self, ratios: Array) -> Array:
        """Take in outcomes over forecasts, and give each day's factor: (asset, day, minute)."""
        known, factors = np.isfinite(ratios), np.empty(ratios.shape)
        ratios = np.where(known, np.minimum(ratios, LARGEST_RATIO), 0)
        for day in range(ratios.shape[1]):
            factors[:, day], kept = self.factor(), 1 - known[:, day] / RECENT_DAYS
            self.ratios = kept * self.ratios + ratios[:, day]
            self.days = kept * self.days + known[:, day]
        return factors
