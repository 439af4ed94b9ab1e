"""What a cell of a sample looks like."""

import re
from functools import lru_cache
from typing import Literal

from mqdist.ingestion.parse.dates import is_date
from mqdist.ingestion.parse.fractions import is_fraction
from mqdist.ingestion.parse.numbers import MISSING, is_number
from mqdist.ingestion.parse.stamps import split_stamp

Kind = Literal["empty", "number", "stamp", "date", "clock", "text"]
_PLAIN_NUMBER = re.compile(r"\d+([.,]\d*)?")
# Epochs, compact dates and stamps, and Excel's serial numbers.
_NUMERIC_TIME = re.compile(
    r"(\d{9,10}|\d{12,19})([.,]\d+)?|\d[.,]\d+[eE]\+?(09|1\d)|[2-7]\d{4}([.,]\d+)?"
)


@lru_cache(maxsize=1 << 14)
def kind_of(cell: str) -> Kind:
    if cell.lower() in MISSING:
        return "empty"
    if _PLAIN_NUMBER.fullmatch(cell) or is_fraction(cell):
        return "number"
    date, clock = split_stamp(cell)
    if clock:
        return (
            "clock" if not date or date.startswith("1899") else "stamp" if is_date(date) else "text"
        )
    return "date" if is_date(cell) else "number" if is_number(cell) else "text"


def could_be_time(cell: str) -> bool:
    kind = kind_of(cell)
    if kind == "number":
        return bool(_NUMERIC_TIME.fullmatch(cell)) or is_date(cell)
    return kind in ("stamp", "date")
