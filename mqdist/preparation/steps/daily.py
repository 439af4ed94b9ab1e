"""Daily bars: returns from close to close, and a variance from the day's range.

Each bar first gains the field `previous`, the close that its return starts from. After that no
day needs another, as with minutes. A day without a bar has no return, whether it is a holiday, a
halt or before the listing.
"""

from collections.abc import Mapping

import numpy as np

from mqdist.preparation.steps.flat import SHORTEST, remove_flat_runs
from mqdist.preparation.steps.returns import Raw
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Preparation

PREVIOUS = "previous"
# A return may span this many calendar days, and `max_gap` more. The default covers a closure of a
# whole week with both its weekends. After a longer halt, the return is that of no single day.
WEEK = 7
# The weights of Garman and Klass (1980), for the squares of log(high / low) and log(close / open).
OF_RANGE, OF_BODY = 0.5, 2 * np.log(2) - 1


def previous_closes(close: Array, days: Array, max_gap: int) -> Array:
    """Each day's last earlier close, as `close` is: (asset, day, 1). `days` count calendar days."""
    latest = np.where(np.isfinite(close[..., 0]), np.arange(len(days)), -1)
    before = np.roll(np.maximum.accumulate(latest, 1), 1, 1)
    before[:, 0] = -1
    recent = (before >= 0) & (days - days[before] <= WEEK + max_gap)
    return np.where(recent, np.take_along_axis(close[..., 0], before, 1), np.nan)[..., None]


def daily_series(prices: Mapping[str, Array], settings: Preparation, *, live: bool = False) -> Raw:
    """r = log(close / previous), and σ² = ½ log²(high / low) − (2 log 2 − 1) log²(close / open).

    `prices` are (asset, day, 1). σ² leaves out the night, whose jumps say little of later days. A
    bar without an open is taken to open at the previous close, and one without a range has r².
    Flat stretches are found as among minutes, with the whole history for a day.
    """
    close, variance = prices["close"], None
    with np.errstate(invalid="ignore", divide="ignore"):
        r = np.log(close / prices[PREVIOUS])
        r = np.where(np.isfinite(r), r, np.nan).astype(np.float32)
        if settings.variance == "range":
            high, low = np.maximum(prices["high"], close), np.minimum(prices["low"], close)
            open_ = np.where(prices["open"] > 0, prices["open"], prices[PREVIOUS]).clip(low, high)
            ranged = OF_RANGE * np.log(high / low) ** 2 - OF_BODY * np.log(close / open_) ** 2
            usable = (ranged > 0) & np.isfinite(ranged + r)
            variance = np.where(usable, ranged, r * r).astype(np.float32)
    traded, flat = np.isfinite(r[..., 0]), np.zeros(r.shape[:2], np.int64)
    observed = r if variance is None else variance
    for a in (
        np.flatnonzero((observed == 0).sum((1, 2)) >= SHORTEST)
        if settings.flat == "missing"
        else ()
    ):
        remove_flat_runs(r[a, :, 0], observed[a, :, 0], traded[a], live)
        flat[a] = traded[a] & np.isnan(r[a, :, 0])
    return Raw(r, variance, (traded - flat).astype(float), flat)
