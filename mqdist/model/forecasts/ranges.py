"""What highs and lows add to the forecasts of the factor layout.

A residual has no high or low, so its equation sees squared returns only. They measure recent
volatility with more noise than the asset's own range does. So its forecast is multiplied by

    pilot(means of the range-based variance) / pilot(means of r²),

both of the asset's whole return. The pilot averages the means at every scale but the slowest.
"""

import numpy as np

from mqdist.model.forecasts.equations import MemoryEquation
from mqdist.model.forecasts.horizons import Ahead
from mqdist.model.forecasts.means import Means
from mqdist.schema.arrays import Array


class RangeCorrection:
    """Scales a forecast by the recent variance that ranges show, over that which squares show."""

    def __init__(self, assets: int, scales: Array, cap: float, edges: Array) -> None:
        ones, no_pairs = np.ones((assets, 1)), np.zeros((0, 2), np.int64)
        self.means = Means(scales, cap, ones, ones, no_pairs, ones[:, :0])
        every_scale = np.arange(len(scales) - 1)
        pilot = Ahead.of([MemoryEquation.pilot("", 1.0, scales, every_scale)], edges)
        self.baseline, self.pilot = pilot.baseline[0, :, None], pilot.terms["variance"][0, :, 0]

    def advance(self, weights: Array, r: Array, variance: Array) -> Array:
        """The factor (asset, minute), from the assets' whole returns and range-based variances.

        Those are (asset, minute), and the `weights` of `Span` are (asset, bin, minute).
        """
        features = self.means.advance(r[:, None], variance[:, None])
        squares, ranges = features["square"][:, 0], features["variance"][:, 0]
        ranges = ranges * (squares[:, -1:] / ranges[:, -1:])  # the two agree over a month
        by_ranges, by_squares = (
            ((self.baseline + self.pilot @ means) * weights).sum(1) for means in (ranges, squares)
        )
        return by_ranges / by_squares
