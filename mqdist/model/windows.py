"""Which minutes and days an equation can use."""

from collections.abc import Mapping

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
    """(asset, day), from (asset, day, minute)."""
    days = np.array(known.all(-1))
    days[~days] = whole_windows(known[~days], lags).any(-1)
    return days


def outsiders(days: Array, failed: Mapping[int, str], min_days: int) -> dict[int, str]:
    """The assets to leave out of a joint system, which uses only the (asset, day) that all share.

    The one that overlaps least with the others goes, until the rest share half of a typical
    asset's days.
    """
    members, reasons = [a for a in range(len(days)) if a not in failed], {}
    needed = max(min_days, np.median(days[members].sum(1)) / 2) if members else 0
    while len(members) > 1 and (shared := days[members].all(0).sum()) < needed:
        overlap = days[members] @ (days[members].sum(0) - 1)
        reasons[members.pop(overlap.argmin())] = (
            f"too few days in common: with it, the joint system would have {shared}"
        )
    return reasons
