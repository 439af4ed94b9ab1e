"""Which minutes and days an equation can use."""

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.schema.arrays import Array


@compiled
def whole_windows(known: Array, lags: int) -> Array:
    """(day, minute): where the minute is `known`, and the `lags` before it."""
    whole = np.empty(known.shape, np.bool_)
    for day in range(len(known)):
        run = 0
        for t in range(known.shape[1]):
            run = run + 1 if known[day, t] else 0
            whole[day, t] = run > lags
    return whole


def days_with_a_window(known: Array, lags: int) -> Array:
    """(asset, day), from (asset, day, minute). The window of a daily return is of earlier days."""
    if known.shape[2] == 1:
        return known[..., 0] & (known[..., 0].cumsum(1) > lags)
    days = np.array(known.all(-1))
    days[~days] = whole_windows(known[~days], lags).any(-1)
    return days
