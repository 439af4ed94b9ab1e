"""Smooth seasonality: a shape over the day times a level, both from earlier days only."""

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.model.outliers import ceiling
from mqdist.preparation.steps.rolling import FLOOR
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Preparation

SHAPE_DAYS = 250
WIDTH_MINUTES, PERIOD_MINUTES = (8, 2), 30
# In its day's level, a minute counts for at most this many times the mean, and for less in a short
# session. In the shape it may count for more, as an open often does.
MOST_SHARE, SHAPE_ALLOWANCE = 50, 4
# What smoothing takes away is put back once it exceeds this many standard errors.
SPIKE_ERRORS = 2.0


def _gaussian(width: float) -> Array:
    offsets = np.arange(-round(3 * width), round(3 * width) + 1)
    taps = np.exp(-0.5 * (offsets / width) ** 2)
    return (taps / taps.sum()).astype(np.float32)


class Smooth:
    """The last usable days of some assets, carried from one block to the next."""

    def __init__(self, assets: int, minutes: int, settings: Preparation, bar_minutes: int) -> None:
        self.window, self.reach = settings.window, max(SHAPE_DAYS, settings.window)
        self.shapes = np.zeros((assets, self.reach, minutes), np.float32)
        self.levels = np.zeros((assets, self.window, 2))
        self.seen = np.zeros(assets, np.int64)
        self.broad, self.narrow = (_gaussian(width / bar_minutes) for width in WIDTH_MINUTES)
        period, rest = divmod(PERIOD_MINUTES, bar_minutes)
        self.period = period if not rest and minutes >= 4 * period else 1

    def expected(self, squares: Array, variance: Array | None) -> tuple[Array, Array | None]:
        found, shape = np.empty((2, *squares.shape), np.float32), squares.shape[1:]
        mean, noise, levels = *np.empty((2, *shape), np.float32), np.empty((shape[0], 2))
        for a, observed in enumerate(squares if variance is None else variance):
            state = self.shapes[a], self.levels[a], self.seen[a:]
            _advance(squares[a], observed, variance is not None, *state, mean, noise, levels)
            # NumPy's logarithm and exponential are vectorised, and numba's are not.
            _denoise(np.log(mean, out=mean), noise, self.broad, self.narrow, self.period)
            np.exp(mean, out=mean)
            scales = (levels / mean.mean(1, keepdims=True)).astype(np.float32)
            for n in range(1 + (variance is not None)):
                np.multiply(mean, scales[:, n, None], out=found[n, a])
        return found[0], None if variance is None else found[1]


@compiled
def _tally(shape: Array, sign: float, sums: Array) -> None:
    count, first, second = sums[0], sums[1], sums[2]
    for t in range(len(shape)):
        known = shape[t] == shape[t]
        value = np.float64(shape[t] if known else np.float32(0))
        count[t] += sign if known else 0.0
        first[t] += sign * value
        second[t] += sign * value * value


@compiled
def _advance(
    squares: Array,
    observed: Array,
    ranged: bool,
    shapes: Array,
    history: Array,
    seen: Array,
    mean: Array,
    noise: Array,
    levels: Array,
) -> None:
    """For each day, from the days before it: each minute's mean share, its noise, and the levels.

    The noise is the variance of the mean's logarithm, and is infinite for a minute never seen.
    """
    (reach, minutes), window = shapes.shape, len(history)
    multiple, one = min(max(minutes / 4, 10.0), MOST_SHARE), np.float32(1)
    # Summing afresh makes a block's result the same wherever the stream of blocks began.
    sums = np.zeros((3, minutes))
    count, first, second = sums[0], sums[1], sums[2]
    for n in range(max(seen[0] - reach, 0), seen[0]):
        _tally(shapes[n % reach], 1.0, sums)
    for day in range(len(squares)):
        of_squares = of_variance = 0.0 if seen[0] >= window else np.nan
        for n in range(window):
            of_squares += history[n, 0]
            of_variance += history[n, 1]
        levels[day, 0], levels[day, 1] = of_squares / window, of_variance / window
        _describe(count, first, second, mean[day], noise[day])

        limit, level = ceiling(observed[day], multiple)
        own_level = ceiling(squares[day], multiple)[1] if ranged else level
        if own_level > 0:
            oldest, today = shapes[seen[0] % reach], observed[day]
            if seen[0] >= reach:
                _tally(oldest, -1.0, sums)
            most, inverse = np.float32(SHAPE_ALLOWANCE * limit), one / np.float32(level)
            for t in range(minutes):
                oldest[t] = (most if today[t] > most else today[t]) * inverse
            _tally(oldest, 1.0, sums)
            history[seen[0] % window, 0], history[seen[0] % window, 1] = own_level, level
            seen[0] += 1


