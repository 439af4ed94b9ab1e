"""Exponential means of past minutes, which the fit and the forecast of `memory` share.

A mean of scale s moves 1/s of the way to each new value. It is written down before that value
enters, so it knows earlier minutes only. It stands still over nights and missing minutes.
"""

import numpy as np

from mqdist.model.compiled import compiled, compiled_in_order
from mqdist.schema.arrays import Array

# The pilot variance is a floor plus the average of the means at these places in the scales.
PILOT_SCALES, PILOT_FLOOR = np.array([1, 3, 4, 6]), 0.02


def trend_gain(scales: Array) -> Array:
    """What gives a mean of uncorrelated returns the variance of one return."""
    return np.sqrt(2.0 * scales - 1)


@compiled_in_order
def cap_series(
    r: Array, variance: Array, rates: Array, floor: float, cap: float, state: Array, out: Array
) -> None:
    """Write the rows (r, r², variance, pilot), with each minute held to `cap` times its pilot.

    Uncapped, one bad print would lift the slow means for months. `rates` and `state` belong to the
    pilot's four means.
    """
    kept, square, observed, pilot = out[0], out[1], out[2], out[3]
    a, b, c, d = state[0], state[1], state[2], state[3]
    p, q, s, u = rates[0], rates[1], rates[2], rates[3]
    for t in range(len(r)):
        x, y = np.float64(r[t]), np.float64(variance[t])
        pilot[t] = level = floor + (1 - PILOT_FLOOR) / 4 * ((a + b) + (c + d))
        most = cap * level
        if not (y <= most and x * x <= most):  # rare, so the usual path does not wait for `level`
            if not np.isfinite(x + y):
                kept[t] = square[t] = observed[t] = np.nan
                continue
            x, y = np.copysign(min(abs(x), np.sqrt(most)), x), min(y, most)
        kept[t], square[t], observed[t] = x, x * x, y
        a, b = (1 - p) * a + p * y, (1 - q) * b + q * y
        c, d = (1 - s) * c + s * y, (1 - u) * d + u * y
    state[0], state[1], state[2], state[3] = a, b, c, d


@compiled
def run_means(x: Array, rates: Array, state: Array, out: Array) -> None:
    """Write `out` (scale, minute), and advance `state`. Four means at a time stay in registers."""
    one = state.dtype.type(1)
    for n in range(0, len(rates), 4):
        a, b, c, d = state[n], state[n + 1], state[n + 2], state[n + 3]
        p, q, s, u = one - rates[n], one - rates[n + 1], one - rates[n + 2], one - rates[n + 3]
        first, second, third, fourth = out[n], out[n + 1], out[n + 2], out[n + 3]
        for t in range(len(x)):
            first[t], second[t], third[t], fourth[t] = a, b, c, d
            y = x[t]
            if y == y:
                a, b = p * a + (one - p) * y, q * b + (one - q) * y
                c, d = s * c + (one - s) * y, u * d + (one - u) * y
        state[n], state[n + 1], state[n + 2], state[n + 3] = a, b, c, d


class Means:
    """The features of the memory equation, carried from one stretch of minutes to the next.

    Series are (equation, member), and `pairs` names the members whose returns are multiplied.
    Every mean starts at its long-run value.
    """

    def __init__(
        self,
        scales: Array,
        cap: float,
        square: Array,
        variance: Array,
        pairs: Array,
        product: Array,
    ) -> None:
        self.rates, self.gain, self.cap = 1 / scales, trend_gain(scales)[:, None], float(cap)
        self.floor, self.pairs, self.product = PILOT_FLOOR * square.ravel(), pairs, product
        self.pilot = np.outer(variance, np.ones(len(PILOT_SCALES)))
        self.own = np.outer([0 * square, square, variance], np.ones(len(scales)))
        self.shared = np.zeros((product.size, len(scales)))

    def advance(self, r: Array, variance: Array) -> dict[str, Array]:
        """From (equation, member, minute), to (equation, member or pair, scale, minute)."""
        minutes = r.shape[-1]
        series = (np.array(x, float, order="C").reshape(-1, minutes) for x in (r, variance))
        capped = _cap_each(*series, self.rates[PILOT_SCALES], self.floor, self.cap, self.pilot)
        inputs = np.ascontiguousarray(capped[:, :3].swapaxes(0, 1)).reshape(-1, minutes)
        means = run_each(inputs, self.rates, self.own).reshape(3, *r.shape[:2], -1, minutes)
        kept, trend = capped[:, 0].reshape(r.shape), self.gain * means[0]
        products = kept[:, self.pairs[:, 0]] * kept[:, self.pairs[:, 1]] - self.product[..., None]
        products = np.ascontiguousarray(products).reshape(-1, minutes)
        cross = run_each(products, self.rates, self.shared)
        return {
            "variance": means[2],
            "square": means[1],
            "trend": trend**2,
            "leverage": trend,
            "cross": cross.reshape(*self.product.shape, *cross.shape[1:]),
        }


@compiled
def _cap_each(
    r: Array, variance: Array, rates: Array, floor: Array, cap: float, state: Array
) -> Array:
    out = np.empty((len(r), 4, r.shape[1]))
    for n in range(len(r)):
        cap_series(r[n], variance[n], rates, floor[n], cap, state[n], out[n])
    return out


@compiled
def run_each(x: Array, rates: Array, state: Array) -> Array:
    out = np.empty((len(x), len(rates), x.shape[1]))
    for n in range(len(x)):
        run_means(x[n], rates, state[n], out[n])
    return out
