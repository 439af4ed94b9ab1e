"""Signals and exponential means as compiled code computes them, for fits, forecasts and paths.

A mean of scale s moves 1/s of the way to each new value. It is written down before that value
enters, so it knows earlier minutes only. It stands still over nights and missing minutes.
"""

from collections.abc import Iterable

import numpy as np

from mqdist.model.compiled import compiled, compiled_in_order
from mqdist.schema.arrays import Array
from mqdist.schema.signals import RETURN, Signal

# The pilot variance of `memory` is a floor plus the average of the means of the observed variance
# at these places in the scales. The floor, in mean variances, only keeps it clear of zero.
PILOT_SCALES, PILOT_FLOOR = np.array([1, 3, 4, 6]), 0.02
# The rows that `cap_series` writes.
CAPPED_RETURN, CAPPED_VARIANCE, PILOT = range(3)


def forms_of(signals: Iterable[Signal], dtype: type = np.float64) -> Array:
    """(signal, 3): degree, up and down. An observed variance is a square already."""
    forms = [(RETURN if signal.of in ("observed", "crowd") else signal)[:3] for signal in signals]
    return np.array(forms, dtype).reshape(-1, 3)


@compiled
def signal_at(x: float, degree: float, up: float, down: float) -> float:
    """See `Signal`. NaN stays NaN."""
    return (up if x > 0 else down) * (abs(x) if degree == 1 else x * x)


@compiled
def write_signal(x: Array, form: Array, out: Array) -> None:
    degree, up, down = form[0], form[1], form[2]
    for t in range(len(x)):
        out[t] = signal_at(x[t], degree, up, down)


def gain_of(signal: Signal, scales: Array) -> Array:
    """What a mean is multiplied by: √(2s − 1) for a signed signal of one series, and else 1.

    That makes the mean of uncorrelated returns a trend, with the variance of one return.
    """
    signed = signal.up == -signal.down and not signal.paired
    return np.sqrt(2.0 * scales - 1) if signed else np.ones(len(scales))


@compiled
def next_mean(mean: float, kept: float, added: float, value: float) -> float:
    """m ← (1 − 1/s)·m + value/s, with `kept` = 1 − 1/s and `added` = 1/s, times any gain."""
    return kept * mean + added * value


@compiled
def run_means(x: Array, rates: Array, state: Array, out: Array) -> None:
    """Write the means of x (minute) to `out` (scale, minute), and advance `state` (scale).

    `rates` is (2, scale): 1/s, and the gain. The number of scales is a multiple of four, since
    four means at a time stay in registers.
    """
    one, rate, gain = state.dtype.type(1), rates[0], rates[1]
    for n in range(0, len(rate), 4):
        a, b, c, d = state[n], state[n + 1], state[n + 2], state[n + 3]
        p, q, s, u = one - rate[n], one - rate[n + 1], one - rate[n + 2], one - rate[n + 3]
        e, f = gain[n] * (one - p), gain[n + 1] * (one - q)
        g, h = gain[n + 2] * (one - s), gain[n + 3] * (one - u)
        first, second, third, fourth = out[n], out[n + 1], out[n + 2], out[n + 3]
        for t in range(len(x)):
            first[t], second[t], third[t], fourth[t] = a, b, c, d
            y = x[t]
            if y == y:
                a, b = next_mean(a, p, e, y), next_mean(b, q, f, y)
                c, d = next_mean(c, s, g, y), next_mean(d, u, h, y)
        state[n], state[n + 1], state[n + 2], state[n + 3] = a, b, c, d


@compiled_in_order
def cap_series(
    r: Array, variance: Array, rates: Array, floor: float, cap: float, state: Array, out: Array
) -> None:
    """Write `out` (3, minute): r and the variance held to `cap` pilot variances, and the pilot.

    Uncapped, one bad print would lift the slow means for months. `rates` and `state` belong to the
    pilot's four means. A minute that lacks either input is NaN in both.
    """
    kept, observed, pilot = out[CAPPED_RETURN], out[CAPPED_VARIANCE], out[PILOT]
    a, b, c, d = state[0], state[1], state[2], state[3]
    p, q, s, u = rates[0], rates[1], rates[2], rates[3]
    for t in range(len(r)):
        x, y = np.float64(r[t]), np.float64(variance[t])
        pilot[t] = level = floor + (1 - PILOT_FLOOR) / 4 * ((a + b) + (c + d))
        most = cap * level
        if not (y <= most and x * x <= most):  # rare, so the usual path does not wait for `level`
            if not np.isfinite(x + y):
                kept[t] = observed[t] = np.nan
                continue
            x, y = np.copysign(min(abs(x), np.sqrt(most)), x), min(y, most)
        kept[t], observed[t] = x, y
        a, b = next_mean(a, 1 - p, p, y), next_mean(b, 1 - q, q, y)
        c, d = next_mean(c, 1 - s, s, y), next_mean(d, 1 - u, u, y)
    state[0], state[1], state[2], state[3] = a, b, c, d
