"""Days that lie far from all others and hold next to nothing, as a misdated row makes them."""

from datetime import date

import numpy as np
from numpy.typing import NDArray

# A weekend with a holiday on either side is no gap.
GAP_DAYS = 5
_FEW = 0.1  # of the bars of the fullest day
_FAR_AHEAD_DAYS = 180


def without_strays(days: NDArray[np.datetime64], bars: NDArray[np.integer]) -> slice:
    """The sorted days that remain once strays are cut from both ends. `bars` counts each day's.

    A stretch of days between two gaps is a stray if it has few bars, or if it lies in the future
    and long after the stretch before it.
    """
    traded = np.flatnonzero(bars)
    if not len(traded):
        return slice(0, 0)
    dates = days[traded].astype("datetime64[D]").astype(np.int64)
    gaps = np.diff(dates, prepend=dates[0])
    starts = np.r_[0, np.flatnonzero(gaps > GAP_DAYS)]
    today = np.datetime64(date.today()).astype(np.int64)
    ahead = np.logical_or.accumulate(((dates > today + 1) & (gaps > _FAR_AHEAD_DAYS))[starts])
    full = np.add.reduceat(bars[traded], starts) > max(1, _FEW * bars.max())
    solid = next((s for s in (full & ~ahead, full) if s.any()), np.ones(len(starts), bool))
    first, last = np.flatnonzero(solid)[[0, -1]]
    stop = np.r_[starts, len(traded)][last + 1]
    return slice(int(traded[starts[first]]), int(traded[stop - 1]) + 1)
