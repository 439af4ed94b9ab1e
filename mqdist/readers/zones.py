"""Whole columns of instants, between UTC and a zone's wall clock."""

from bisect import bisect_left
from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from mqdist.readers.rows import DAY, MINUTE, SECOND, Rows, run_starts

Times = NDArray[np.int64]


@cache
def _year(zone: str, year: int) -> list[tuple[int, int]]:
    """The offset from UTC at the year's start and after each change, with when it begins."""
    info = ZoneInfo(zone)

    def offset(second: int) -> int:
        return (datetime.fromtimestamp(second, info).utcoffset() or timedelta()) // timedelta(0, 1)

    def changed(second: int) -> bool:
        return offset(second) != changes[-1][1]

    start, stop = (int(datetime(y, 1, 1, tzinfo=UTC).timestamp()) for y in (year, year + 1))
    changes = [(start, offset(start))]
    for day in range(start, stop, 86400):
        if (after := offset(day + 86400)) != changes[-1][1]:
            seconds = range(day, day + 86400)
            changes.append((day + bisect_left(seconds, True, key=changed), after))
    return changes


def _changes(zone: str, times: Times) -> tuple[Times, Times, Times]:
    """The instants of change around these times, and the offsets before and after each."""
    span = np.array([times.min() - DAY, times.max() + DAY], "datetime64[ns]")
    first, last = span.astype("datetime64[Y]").astype(int) + 1970
    at, after = SECOND * np.array([c for y in range(first, last + 1) for c in _year(zone, y)]).T
    return at, np.r_[after[0], after[:-1]], after


def to_wall(utc: Times, zone: str) -> tuple[Times, NDArray[np.bool_]]:
    """The offsets to add, and which instants lie in the second pass of a repeated hour."""
    at, before, after = _changes(zone, utc)
    period = np.searchsorted(at, utc, side="right") - 1
    return after[period], utc < (at + before - after)[period]


def to_utc(wall: Times, zone: str) -> tuple[Times, Times]:
    """The offsets to subtract, and how much later the second reading of each time is.

    That is zero for most times, positive in a repeated hour and negative in a skipped one.
    """
    at, before, after = _changes(zone, wall)
    period = np.searchsorted(at + np.minimum(before, after), wall, side="right") - 1
    offset, again = after[period], np.zeros(len(wall), np.int64)
    unclear = np.flatnonzero(wall < (at + np.maximum(before, after))[period])
    offset[unclear] = before[period[unclear]]
    again[unclear] = (before - after)[period[unclear]]
    return offset, again


def second_pass(rows: Rows) -> NDArray[np.bool_]:
    """Among rows in a repeated hour, those after the clock went back."""
    starts = run_starts(rows.asset, rows.time // (DAY // 2))
    steps = np.diff(rows.time, prepend=rows.time[0])
    steps[starts] = 1
    back = np.cumsum(steps < 0)
    gone_back = back > np.repeat(back[starts], np.diff(np.r_[starts, len(rows)]))
    # A file sorted by its naive stamps has the two readings of a minute side by side.
    beside = (steps == 0) & (rows.close != np.roll(rows.close, 1)) & (rows.time % MINUTE == 0)
    return gone_back | beside
