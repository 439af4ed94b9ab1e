"""Smooth seasonality: a level times a shape over the day, both from earlier days only.

    expected(d, t) = level(d) · s(d, t) / mean over t of s(d, t)

The level is the mean, over the last `window` usable days, of each day's mean square. The shape s
starts as each minute's mean share of its day's variance, and `shape.denoise` takes out its noise.
"""

from typing import Any

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.model.outliers import ceiling
from mqdist.preparation.steps.rolling import LEAST_SHARE
from mqdist.preparation.steps.shape import Smoothers, denoise
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Preparation

SHAPE_DAYS = 250  # a year, so that every season and both changes of the clocks are in it
# In its day's level, a minute counts for at most this many times the mean: about 7 standard
# deviations, as `[model] cap`. In a short session the limit is a quarter of the bars, and at least
# 10, or one bar could still carry its day.
LEVEL_CAP, LEAST_LEVEL_CAP = 50, 10.0
# In the shape it may count for this many times more, as an open often does.
SHAPE_ALLOWANCE = 4
# With a sharp shape, the first bar after a night or a break may count for this many times that.
OPEN_ALLOWANCE = 10
# A wild open raises its own day's mean, so its mean share of that would be too low. With a sharp
# shape, shares are of a mean in which no minute counts for more than this many levels.
SHARE_BASE_CAP = 4


class Smooth:
    """The last usable days of some assets, carried from one block to the next.

    Attributes
    ----------
    shares : (asset, memory_days, minute)
        Each minute's variance over its day's mean. A ring: usable day n is in row n % memory_days.
    levels : (asset, window, 2)
        A ring of each day's mean r² and mean observed variance.
    seen : (asset,)
        How many usable days there have been.
    """

    def __init__(
        self, assets: int, minutes: int, settings: Preparation, bar_minutes: int, least_days: int
    ) -> None:
        self.sharp, self.least_days = settings.shape == "sharp", least_days
        self.memory_days = max(SHAPE_DAYS, settings.window)
        self.shares = np.zeros((assets, self.memory_days, minutes), np.float32)
        self.levels = np.zeros((assets, settings.window, 2))
        self.seen = np.zeros(assets, np.int64)
        self.smoothers = Smoothers.of(minutes, bar_minutes, sharp=self.sharp)

    def expected(self, squares: Array, variance: Array | None) -> tuple[Array, Array | None]:
        found, size = np.empty((2, *squares.shape), np.float32), squares.shape[1:]
        shape, noise, levels = *np.empty((2, *size), np.float32), np.empty((size[0], 2))
        for a, observed in enumerate(squares if variance is None else variance):
            state = self.shares[a], self.levels[a], self.seen[a:]
            rules = variance is not None, self.sharp, self.least_days
            _advance(squares[a], observed, *rules, *state, shape, noise, levels)
            # NumPy's logarithm and exponential are vectorised, and numba's are not.
            denoise(np.log(shape, out=shape), noise, self.smoothers)
            np.exp(shape, out=shape)
            scales = (levels / shape.mean(1, keepdims=True)).astype(np.float32)
            for n in range(1 + (variance is not None)):
                np.multiply(shape, scales[:, n, None], out=found[n, a])
        return found[0], None if variance is None else found[1]


