"""Whether a column of numbers holds times of day, such as milliseconds since midnight."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mqdist.ingestion.detect.sample import Sample
from mqdist.ingestion.parse.dates import EXCEL_1970, parse_date
from mqdist.ingestion.parse.stamps import UNITS, Spelling, parse_stamps, split_stamp
from mqdist.schema.rows import DAY
from mqdist.schema.source import Source

_COUNT = re.compile(r"[0-9]{1,15}([.,][0-9]+)?")


def leads_with_time(columns: Sample, stamps: Sequence[int], source: Source, date: str) -> bool:
    """Whether the first of unnamed columns is a time of day, and no date or serial number."""
    cells = columns.cells[0]
    if all(re.fullmatch(r"0|\d{1,5}000", cell) for cell in cells) and len(set(cells)) > 1:
        return True
    dated = len(set(cells)) < 3 or columns.mostly(0, lambda c: len(c) == 8 and parse_date(c, None))
    others = any(columns.kind(i) in ("stamp", "date", "clock") for i in columns.all) or any(
        i and len(columns.cells[i][0]) >= 10 for i in stamps
    )
    if dated or others or columns.counts_rows(0) or not is_time_of_day(columns, 0, source, date):
        return False
    return runs_one_way(cells)


def runs_one_way(cells: Sequence[str]) -> bool:
    steps = np.diff(_numbers(cells))
    return bool(steps.any() and max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.9)


def is_time_of_day(columns: Sample, i: int, source: Source, date: str | None) -> bool:
    """Whether the column holds numbers that need a date to be stamps."""
    if source.time_format or columns.kind(i) != "number" or not columns.mostly(i, _COUNT.fullmatch):
        return False
    numbers = _numbers(columns.cells[i])
    middle = np.median(numbers)
    if source.epoch_unit:
        return bool(middle * UNITS[source.epoch_unit] <= DAY)
    if 20_000 < middle < 80_000:
        # Serial numbers have fractions, and lie near the file's date or on the minutes before it.
        day = date and parse_date(split_stamp(date)[0], source.date_order)
        steps, age = np.abs(np.diff(numbers)), (day or np.inf) + EXCEL_1970 - middle
        slow = not steps.any() or np.median(steps[steps > 0]) < 0.05
        on_minutes = np.mean(np.abs((numbers * 86400 + 30) % 60 - 30) < 1.5) > 0.9
        return not (
            np.any(numbers % 1) and slow and age > -366 and (on_minutes or not 31 < age < np.inf)
        )
    return bool(middle < DAY and not parse_stamps(pa.array(numbers), Spelling()).valid.any())


def _numbers(cells: Sequence[str]) -> NDArray[np.float64]:
    return np.array([float(cell.replace(",", ".")) for cell in cells if _COUNT.fullmatch(cell)])
