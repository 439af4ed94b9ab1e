"""Trades that print away from the market, such as late, contingent or cancelled ones."""

import numpy as np
from numpy.typing import NDArray

from mqdist.ingestion.parse.cleaning import PAUSE
from mqdist.schema.rows import FINE, JUNK, MINUTE, REJECTED, Rows

# A print is off the market if it lies this share, and this many usual steps, from its neighbours.
_LEAST, _STEPS = 0.005, 10
# The neighbours on each side. Their median is unmoved by up to three more such prints.
_REACH = np.arange(1, 8)


def off_market(rows: Rows) -> NDArray[np.intp]:
    """The trades that lie far above, or far below, both those before and those after them."""
    order = np.flatnonzero(
        (rows.flags & (FINE | JUNK | REJECTED) == FINE) & (rows.high == rows.low)
    )
    instrument, close = rows.instrument[order], rows.close[order]
    if not np.any((np.abs(np.diff(close)) > _LEAST * close[1:]) & (np.diff(instrument) == 0)):
        return order[:0]
    order = order[np.lexsort((rows.time[order], instrument))]
    owns = np.split(order, np.flatnonzero(np.diff(instrument)) + 1)
    return np.concatenate([own[_strays(rows.time[own], np.log(rows.close[own]))] for own in owns])


def _strays(time: NDArray[np.int64], price: NDArray[np.float64]) -> NDArray[np.intp]:
    """Among one instrument's logarithmic prices, in the order of time."""
    steps = np.abs(np.diff(price))
    # A small step is about one tick, which for a cheap stock is far more than _LEAST.
    least = max(_LEAST, _STEPS * np.quantile(steps[steps > 0], 0.25)) if steps.any() else np.inf
    jumps = np.flatnonzero(steps > least)
    suspects = np.unique((jumps[:, None] + np.arange(-1, 3)).clip(0, len(steps)))
    around = suspects[:, None] + np.array([-_REACH, _REACH])[:, None]  # (side, suspect, neighbour)
    inside = around.clip(0, len(steps))
    absent = (inside != around) | (np.abs(time[inside] - time[suspects, None]) > PAUSE * MINUTE)
    gaps = np.ma.array(price[inside] - price[suspects, None], mask=absent)
    sides = np.ma.median(gaps, axis=2)
    usual = np.ma.median(np.abs(np.ma.diff(gaps)), axis=2).max(axis=0)
    far = np.maximum(sides.min(axis=0), -sides.max(axis=0)) > np.maximum(least, _STEPS * usual)
    return suspects[far.filled(False) & (gaps.count(axis=(0, 2)) >= 5)]
