"""The shape of the day without its sampling noise: a smooth curve, and the details that are real.

This is wavelet-style shrinkage of x(t), the logarithm of minute t's mean share. With G a Gaussian
average over minutes, M a median of three, and T the threshold of `garrote`:

    curve  = G_broad M x
    curve += T(mean of x − curve over the minutes with the same t mod period)    half hours
    curve += mean of x − curve over bins that widen away from each open and close  ends
    curve += T(G_narrow M (x − curve))                                           bends, as at 15:00
    result = curve + T(x − curve)                                                single minutes
"""

from typing import NamedTuple, Self

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.schema.arrays import Array

# The standard deviations of the two Gaussians. The broad one averages some 28 minutes, which cuts
# the noise fivefold, and the narrow one follows the fall after an open or a release.
BROAD_MINUTES, NARROW_MINUTES = 8, 2
PERIOD_MINUTES = 30  # releases and scheduled orders come on the hour and the half hour
# A bend or a single minute is kept from this many standard errors. A periodic detail needs one.
DETAIL_ERRORS = 2.0
# In the periodic mean, no log ratio counts for more than this, or one release would lift its phase.
PERIODIC_CAP = 0.5
# The bins at an end start at these distances from it, in bars, and reach as far as the broad
# Gaussian. The first bar of a day can have 30 times the variance of the others, and the curve
# misses it by about END_SPREAD / (1 + distance)^1.5, as it does NSE's stocks.
END_BINS, END_SPREAD = (0, 1, 2, 3, 5, 8, 13, 21), 2.0


class Smoothers(NamedTuple):
    broad: Array  # (tap,): symmetric, and of sum one
    narrow: Array
    period: int  # in bars; 1 if there is none
    end_bins: Array  # their edges; none if the ends are blurred

    @classmethod
    def of(cls, minutes: int, bar_minutes: int, *, sharp: bool) -> Self:
        """For days of so many bars. A period must be whole bars, and fit in the day four times."""
        period, rest = divmod(PERIOD_MINUTES, bar_minutes)
        broad, narrow = (_gaussian(w / bar_minutes) for w in (BROAD_MINUTES, NARROW_MINUTES))
        edges = [edge for edge in END_BINS if sharp and edge <= max(len(broad) // 2, 1)]
        periodic = not rest and minutes >= 4 * period
        return cls(broad, narrow, period if periodic else 1, np.array(edges, np.int64))


def _gaussian(width: float) -> Array:
    offsets = np.arange(-round(3 * width), round(3 * width) + 1)
    taps = np.exp(-0.5 * (offsets / width) ** 2)
    return (taps / taps.sum()).astype(np.float32)


@compiled
def denoise(logs: Array, noise: Array, smoothers: Smoothers) -> None:
    """Apply the module's formula in place to each day of `logs` (day, minute).

    `noise` (day, minute) is the variance of each value. It is infinite at a minute that was never
    seen, which gets no weight: each average is divided by the same average of the mask `seen`.
    """
    broad, narrow, period, end_bins = smoothers
    minutes, zero, errors = logs.shape[1], np.float32(0), np.float32(DETAIL_ERRORS**2)
    padded = np.zeros(minutes + len(broad) + 1, np.float32)
    work = np.zeros((9, minutes), np.float32)
    seen, broad_weight, narrow_weight = work[0], work[1], work[2]
    curve, detail, median, scratch = work[3], work[4], work[5], work[6:]
    narrow_errors = zero  # an average has Σ tap² times the variance of one minute
    for tap in narrow:
        narrow_errors += errors * tap * tap
    for day in range(len(logs)):
        x, variance, changed = logs[day], noise[day], 0
        for t in range(minutes):
            known = np.float32(variance[t] < np.inf)
            changed += known != seen[t]
            seen[t], detail[t] = known, known * x[t]
        if changed:
            _convolve(seen, broad, padded, broad_weight)
            _convolve(seen, narrow, padded, narrow_weight)

        _median_of_three(detail, median)
        _convolve(median, broad, padded, curve)
        for t in range(minutes):
            curve[t] = curve[t] / broad_weight[t] if broad_weight[t] > 0 else zero
        if period > 1:
            _add_periodic(x, variance, period, curve, scratch)
        if len(end_bins):
            _add_ends(x, variance, end_bins, curve)

        for t in range(minutes):
            detail[t] = seen[t] * (x[t] - curve[t])
        _median_of_three(detail, median)
        _convolve(median, narrow, padded, detail)
        for t in range(minutes):
            weight = narrow_weight[t]
            curve[t] += garrote(detail[t] / weight, narrow_errors * variance[t] / weight)
            x[t] = curve[t] + garrote(x[t] - curve[t], errors * variance[t])


@compiled
def garrote(value: float, threshold_squared: float) -> float | np.float32:
    """Breiman's non-negative garrote: x − λ²/x if x² > λ², and otherwise zero.

    It keeps nothing of a value within its noise, and nearly all of a much larger one.
    """
    return value - threshold_squared / value if value * value > threshold_squared else np.float32(0)


@compiled
def _convolve(values: Array, taps: Array, padded: Array, out: Array) -> None:
    """out(t) = Σ taps(u) values(t + u) over minutes, with zeros beyond the day.

    `padded` is scratch space: zeros, and long enough for the broadest taps on both sides.
    """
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
def _median_of_three(values: Array, out: Array) -> None:
    """Of each minute and its neighbours, so that an average spreads no spike to other minutes."""
    here, after, middle = values[1:], values[2:], out[1:]
    out[0], out[-1] = values[0], values[-1]
    for t in range(len(values) - 2):
        middle[t] = max(min(values[t], here[t]), min(max(values[t], here[t]), after[t]))


@compiled
def _add_ends(x: Array, variance: Array, edges: Array, curve: Array) -> None:
    """Mend `curve` at both ends of each stretch of trading. All but `edges` are (minute,).

    An average has only one side there, and is sure to be wrong. So no threshold applies: each bin
    gains its mean of x − curve, times τ² / (τ² + its noise), for the prior spread τ of END_SPREAD.
    """
    start = 0
    for stop in range(len(x) + 1):
        if stop < len(x) and variance[stop] < np.inf:
            continue
        for end, step, room in (
            (start, 1, (stop - start + 1) // 2),
            (stop - 1, -1, (stop - start) // 2),
        ):
            for n in range(len(edges) - 1):
                near, far = edges[n], min(edges[n + 1], room)
                missed = noise = 0.0
                for t in range(end + step * near, end + step * far, step):
                    missed += x[t] - curve[t]
                    noise += variance[t]
                prior, bars = END_SPREAD**2 / (1 + near) ** 3, far - near
                for t in range(end + step * near, end + step * far, step):
                    curve[t] += missed / bars * prior / (prior + noise / bars**2)
        start = stop + 1


@compiled
def _add_periodic(x: Array, variance: Array, period: int, curve: Array, scratch: Array) -> None:
    """Add to `curve` the mean of x − curve at each phase, where it exceeds its standard error.

    All are (minute,), and `scratch` is (3, minute).
    """
    total, noise, count = scratch[0], scratch[1], scratch[2]
    bound, zero = np.float32(PERIODIC_CAP), np.float32(0)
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
        total[t] = garrote(total[t], noise[t]) / max(count[t], np.float32(1))
    for start in range(0, len(x), period):
        part = curve[start:]
        for t in range(min(period, len(x) - start)):
            part[t] += total[t]
