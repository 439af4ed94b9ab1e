"""Which columns hold the time, and how it is spelt."""

import re
from collections.abc import Sequence

import pyarrow as pa

from mqdist.ingestion.detect.cell_kinds import could_be_time
from mqdist.ingestion.detect.day_counts import is_time_of_day, leads_with_time, runs_one_way
from mqdist.ingestion.detect.names import NAMES, plain, price_name
from mqdist.ingestion.detect.sample import Sample
from mqdist.ingestion.formats.table import NoTableError
from mqdist.ingestion.parse.dates import is_date
from mqdist.ingestion.parse.stamps import (
    Spelling,
    parse_stamps,
    split_stamp,
)
from mqdist.schema.errors import InputError
from mqdist.schema.source import Source

_DAILY = "For one bar a day, set daily = true in [session]."
_UNNAMED = len(NAMES["time"]) + 1
_NUMERIC_CLOCK = re.compile(r"\d{1,9}|\d\d?[.,]\d+")
_TIMELY = re.compile(
    r"time|date|midnight|ofday$|^(milli|micro|nano)?sec(ond)?s?$|^(millis|nanos|[mun]s)$"
)
# What a spreadsheet leaves of an epoch: 1.70991E+12.
_ROUNDED = re.compile(r"\d([.,]\d{1,6})?E\+\d+", re.IGNORECASE)


class DailyBarsError(InputError):
    def __init__(self, text: str = "its rows are days, not minutes.") -> None:
        super().__init__(text if _DAILY in text else f"{text} {_DAILY}")


def time_columns(
    columns: Sample, source: Source, date: str | None
) -> tuple[tuple[int, ...], str | None]:
    """One column of stamps or those of the date and the time, and `date` if the rows need it."""
    given = source.columns
    if given.timestamp is not None:
        return _stated(columns, columns.find(given.timestamp), source, date)
    if given.date is not None and given.time is not None:
        return (columns.find(given.date), columns.find(given.time)), None
    stamps, dates, clocks = _candidates(columns, source)
    if source.daily and (dates or stamps):
        return ((dates or stamps)[0],), None
    if date and not any(columns.names) and leads_with_time(columns, stamps, source, date):
        return (0,), date
    whole = any(columns.kind(i) == "stamp" and i not in dates for i in stamps)
    if not (clocks or whole) and (day := columns.cells[dates[0]][0] if dates else date):
        clocks = _counted_clocks(columns, dates, source, day)
        stamps = [i for i in stamps if i not in clocks]
    if date and not dates and clocks:  # volumes can look like serial numbers
        stamps = [i for i in stamps if _rank(columns, i) < _UNNAMED or len(columns.cells[i][0]) > 8]
    options = [(i,) for i in stamps] + [(d, c) for d in dates[:1] for c in clocks[:1]]
    # 100100 passes for a date, but is more likely a time where the path gives the date.
    if date and not options and all(len(columns.cells[i][0]) <= 6 for i in dates):
        named = (i for i in columns.all if _rank(columns, i) < _UNNAMED)
        if clocks := clocks or [i for i in named if columns.mostly(i, _NUMERIC_CLOCK.fullmatch)]:
            return (clocks[0],), date
    if not options and source.daily:
        raise NoTableError(
            f"it has no column of dates. {columns.listed()} "
            'Name it with columns = { timestamp = "..." } in [[source]].'
        )
    if not options:
        _explain_missing_stamps(columns, clocks)
        what = "has dates but no time of day" if dates else "has no column of time stamps"
        raise (DailyBarsError if dates else NoTableError)(
            f"it {what}. {columns.listed()} Minute bars need both: name them with columns = "
            '{ timestamp = "..." } or { date = "...", time = "..." }, and time_format if unusual.'
        )

    def doubts(option: tuple[int, ...]) -> tuple[bool, bool, int, int]:
        at_midnight = option[-1] in dates
        rank = min(_rank(columns, i) for i in option)
        constant = len(set(columns.cells[option[-1]])) == 1
        odd = rank >= _UNNAMED - 1 and (constant or columns.counts_rows(option[0]))
        return at_midnight, odd, rank, option[0]

    best = min(options, key=doubts)
    days = columns.cells[best[0]]
    if best[0] in dates and len(set(days)) == len(days) > 9 and source.bar_seconds is None:
        raise DailyBarsError
    if len(best) == 1 and is_time_of_day(columns, best[0], source, None):
        _explain_missing_stamps(columns, best)
    return best, None


