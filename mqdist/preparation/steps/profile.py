"""What the smooth seasonality leaves of the shape of the day, found from the whole sample.

One asset's earlier days are too few to show a detail of 30% in one minute, and its shape is that
of the observed variance, not of r². So for series that are normalised already,

    own(t)  = Σ r²(t) / Σ σ²(t)                        over the asset's days
    pool(t) = mean of capped r²(t) / own(t) / level    over the days of all assets of the pool

and each, with a mean of one and without its noise, is a factor of the asset's profile².
"""

import numpy as np

from mqdist.preparation.steps.shape import Smoothers, denoise
from mqdist.schema.arrays import Array

# In the pool, no r² counts for more than this, or one shock to the whole market would mark its
# minute for good. The cut is the same share of every minute's mean.
POOL_CAP = 30.0
# The variance of log own(t) is about this over the number of days: 0.2 for Brownian bars, and
# twice that with fat tails.
RATIO_NOISE = 0.4
LEAST_VALUE = 0.1  # of a mean of one, before its logarithm is taken
MAD_TO_DEVIATION = 1.4826


def remaining_shape(
    count: Array, squares: Array, observed: Array, capped: Array, pool: Array, bar_minutes: int
) -> Array:
    """own(t) · pool(t), from sums over days. All are (asset, minute) but the mask `pool`."""
    smoothers = Smoothers.of(count.shape[1], bar_minutes, sharp=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        shape = _denoised(squares / observed, RATIO_NOISE / count, smoothers)
        level = (capped / shape).sum(1, keepdims=True) / count.sum(1, keepdims=True)
        if (used := pool & (level[:, 0] > 0)).sum() > 1:
            days = count[used].sum(0)
            mean = (capped / shape / level)[used].sum(0) / days
            shape[pool] *= _denoised(mean[None], _noise_of(mean, days)[None], smoothers)
    return shape


def _noise_of(mean: Array, days: Array) -> Array:
    """The variance of log `mean` (minute,), from its steps, since assets are not independent."""
    steps = np.diff(np.log(np.maximum(mean, LEAST_VALUE))) / np.sqrt(1 / days[1:] + 1 / days[:-1])
    steps = np.abs(steps[np.isfinite(steps)])
    return (MAD_TO_DEVIATION * np.median(steps)) ** 2 / days if len(steps) else np.inf + days


def _denoised(values: Array, noise: Array, smoothers: Smoothers) -> Array:
    """Each row of (row, minute) over its geometric mean, without its noise. One where unknown."""
    known = np.isfinite(values + noise)
    logs = np.log(np.maximum(np.where(known, values, 1), LEAST_VALUE))
    logs -= logs.sum(1, keepdims=True) / np.maximum(known.sum(1, keepdims=True), 1)
    logs = logs.astype(np.float32)
    denoise(logs, np.where(known, noise, np.inf).astype(np.float32), smoothers)
    return np.exp(np.where(known, logs, 0), dtype=float)
