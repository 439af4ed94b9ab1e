"""Exposures to factors that drift after the fit.

A residual e = r − β·f keeps the fitted β. If the true one has moved to β + δ, then e holds δ·f, and

    Var(r) = Var(e) − δ²·Var(f) + (β + δ)²·Var(f)

So a fixed β² misses 2βδ·Var(f). A Kalman filter follows δ, from e(t) = δ(t)·f(t) + noise, taking δ
to be an AR(1) process about zero.
"""

import numpy as np

from mqdist.model.compiled import compiled_in_order
from mqdist.schema.arrays import Array

# δ has a standard deviation of this share of β, and forgets over this many days, or over two years
# of daily bars. Estimates of a stock's β from separate quarters differ by about as much.
SPREAD, DRIFT_DAYS, LEAST_DRIFT_BARS = 0.3, 60, 500
NOISE_BARS = 30  # the noise is the recent mean of the squared innovations, over this many bars
LARGEST_INNOVATION = 3.0  # in standard deviations, so that one asset's news moves no β


class DriftingBetas:
    """The exposures `beta` (asset,) of some assets to one factor, for days of so many minutes."""

    def __init__(self, beta: Array, minutes: int) -> None:
        self.beta, self.kept = beta, 1 - 1 / max(DRIFT_DAYS * minutes, LEAST_DRIFT_BARS)
        self.spread = (SPREAD * beta) ** 2
        # For each asset: δ, its variance, and the noise in units of the seasonality.
        self.state = np.stack([0 * beta, self.spread, np.ones(len(beta))], 1)

    def advance(self, r: Array, unit: Array, factor: Array) -> Array:
        """δ (asset, day, minute) as known before each minute. A minute of NaN changes nothing.

        `r` are the prepared residuals, whose raw variance is `unit` times theirs. `factor`
        (day, minute) is in raw units.
        """
        flat = (np.array(x, float).reshape(len(r), -1) for x in (r, factor / np.sqrt(unit)))
        return _filter(*flat, self.kept, self.spread, self.state).reshape(r.shape)


@compiled_in_order
def _filter(e: Array, f: Array, kept: float, spread: Array, state: Array) -> Array:
    """e and f are (asset, minute), in the same unit."""
    out = np.empty(e.shape)
    for a in range(len(e)):
        drift, variance, noise = state[a, 0], state[a, 1], state[a, 2]
        for t in range(e.shape[1]):
            out[a, t] = drift
            if not np.isfinite(e[a, t] + f[a, t]):
                continue
            expected = noise + variance * f[a, t] ** 2
            most = LARGEST_INNOVATION * np.sqrt(expected)
            innovation = min(max(e[a, t] - drift * f[a, t], -most), most)
            gain = variance * f[a, t] / expected
            drift = kept * (drift + gain * innovation)
            variance = kept**2 * variance * noise / expected + (1 - kept**2) * spread[a]
            noise = max(noise + (innovation**2 - noise) / NOISE_BARS, 0.01)
        state[a, 0], state[a, 1], state[a, 2] = drift, variance, noise
    return out
