"""From events to one-minute bars."""

import numpy as np

from mqdist.model.events.model import Events
from mqdist.schema.arrays import Array


def bin_events(events: Events, minutes: int) -> dict[str, Array]:
    """Prices in ticks from the start, and the count of events, as (asset, minute).

    A bar covers [minute, minute + 1) and opens at the last price before it.
    """
    bars = [_bin(events.times[a], events.signs_of(a), minutes) for a in range(events.assets)]
    return {name: np.array([own[name] for own in bars]) for name in bars[0]}


def _bin(times: Array, signs: Array, minutes: int) -> dict[str, Array]:
    edges = np.searchsorted(times, np.arange(minutes + 1))
    price = np.concatenate(([0], np.cumsum(signs[: edges[-1]])))
    open_, close = price[edges[:-1]], price[edges[1:]]
    # Each slice holds the prices before a bar's events, which leaves out only the close.
    high = np.maximum(np.maximum.reduceat(price, edges[:-1]), close)
    low = np.minimum(np.minimum.reduceat(price, edges[:-1]), close)
    return {"open": open_, "high": high, "low": low, "close": close, "events": np.diff(edges)}