@compiled
def _describe(count: Array, first: Array, second: Array, mean: Array, noise: Array) -> None:
    """A minute is taken to be no steadier than the others, so one lucky sample is no spike."""
    zero, one, floor = np.float32(0), np.float32(1), np.float32(FLOOR)
    spread = known = zero
    for t in range(len(mean)):
        days = np.float32(count[t])
        inverse = one / days if days > 0 else zero
        share = np.float32(first[t]) * inverse
        mean[t] = share if share > floor else floor
        noise[t] = (np.float32(second[t]) * inverse - share * share) / (mean[t] * mean[t])
        spread += noise[t]
        known += one if days > 0 else zero
    usual = spread / known if spread > 0 else one
    for t in range(len(mean)):
        noise[t] = (noise[t] if noise[t] > usual else usual) / np.float32(count[t])


@compiled
def _blur(values: Array, taps: Array, padded: Array, out: Array) -> None:
    """`padded` is scratch space: zeros, and long enough for the broadest taps on both sides."""
    margin = (len(padded) - len(values)) // 2
    inner = padded[margin:]
    for t in range(len(out)):
        inner[t], out[t] = values[t], 0
    half, middle = len(taps) // 2, np.float32(0.5) * taps[len(taps) // 2]
    for n in range(0, half + 1, 2):  # the taps are symmetric, and two pairs share a pass
        near, far = taps[half + n] if n else middle, taps[half + n + 1] if n < half else taps[0] * 0
        a, b = padded[margin - n :], padded[margin + n :]
        c, d = padded[margin - n - 1 :], padded[margin + n + 1 :]
        near, far = np.float32(near), np.float32(far)
        for t in range(len(out)):
            out[t] += near * (a[t] + b[t]) + far * (c[t] + d[t])


@compiled
def _denoise(logs: Array, noise: Array, broad: Array, narrow: Array, period: int) -> None:
    """Rebuild each day's log shape from a broad curve, and those details that are not noise.

    The details are what repeats every `period`, sharp bends such as the open, and single minutes.
    """
    minutes, zero, errors = logs.shape[1], np.float32(0), np.float32(SPIKE_ERRORS**2)
    padded, work = (
        np.zeros(minutes + len(broad) + 1, np.float32),
        np.zeros((9, minutes), np.float32),
    )
    seen, rest, curve, bend, wide, near = work[0], work[1], work[2], work[3], work[4], work[5]
    gain = zero
    for tap in narrow:
        gain += errors * tap * tap
    for day in range(len(logs)):
        x, variance, changed = logs[day], noise[day], 0
        for t in range(minutes):
            known = np.float32(variance[t] < np.inf)
            changed += known != seen[t]
            seen[t], bend[t] = known, known * x[t]
        if changed:
            _blur(seen, broad, padded, wide)
            _blur(seen, narrow, padded, near)
        _without_spikes(bend, rest)
        _blur(rest, broad, padded, curve)
        for t in range(minutes):
            curve[t] = curve[t] / wide[t] if wide[t] > 0 else zero
        if period > 1:
            _add_periodic(x, variance, period, curve, work[6], work[7], work[8])
        for t in range(minutes):
            bend[t] = seen[t] * (x[t] - curve[t])
        _without_spikes(bend, rest)
        _blur(rest, narrow, padded, bend)
        for t in range(minutes):
            curve[t] += _beyond(bend[t] / near[t], gain * variance[t] / near[t])
            x[t] = curve[t] + _beyond(x[t] - curve[t], errors * variance[t])


@compiled
def _without_spikes(values: Array, out: Array) -> None:
    """The median of each three, so that smoothing spreads no spike to other minutes."""
    here, after, middle = values[1:], values[2:], out[1:]
    out[0], out[-1] = values[0], values[-1]
    for t in range(len(values) - 2):
        middle[t] = max(min(values[t], here[t]), min(max(values[t], here[t]), after[t]))


@compiled
def _add_periodic(
    x: Array, variance: Array, period: int, curve: Array, total: Array, noise: Array, count: Array
) -> None:
    """The last three arguments are scratch space."""
    bound, zero = np.float32(0.5), np.float32(0)  # or one release would lift its whole phase
    for t in range(len(x)):
        known = variance[t] < np.inf
        total[t] = max(min(x[t] - curve[t], bound), -bound) if known else zero
        noise[t], count[t] = variance[t] if known else zero, np.float32(known)
    left = len(x)
    while left > period:  # fold the later half onto the earlier, by whole periods
        half = (left + 2 * period - 1) // (2 * period) * period
        more, more_noise, more_count = total[half:], noise[half:], count[half:]
        for t in range(left - half):
            total[t] += more[t]
            noise[t] += more_noise[t]
            count[t] += more_count[t]
        left = half
    for t in range(period):
        total[t] = _beyond(total[t], noise[t]) / max(count[t], np.float32(1))
    for start in range(0, len(x), period):
        part = curve[start:]
        for t in range(min(period, len(x) - start)):
            part[t] += total[t]


@compiled
def _beyond(value: float, noise: float) -> float | np.float32:
    """Nothing of a value whose square is below `noise`, and nearly all of a much larger one."""
    return value - noise / value if value * value > noise else np.float32(0)
