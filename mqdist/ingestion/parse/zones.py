"""Whole columns of instants, between UTC and a zone's wall clock."""

from bisect import bisect_left
from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from mqdist.schema.rows import DAY, MINUTE, SECOND, Rows, run_starts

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


@cache
def _years(zone: str, first: int, last: int) -> tuple[Times, Times, Times]:
    at, after = SECOND * np.array([c for y in range(first, last + 1) for c in _year(zone, y)]).T
    return at, np.r_[after[0], after[:-1]], after


def _changes(zone: str, times: Times) -> tuple[Times, Times, Times]:
    """The instants of change around these times, and the offsets before and after each."""
    span = np.array([times.min() - DAY, times.max() + DAY], "datetime64[ns]")
    return _years(zone, *(span.astype("datetime64[Y]").astype(int) + 1970).tolist())


def _by_period(starts: Times, times: Times, *values: Times) -> list[Times]:
    """For each time, the values of the last period that starts by then."""
    if (times[1:] >= times[:-1]).all():
        lengths = np.diff(np.searchsorted(times, starts), append=len(times))
        return [np.repeat(value, lengths) for value in values]
    period = np.searchsorted(starts, times, side="right") - 1
    return [value[period] for value in values]


def offsets(zone: str) -> set[int]:
    """The zone's offsets from UTC in a recent year."""
    return {offset for _, offset in _year(zone, 2024)}


def to_wall(utc: Times, zone: str) -> tuple[Times, NDArray[np.bool_]]:
    """The offsets to add, and which instants lie in the second pass of a repeated hour."""
    at, before, after = _changes(zone, utc)
    offset, repeats_until = _by_period(at, utc, after, at + before - after)
    return offset, utc < repeats_until


def to_utc(wall: Times, zone: str) -> tuple[Times, Times]:
    """The offsets to subtract, and how much later the second reading of each time is.

    That is zero for most times, positive in a repeated hour and negative in a skipped one.
    """
    at, before, after = _changes(zone, wall)
    # Each change begins two periods: the times that are unclear, and those after them.
    starts = np.ravel([at + np.minimum(before, after), at + np.maximum(before, after)], "F")
    offsets, shifts = np.ravel([before, after], "F"), np.ravel([before - after, 0 * at], "F")
    offset, again = _by_period(np.maximum.accumulate(starts), wall, offsets, shifts)
    return offset, again


def second_pass(rows: Rows) -> NDArray[np.bool_]:
    """Among rows in a repeated hour, those after the clock went back."""
    starts = run_starts(rows.instrument, rows.time // (DAY // 2))
    steps = np.diff(rows.time, prepend=rows.time[0])
    steps[starts] = 1
    back = np.cumsum(steps < 0)
    gone_back = back > np.repeat(back[starts], np.diff(np.r_[starts, len(rows)]))
    # A file sorted by its naive stamps has the two readings of a minute side by side.
    beside = (steps == 0) & (rows.close != np.roll(rows.close, 1)) & (rows.time % MINUTE == 0)
    return gone_back | beside
