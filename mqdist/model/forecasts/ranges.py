"""What highs and lows add to the forecast of a residual, in the factor layout.

A residual has no high or low, so its equation sees squared returns only. They measure recent
volatility with more noise than the asset's own range does.
"""

from collections.abc import Sequence

import numpy as np

from mqdist.model.forecasts.ahead import Ahead
from mqdist.model.forecasts.capping import Capping
from mqdist.model.forecasts.equations import MemoryEquation
from mqdist.model.forecasts.horizons import over_spans
from mqdist.model.recursion import Effect, Recursion
from mqdist.schema.arrays import Array
from mqdist.schema.terms import SQUARES, VARIANCES


class RangeCorrection:
    """Scales a forecast by the recent variance that ranges show, over that which squares show.

    Each is a plain forecast: the average of the means at all scales but the slowest. The ranges
    are first scaled so that the two slowest means, over a month, agree.
    """

    def __init__(self, assets: int, scales: Array, cap: float, edges: Array) -> None:
        plain = Ahead.of([MemoryEquation.pilot("", 1.0, scales, np.arange(len(scales) - 1))], edges)
        self.baseline, ones = plain.baseline, np.ones(assets)
        rows = np.vstack([plain.terms[VARIANCES, 0, 0][0], scales == scales[-1]])
        effects = [
            Effect(series * len(rows) + n, feature, series, series, np.outer(ones, row), ones)
            for series, feature in enumerate((SQUARES, VARIANCES))
            for n, row in enumerate(rows)
        ]
        self.means = Recursion(effects, np.zeros((assets, len(effects))), scales)
        self.capping = Capping(scales, cap, np.ones((assets, 2, 1)))

    def advance(self, weights: Sequence[Array], r: Array, variance: Array) -> Array:
        """The factor (span, asset, minute), from whole returns and range-based variances.

        Each span's `weights` are (asset, bin, minute).
        """
        capped = self.capping.advance(r[:, None, None], variance[:, None, None])
        squares, ranges = np.split(self.means.run(capped), 2, 1)
        by_ranges, by_squares = (
            over_spans(self.baseline[:, None] + means, weights)[0]
            for means in (ranges[:, :-1] * (squares[:, -1:] / ranges[:, -1:]), squares[:, :-1])
        )
        return by_ranges / by_squares
