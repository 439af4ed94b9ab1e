"""Which columns hold the time, and how it is spelt."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mqdist.ingestion.detect.cell_kinds import could_be_time
from mqdist.ingestion.detect.names import NAMES, plain, price_name
from mqdist.ingestion.detect.sample import Sample
from mqdist.ingestion.formats.table import NoTableError
from mqdist.ingestion.parse.dates import EXCEL_1970, is_date, parse_date
from mqdist.ingestion.parse.stamps import (
    UNITS,
    Spelling,
    parse_stamps,
    split_stamp,
)
from mqdist.schema.errors import InputError
from mqdist.schema.rows import DAY
from mqdist.schema.source import Source

_UNNAMED = len(NAMES["time"]) + 1
_NUMERIC_CLOCK = re.compile(r"\d{1,9}|\d\d?[.,]\d+")
_COUNT = re.compile(r"[0-9]{1,15}([.,][0-9]+)?")
_TIMELY = r"time|date|midnight|ofday$|^(milli|micro|nano)?sec(ond)?s?$|^(millis|nanos|[mun]s)$"
# What a spreadsheet leaves of an epoch: 1.70991E+12.
_ROUNDED = re.compile(r"\d([.,]\d{1,6})?E\+\d+", re.IGNORECASE)


def time_columns(
    columns: Sample, source: Source, date: str | None
) -> tuple[tuple[int, ...], str | None]:
    """One column of stamps or those of the date and the time, and `date` if the rows need it."""
    given = source.columns
    if given.timestamp is not None:
        stamp = columns.find(given.timestamp)
        if columns.kind(stamp) != "clock" and not _is_time_of_day(columns, stamp, source, date):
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
    if given.date is not None and given.time is not None:
        return (columns.find(given.date), columns.find(given.time)), None
    stamps, dates, clocks = _candidates(columns, source)
    if date and not any(columns.names) and _leads_with_time(columns, stamps, source, date):
        return (0,), date
    # Seconds since midnight can look like a spreadsheet's serial numbers, and finer counts like
    # nothing at all.
    day = columns.cells[dates[0]][0] if dates else date
    for i in columns.all[:50] if day and not clocks else ():
        named, beside = _rank(columns, i) < _UNNAMED, bool(dates) and i == dates[0] + 1
        if i in dates or not (named or beside) or not _is_time_of_day(columns, i, source, day):
            continue
        if named or (not columns.names[i] and _runs_one_way(columns.cells[i])):
            stamps = [stamp for stamp in stamps if stamp != i]
            clocks = sorted([*clocks, i], key=lambda clock: _rank(columns, clock))
    if date and not dates and clocks:  # volumes can look like serial numbers too
        stamps = [i for i in stamps if _rank(columns, i) < _UNNAMED or len(columns.cells[i][0]) > 8]
    options = [(i,) for i in stamps] + [(d, c) for d in dates[:1] for c in clocks[:1]]
    # 100100 passes for a date, but is more likely a time where the path gives the date.
    if date and not options and all(len(columns.cells[i][0]) <= 6 for i in dates):
        named = (i for i in columns.all if _rank(columns, i) < _UNNAMED)
        if clocks := clocks or [i for i in named if columns.mostly(i, _NUMERIC_CLOCK.fullmatch)]:
            return (clocks[0],), date
    if not options:
        _explain_missing_stamps(columns, clocks)
        what = "has dates but no time of day" if dates else "has no column of time stamps"
        raise (InputError if dates else NoTableError)(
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
    if len(best) == 1 and _is_time_of_day(columns, best[0], source, None):
        _explain_missing_stamps(columns, best)
    return best, None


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


def _leads_with_time(columns: Sample, stamps: Sequence[int], source: Source, date: str) -> bool:
    """Whether the first of unnamed columns is a time of day, and no date or serial number."""
    cells = columns.cells[0]
    if all(re.fullmatch(r"0|\d{1,5}000", cell) for cell in cells) and len(set(cells)) > 1:
        return True
    dated = len(set(cells)) < 3 or columns.mostly(0, lambda c: len(c) == 8 and parse_date(c, None))
    others = any(columns.kind(i) in ("stamp", "date", "clock") for i in columns.all) or any(
        i and len(columns.cells[i][0]) >= 10 for i in stamps
    )
    if dated or others or columns.counts_rows(0) or not _is_time_of_day(columns, 0, source, date):
        return False
    return _runs_one_way(cells)


def _runs_one_way(cells: Sequence[str]) -> bool:
    steps = np.diff(_numbers(cells))
    return bool(steps.any() and max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.9)


def _is_time_of_day(columns: Sample, i: int, source: Source, date: str | None) -> bool:
    """Whether the column holds numbers that need a date to be stamps."""
    if source.time_format or columns.kind(i) != "number" or not columns.mostly(i, _COUNT.fullmatch):
        return False
    numbers = _numbers(columns.cells[i])
    middle = np.median(numbers)
    if source.epoch_unit:
        return bool(middle * UNITS[source.epoch_unit] <= DAY)
    if 20_000 < middle < 80_000:
        # Serial numbers have fractions, rise by a few minutes at most, and are not in the future.
        day = date and parse_date(split_stamp(date)[0], source.date_order)
        steps = np.abs(np.diff(numbers))
        slow = not steps.any() or np.median(steps[steps > 0]) < 0.05
        return not (np.any(numbers % 1) and slow and middle < (day or np.inf) + EXCEL_1970 + 366)
    return bool(middle < DAY and not parse_stamps(pa.array(numbers), Spelling()).valid.any())


def _numbers(cells: Sequence[str]) -> NDArray[np.float64]:
    return np.array([float(cell.replace(",", ".")) for cell in cells if _COUNT.fullmatch(cell)])


def _rank(columns: Sample, i: int) -> int:
    if (known := columns.rank(i, "time")) is not None:
        return known
    return _UNNAMED - bool(re.search(_TIMELY, plain(columns.names[i])))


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
