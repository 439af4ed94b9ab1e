"""The inputs of a memory equation, capped as they were in the fit."""

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.model.signals import PILOT, PILOT_FLOOR, PILOT_SCALES, cap_series
from mqdist.schema.arrays import Array


class Capping:
    """`means` (equation, 2, member) are the long-run r² and observed variance of each series."""

    def __init__(self, scales: Array, cap: float, means: Array) -> None:
        self.rates, self.cap = 1 / scales[PILOT_SCALES], float(cap)
        self.floor = PILOT_FLOOR * means[:, 0].ravel()
        self.state = np.outer(means[:, 1], np.ones(len(PILOT_SCALES)))

    def advance(self, r: Array, variance: Array) -> Array:
        """From two of (equation, member, day, minute), to the series of `ahead.recursion_of`."""
        flat = (np.array(x, float, order="C").reshape(len(self.floor), -1) for x in (r, variance))
        capped = _cap_each(*flat, self.rates, self.floor, self.cap, self.state)
        return capped[:, :PILOT].reshape(len(r), -1, *r.shape[2:])


@compiled
def _cap_each(
    r: Array, variance: Array, rates: Array, floor: Array, cap: float, state: Array
) -> Array:
    out = np.empty((len(r), PILOT + 1, r.shape[1]))
    for n in range(len(r)):
        cap_series(r[n], variance[n], rates, floor[n], cap, state[n], out[n])
    return out
