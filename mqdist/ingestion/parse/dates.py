"""Dates as people write them. A file has few distinct ones, so each is parsed on its own."""

import re
from collections.abc import Collection
from datetime import date
from functools import lru_cache

from mqdist.schema.errors import InputError

ORDERS = ("dmy", "mdy", "ymd")
FIRST_YEAR, LAST_YEAR = 1900, 2199
EXCEL_1970 = 25569  # Excel counts days from the end of 1899

# How months begin in English, German, French, Spanish, Portuguese, Italian and Dutch.
_MONTHS = (
    "jan|ene|gen",
    "feb|f[eé]v",
    "m[aä]r|mrz|mrt",
    "a[pvb]r",
    "ma[yig]|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|ao[uû]|ago",
    "se[pt]",
    "o[cktu]t",
    "nov",
    "d[eéi][cz]",
)
_MONTH = re.compile("|".join(f"({month})" for month in _MONTHS))
_COMPACT = {"ymd": r"(\d{4}|\d\d)(\d\d)(\d\d)", "other": r"(\d\d?)(\d\d)(\d{4})|(\d\d)(\d\d)(\d\d)"}


def _day(fields: Collection[str], order: str) -> int | None:
    parts = dict(zip(order, fields, strict=True))
    if len(parts["y"]) not in (2, 4) or len(parts["m"]) > 2 or len(parts["d"]) > 2:
        return None
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 2000 if year < 70 else 1900
    try:
        days = (date(year, int(parts["m"]), int(parts["d"])) - date(1970, 1, 1)).days
    except ValueError:
        return None
    return days if FIRST_YEAR <= year <= LAST_YEAR else None


@lru_cache(maxsize=1 << 16)
def parse_date(text: str, order: str | None) -> int | None:
    """Days since 1970. Without an order, only dates that need none are understood."""
    text = text.removesuffix(".0")
    if len(text) > 40 or ":" in text:
        return None
    if text.isascii() and text.isdigit():
        return _compact(text, order)
    numbers = re.findall("[0-9]+", text)
    months = [m for word in re.findall(r"[^\W\d_]+", text.lower()) if (m := _MONTH.match(word))]
    if months and len(numbers) == 2:
        year_first = len(numbers[0]) == 4 or (order == "ymd" and len(numbers[1]) < 4)
        fields = (numbers[0], str(months[-1].lastindex), numbers[1])
        return _day(fields, "ymd" if year_first else "dmy")
    if len(numbers) != 3 or re.search(r"\d[,;|\t]\d", text):
        return None
    if len(numbers[0]) == 4:
        return _day(numbers, "ymd")
    return _day(numbers, order) if order else None


def _compact(digits: str, order: str | None) -> int | None:
    if len(digits) == 5:
        return int(digits) - EXCEL_1970 if 20_000 < int(digits) < 80_000 else None
    for trial in ("ymd" if len(digits) == 8 else None, order):
        match = trial and re.fullmatch(_COMPACT["ymd" if trial == "ymd" else "other"], digits)
        if trial and match and (day := _day([*filter(None, match.groups())], trial)) is not None:
            return day
    return None


def is_date(text: str) -> bool:
    return any(parse_date(text, order) is not None for order in (None, *ORDERS))


def possible_orders(texts: Collection[str]) -> tuple[list[str], str]:
    """The orders that read most of these dates, and a date on which they disagree, if any."""
    open_to_doubt = sorted(text for text in texts if parse_date(text, None) is None)
    read = {o: sum(parse_date(text, o) is not None for text in open_to_doubt) for o in ORDERS}
    orders = [order for order in ORDERS if read[order] == max(read.values()) > 0]
    disputed = (t for t in open_to_doubt if len({parse_date(t, order) for order in orders}) > 1)
    return orders, next(disputed, "")


def checked_date(text: str, order: str | None) -> int | None:
    """As `parse_date`, but a date in another order is an error: its neighbours would be misread."""
    day = parse_date(text, order)
    if day is None and order and not text.isdigit():
        for other in ("dmy", "mdy"):
            if parse_date(text, other) is not None:
                raise InputError(
                    f'the date {text!r} is not in the order "{order}". '
                    f'Set date_order = "{other}" in [[source]], or correct the file.'
                )
    return day
