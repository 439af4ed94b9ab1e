"""An exchange's holidays, half days and breaks, on the session's grid."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mqdist.ingestion.parse.zones import to_utc
from mqdist.schema.errors import InputError, optional
from mqdist.schema.rows import DAY, MINUTE
from mqdist.schema.section import suggest
from mqdist.schema.session import Session


def require_calendar(name: str) -> Any:
    calendars = optional("exchange_calendars", "calendars")
    if name not in (names := calendars.get_calendar_names()):
        raise InputError(f"[session]: there is no calendar {name!r}. {suggest(name, names)}")
    return calendars


def opening_hours(session: Session, blocks: Collection[int]) -> dict[int, NDArray[np.bool_]]:
    """For each block, the bars (day, minute) that lie wholly within the exchange's hours."""
    if session.calendar is None or not blocks:
        return {}
    length = session.block_days
    first, last = min(blocks) * length - 7, (max(blocks) + 1) * length + 7
    calendar, first, last = _calendar(session.calendar, first, last)
    # Opens and closes alternate, so an odd number of them has passed while the market is open.
    edges = np.r_[
        calendar.opens_nanos,
        calendar.closes_nanos,
        calendar.break_starts_nanos,
        calendar.break_ends_nanos,
    ]
    edges = np.sort(edges[edges != np.iinfo(np.int64).min])
    minutes = session.first_minute - session.lead + np.arange(session.span)
    hours = {}
    for block in blocks:
        days = block * length + np.arange(length)
        if session.daily:
            hours[block] = np.isin(days, calendar.sessions_nanos // DAY)[:, None]
        else:
            wall = (days[:, None] * DAY + minutes * MINUTE).ravel()
            passed = np.searchsorted(edges, wall - to_utc(wall, session.timezone)[0], side="right")
            hours[block] = (passed % 2 == 1).reshape(length, session.bars, -1).all(axis=2)
        hours[block][(days < first) | (days > last)] = True
    return hours


def _calendar(name: str, first: int, last: int) -> tuple[Any, int, int]:
    """The calendar over these days, or over as many of them as its holidays are known for."""
    calendars = require_calendar(name)

    def between(first: int, last: int) -> tuple[Any, int, int]:
        start, end = (str(np.datetime64(day, "D")) for day in (first, last))
        return calendars.get_calendar(name, start=start, end=end), first, last

    try:
        return between(first, last)
    except ValueError:
        known = calendars.get_calendar(name)
    if (bound := known.bound_min()) is not None:
        first = max(first, bound.value // DAY)
    if (bound := known.bound_max()) is not None:
        last = min(last, bound.value // DAY)
    if first + 7 < last:
        return between(first, last)
    return known, known.first_session.value // DAY, known.last_session.value // DAY
