"""Whether night bars carry the date of the trading day that they open."""

import numpy as np

from mqdist.schema.rows import DAY, MINUTE, Rows, run_starts

# No night session opens before this minute of the day.
EVENING = 15 * 60


def evening_start(rows: Rows) -> int | None:
    """The minute at which dates begin, if they run from one evening through the next afternoon.

    The rows are sorted by instrument, and otherwise in the order of trading.
    """
    starts = run_starts(rows.instrument, rows.time // DAY)
    clock = rows.time % DAY // MINUTE
    back = np.r_[False, clock[1:] < clock[:-1]]
    back[starts] = False
    steps = np.add.reduceat(back, starts)
    first, last = clock[starts], clock[np.r_[starts[1:], len(rows)] - 1]
    wraps = (steps == 1) & (first >= EVENING) & (last < first)
    wraps &= np.minimum.reduceat(clock, starts) < 12 * 60
    if not wraps.any():
        return None
    start = int(first[wraps].min())
    with_evening = np.maximum.reduceat(clock, starts) >= start
    # Dates of the calendar have their evening after their morning.
    ordinary = with_evening & (first < start) & (steps == 0)
    return start if wraps.sum() > 4 * ordinary.sum() and last[wraps].max() < start else None