def _stated(
    columns: Sample, stamp: int, source: Source, date: str | None
) -> tuple[tuple[int, ...], str | None]:
    if source.daily or (
        columns.kind(stamp) != "clock" and not is_time_of_day(columns, stamp, source, date)
    ):
        return (stamp,), None
    if dates := [i for i in _candidates(columns, source)[1] if i != stamp and not date]:
        return (dates[0], stamp), None
    if date is None and not source.time_format:
        raise InputError(
            f"column {stamp + 1} holds times of day, such as {columns.cells[stamp][0]}, and "
            "no date. Put the date in the file's name, as in ES_2024-03-08.csv, or name its "
            'column with columns = { date = "...", time = "..." } in [[source]].'
        )
    return (stamp,), date


def _counted_clocks(columns: Sample, dates: Sequence[int], source: Source, day: str) -> list[int]:
    """Seconds since midnight look like serial numbers, and finer counts like no time at all."""

    def could_be(i: int) -> bool:
        if _rank(columns, i) < _UNNAMED:
            return i not in dates
        return i - 1 in dates[:1] and not columns.names[i] and runs_one_way(columns.cells[i])

    found = (i for i in columns.all[:50] if could_be(i) and is_time_of_day(columns, i, source, day))
    return sorted(found, key=lambda i: _rank(columns, i))


def _explain_missing_stamps(columns: Sample, clocks: Sequence[int]) -> None:
    for i in (i for i in columns.all if _rank(columns, i) < _UNNAMED):
        if all(map(_ROUNDED.fullmatch, cells := columns.cells[i])):
            raise InputError(
                f"a spreadsheet has rounded its stamps to values such as {cells[0]}, so their "
                "minutes are lost. Download it again, and do not save it from a spreadsheet."
            )
    if clocks:
        raise NoTableError(
            f"it has no column of time stamps, only times of day. {columns.listed()} Minute bars "
            "need both a date and a time: put one date in the file's name, as in "
            'ES_2024-03-08.csv, or name its column with columns = { date = "...", time = "..." }.'
        )


def _rank(columns: Sample, i: int) -> int:
    if (known := columns.rank(i, "time")) is not None:
        return known
    return _UNNAMED - bool(_TIMELY.search(plain(columns.names[i])))


def _candidates(columns: Sample, source: Source) -> tuple[list[int], list[int], list[int]]:
    """The columns of whole stamps, of dates and of times of day, the best named first."""
    stamps: list[int] = []
    dates: list[int] = []
    clocks: list[int] = []
    for rank, i in sorted((_rank(columns, i), i) for i in columns.all):
        named, cells = rank < _UNNAMED, columns.cells[i]
        if not named and i > 50:
            break
        kind = columns.kind(i)
        if kind == "stamp":
            stamps.append(i)
            if not any(re.search("[1-9]", split_stamp(cell)[1][:8]) for cell in cells):
                dates.append(i)  # all at midnight
            elif all(cell.startswith(("1900-01-01", "1970-01-01")) for cell in cells):
                clocks.append(i)
        elif kind in ("date", "clock"):
            (dates if kind == "date" else clocks).append(i)
        elif kind == "text" and source.time_format:
            if parse_stamps(pa.array(cells), Spelling(time_format=source.time_format)).valid.any():
                stamps.append(i)
        elif kind == "number" and all(map(_ROUNDED.fullmatch, cells)):
            continue
        # Serial numbers can look like epochs in seconds, and come before those in finer units.
        elif stamps == [0] and not any(columns.names) and _follows_serial_number(columns, i):
            stamps = [i]
        # Prices and volumes can look like times, but come after them.
        elif kind == "number" and clocks and not named and len(cells[0]) != len("20240308"):
            continue
        elif kind == "number" and (named or not (stamps or i > 3 or price_name(columns.names[i]))):
            # A spreadsheet's number for a date stays the same from row to row.
            dated = len(cells[0]) > 5 or (
                named and (len(set(cells)) < 3 or "date" in plain(columns.names[i]))
            )
            if not dates and dated and columns.mostly(i, is_date):
                dates.append(i)
            elif (
                dates
                and (named or i == dates[0] + 1)
                and columns.mostly(i, _NUMERIC_CLOCK.fullmatch)
            ):
                clocks.append(i)
            elif (named or not dates) and (source.epoch_unit or columns.mostly(i, could_be_time)):
                stamps.append(i)
    return stamps, dates, clocks


def _follows_serial_number(columns: Sample, i: int) -> bool:
    fine_epoch = re.compile(r"1\d{12}(\d{3})?")
    return columns.counts_rows(0) and columns.mostly(i, fine_epoch.fullmatch)