@compiled
def _advance(
    squares: Array,
    observed: Array,
    ranged: bool,
    sharp: bool,
    least_days: int,
    shares: Array,
    past_levels: Array,
    seen: Array,
    mean: Array,
    noise: Array,
    levels: Array,
) -> None:
    """Take in one asset's r² and observed variance (day, minute), which differ if `ranged`.

    `shares`, `past_levels` and `seen` are its state, as in `Smooth`. The last three are written for
    each day, from the days before it: `mean` and `noise` (day, minute) as by `_mean_and_noise`, and
    the two `levels` (day, 2), which are NaN until `least_days` have been seen.
    """
    (memory_days, minutes), window = shares.shape, len(past_levels)
    cap = min(max(minutes / 4, LEAST_LEVEL_CAP), LEVEL_CAP)
    # Summing afresh makes a block's result the same wherever the stream of blocks began.
    sums = np.zeros((3, minutes))
    for n in range(max(seen[0] - memory_days, 0), seen[0]):
        _tally(shares[n % memory_days], 1.0, sums)
    for day in range(len(squares)):
        of_squares = of_variance = 0.0 if seen[0] >= least_days else np.nan
        for n in range(window):
            of_squares += past_levels[n, 0]
            of_variance += past_levels[n, 1]
        days = min(max(seen[0], 1), window)
        levels[day, 0], levels[day, 1] = of_squares / days, of_variance / days
        _mean_and_noise(sums, mean[day], noise[day])

        limit, level = ceiling(observed[day], cap)
        own_level = ceiling(squares[day], cap)[1] if ranged else level
        if own_level > 0:
            share = shares[seen[0] % memory_days]
            if seen[0] >= memory_days:
                _tally(share, -1.0, sums)
            _shares(observed[day], np.float32(level), np.float32(limit), sharp, share)
            _tally(share, 1.0, sums)
            past_levels[seen[0] % window, 0], past_levels[seen[0] % window, 1] = own_level, level
            seen[0] += 1


@compiled
def _shares(variance: Array, level: Any, limit: Any, sharp: bool, share: Array) -> None:
    """Write one day's `share` (minute,), given the `level` and `limit` of `outliers.ceiling`."""
    zero, most = np.float32(0), np.float32(SHAPE_ALLOWANCE) * limit
    if sharp:
        total, known, moves = zero, np.int32(0), np.int32(0)
        for t in range(len(variance)):
            known += np.int32(variance[t] == variance[t])
            moves += np.int32(variance[t] > 0)
        top = np.float32(SHARE_BASE_CAP * level * known / moves)  # as there, zeros are no moves
        for t in range(len(variance)):
            total += (variance[t] if variance[t] < top else top) if variance[t] > 0 else zero
        level = total / np.float32(known)
    inverse, at_open = np.float32(1) / level, most * np.float32(OPEN_ALLOWANCE if sharp else 1)
    before, later, out = variance, variance[1:], share[1:]
    share[0] = (at_open if variance[0] > at_open else variance[0]) * inverse
    for t in range(len(later)):
        cut = most if before[t] == before[t] else at_open
        out[t] = (cut if later[t] > cut else later[t]) * inverse


@compiled
def _tally(share: Array, sign: float, sums: Array) -> None:
    """Add one day's shares (minute,) to n, Σ share and Σ share² (3, minute), or take them out."""
    count, first, second = sums[0], sums[1], sums[2]
    for t in range(len(share)):
        known = share[t] == share[t]
        value = np.float64(share[t] if known else np.float32(0))
        count[t] += sign if known else 0.0
        first[t] += sign * value
        second[t] += sign * value * value


@compiled
def _mean_and_noise(sums: Array, mean: Array, noise: Array) -> None:
    """Write each minute's mean share, and the sampling variance of its logarithm.

        noise = v / n,  for v = Var(share) / mean², by the delta method

    No minute's v is taken to be below the mean v of all minutes, so one lucky sample is no spike.
    The noise is infinite for a minute that was never seen.
    """
    count, first, second = sums[0], sums[1], sums[2]
    zero, one, floor = np.float32(0), np.float32(1), np.float32(LEAST_SHARE)
    total = known = zero
    for t in range(len(mean)):
        days = np.float32(count[t])
        inverse = one / days if days > 0 else zero
        share = np.float32(first[t]) * inverse
        mean[t] = share if share > floor else floor
        noise[t] = (np.float32(second[t]) * inverse - share * share) / (mean[t] * mean[t])
        total += noise[t]
        known += one if days > 0 else zero
    usual = total / known if total > 0 else one
    for t in range(len(mean)):
        noise[t] = (noise[t] if noise[t] > usual else usual) / np.float32(count[t])
