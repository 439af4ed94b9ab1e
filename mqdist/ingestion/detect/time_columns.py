"""Which columns hold the time, and how it is spelt."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from zoneinfo import available_timezones

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mqdist.ingestion.detect.cell_kinds import could_be_time
from mqdist.ingestion.detect.names import NAMES, plain, price_name
from mqdist.ingestion.detect.sample import Sample
from mqdist.ingestion.formats.table import NoTableError, Table
from mqdist.ingestion.parse.dates import is_date, possible_orders
from mqdist.ingestion.parse.numbers import to_floats
from mqdist.ingestion.parse.stamps import (
    UNITS,
    Spelling,
    date_texts,
    parse_stamps,
    split_stamp,
    stamps_in,
)
from mqdist.schema.errors import InputError
from mqdist.schema.rows import DAY, MINUTE, SECOND
from mqdist.schema.source import Source

_UNNAMED = len(NAMES["time"]) + 1
_NUMERIC_CLOCK = re.compile(r"\d{1,9}|\d\d?[.,]\d+")
# What a spreadsheet leaves of an epoch: 1.70991E+12.
_ROUNDED = re.compile(r"\d([.,]\d{1,6})?E\+\d+", re.IGNORECASE)


class AmbiguousDatesError(InputError):
    orders: Sequence[str]
    source: Source


def time_columns(
    columns: Sample, source: Source, date: str | None
) -> tuple[tuple[int, ...], str | None]:
    """One column of stamps or those of the date and the time, and `date` if the rows need it."""
    given = source.columns
    if given.timestamp is not None:
        stamp = columns.find(given.timestamp)
        return (stamp,), date if columns.kind(stamp) == "clock" else None
    if given.date is not None and given.time is not None:
        return (columns.find(given.date), columns.find(given.time)), None
    if date and not any(columns.names) and _are_milliseconds(columns.cells[0]):
        return (0,), date
    stamps, dates, clocks = _candidates(columns, source)
    options = [(i,) for i in stamps] + [(d, c) for d in dates[:1] for c in clocks[:1]]
    # 100100 passes for a date, but is more likely a time where the path gives the date.
    if date and not options and all(len(columns.cells[i][0]) <= 6 for i in dates):
        named = (i for i in columns.all if _rank(columns, i) < _UNNAMED)
        if clocks := clocks or [i for i in named if columns.mostly(i, _NUMERIC_CLOCK.fullmatch)]:
            return (clocks[0],), date
    if not options:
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

    return min(options, key=doubts), None


def _are_milliseconds(cells: Sequence[str]) -> bool:
    """Whole seconds since midnight, in milliseconds."""
    return len(set(cells)) > 1 and all(re.fullmatch(r"0|\d{1,5}000", cell) for cell in cells)


def _rank(columns: Sample, i: int) -> int:
    if (known := columns.rank(i, "time")) is not None:
        return known
    return _UNNAMED - bool(re.search("time|date", plain(columns.names[i])))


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
            if not dates and (named or len(cells[0]) > 5) and columns.mostly(i, is_date):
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


def spelling_of(
    table: Table, stamp: Sequence[int], source: Source, decimal: str, date: str | None
) -> Spelling:
    spelling = Spelling(
        source.date_order, source.time_format, source.epoch_unit, decimal=decimal, date=date
    )
    if source.time_format:
        return spelling
    if (date or len(stamp) == 2) and Sample(table).kind(stamp[-1]) == "number":
        spelling = _numeric_clock(table, stamp[-1], spelling)
    if date or source.date_order:
        return spelling
    return replace(spelling, date_order=_date_order(table, stamp[0], source))


def sample_times(table: Table, stamp: Sequence[int], spelling: Spelling) -> NDArray[np.int64]:
    stamps = stamps_in([pa.array(table.sample[i]) for i in stamp], spelling)
    return stamps.time[stamps.valid]


def zone_named(cell: str) -> str | None:
    """The zone of a stamp such as "20240308 09:30:00 US/Eastern"."""
    named = re.search(r"[A-Z][A-Za-z]+/[\w/]+", cell)
    return named[0] if named and named[0] in available_timezones() else None


def _numeric_clock(table: Table, i: int, spelling: Spelling) -> Spelling:
    """Whether 930 means 09:30 or 00:09:30 shows only in the day's later times."""
    if "msofday" in plain(table.header.names[i]):
        return replace(spelling, clock_unit=UNITS["ms"])
    batch = next(table.batches({i: "text"}, spelling.decimal, None))
    numbers = to_floats(batch.columns[i], spelling.decimal)
    numbers = numbers[numbers >= 0]
    largest = np.quantile(numbers, 0.99, method="higher")
    if largest <= 1 and np.any(numbers % 1):
        return replace(spelling, clock_unit=DAY)
    digits = max(len(text) for text in (str(int(largest)), *table.sample[i]) if text.isdigit())
    digits = 4 if digits <= 4 else 6 if digits <= 6 else 9
    # Minutes or seconds of 60 and more show a count from midnight.
    clocks = numbers // (1000 if digits == 9 else 1)
    if largest > 60 and np.mean((clocks % 100 >= 60) | (clocks // 100 % 100 >= 60)) > 0.1:
        units = (MINUTE, SECOND, UNITS["ms"])
        return replace(spelling, clock_unit=next((u for u in units if largest * u <= DAY), 1))
    return replace(spelling, clock_digits=digits)


def _dates(table: Table, i: int) -> Iterator[set[str]]:
    """The column's dates, from the cheapest look at them to the whole file."""
    yield {split_stamp(cell)[0] for cell in set(table.sample[i])}
    for batch in table.batches({i: "text"}, ".", None):
        yield date_texts(batch.columns[i][::97])
        yield date_texts(batch.columns[i])


def _date_order(table: Table, i: int, source: Source) -> str | None:
    """Read on until a date settles the order. None if the dates need none."""
    seen: set[str] = set()
    for dates in _dates(table, i):
        seen |= dates
        orders, example = possible_orders(seen)
        if len(orders) < 2:
            break
    if example:
        choices = " or ".join(f'date_order = "{order}"' for order in orders)
        error = AmbiguousDatesError(
            f"dates such as {example!r} are ambiguous. Add {choices} to [[source]]."
        )
        error.orders, error.source = orders, source
        raise error
    return orders[0] if orders else None
