"""How a table spells its stamps: the order of dates, and what numbers count."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from zoneinfo import available_timezones

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mqdist.ingestion.detect.sample import Sample
from mqdist.ingestion.formats.table import Table
from mqdist.ingestion.parse.dates import parse_date, possible_orders
from mqdist.ingestion.parse.numbers import to_floats
from mqdist.ingestion.parse.stamps import UNITS, Spelling, date_texts, split_stamp, stamps_in
from mqdist.schema.errors import InputError
from mqdist.schema.rows import DAY, MINUTE, SECOND
from mqdist.schema.source import Source

# Such as ms_of_day and seconds_since_midnight.
_COUNTED = re.compile(
    r"(?:time)?(?:(ms|milli)|(us|micro)|(ns|nano)|(s)|(min))(?:s?ec(?:ond)?|ute)?s?"
    r"(?:(?:of|in)(?:the)?day|(?:since|from|after|past)midnight)"
)
_COUNTED_UNITS = (UNITS["ms"], UNITS["us"], 1, SECOND, MINUTE)


class AmbiguousDatesError(InputError):
    orders: Sequence[str]
    source: Source


def spelling_of(
    table: Table, stamp: Sequence[int], source: Source, decimal: str, date: str | None
) -> Spelling:
    spelling = Spelling(
        source.date_order,
        source.time_format,
        source.epoch_unit,
        decimal=decimal,
        date=date,
        daily=source.daily,
        local=source.force_timezone or (source.daily and source.timezone is None),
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


def sample_days(table: Table, stamp: Sequence[int], spelling: Spelling) -> list[np.datetime64]:
    """The days that the sample touches, in order."""
    cells = table.sample[stamp[0]]
    written = [spelling.date or split_stamp(cell)[0] for cell in (cells[0], cells[-1])]
    days = [None if spelling.time_format else parse_date(d, spelling.date_order) for d in written]
    if None in days:  # slower, but it reads every spelling
        days = (sample_times(table, stamp, spelling) // DAY).tolist()
    return list(np.unique(np.array(days, "datetime64[D]")))


def zone_named(cell: str) -> str | None:
    """The zone of a stamp such as "20240308 09:30:00 US/Eastern"."""
    named = re.search(r"[A-Z][A-Za-z]+/[\w/]+", cell)
    return named[0] if named and named[0] in available_timezones() else None


def _numeric_clock(table: Table, i: int, spelling: Spelling) -> Spelling:
    """Whether 930 means 09:30 or 00:09:30 shows only in the day's later times."""
    if spelling.epoch_unit:
        return replace(spelling, clock_unit=UNITS[spelling.epoch_unit])
    if named := _COUNTED.search(re.sub("[^a-z]", "", table.header.names[i].lower())):
        return replace(spelling, clock_unit=_COUNTED_UNITS[(named.lastindex or 1) - 1])
    batch = next(table.batches({i: "text"}, spelling.decimal, None))
    numbers = to_floats(batch.columns[i], spelling.decimal)
    numbers = numbers[numbers >= 0]
    largest = np.quantile(numbers, 0.99, method="higher")
    if largest <= 1 and np.any(numbers % 1):
        return replace(spelling, clock_unit=DAY)
    digits = max(len(text) for text in (str(int(largest)), *table.sample[i]) if text.isdigit())
    digits = next((length for length in (4, 6, 9, 12) if digits <= length), 15)
    # Minutes or seconds of 60 and more show a count from midnight.
    clocks = numbers // 10 ** max(digits - 6, 0)
    beyond = (clocks % 100 >= 60) | (clocks // 100 % 100 >= 60)
    if largest > 60 and np.mean(beyond | (clocks > (2400 if digits == 4 else 240000))) > 0.1:
        units = (MINUTE, SECOND, UNITS["ms"], UNITS["us"])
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
