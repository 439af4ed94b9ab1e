"""Time stamps in any spelling, as nanoseconds since 1970."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mqdist.ingestion.parse.dates import EXCEL_1970, FIRST_YEAR, LAST_YEAR, checked_date
from mqdist.ingestion.parse.numbers import to_floats
from mqdist.ingestion.parse.text import as_text
from mqdist.schema.rows import DAY, MINUTE, SECOND

UNITS = {"s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}
_EARLIEST, _LATEST = (np.datetime64(str(y), "ns").astype(int) for y in (FIRST_YEAR, LAST_YEAR + 1))

# These patterns serve both Python's `re`, on samples, and Arrow's RE2, on whole columns.
_AFTER_CLOCK = (
    r"\s*(?:(?P<half>[AaPp])\.? ?[Mm]\.?)?\s*(?P<utc>Z|UTC|GMT)?\s*"
    r"(?:(?P<sign>[-+])(?P<oh>\d\d?):?(?P<om>\d\d)?)?(?:\s*[\[(]?[A-Za-z][A-Za-z_/ ]*[\])]?)?"
)
CLOCK = (
    r"^(?P<h>\d\d?)[:.h]?(?P<m>\d\d)(?:[:.]?(?P<s>\d\d)(?:[.,: ]?(?P<f>\d{1,9})\d*)?)?"
    rf"{_AFTER_CLOCK}$"
)
_SUFFIX = re.sub(r"\?P<\w+>", "?:", _AFTER_CLOCK)
# A time with colons, anywhere in the date; or a time without, after it.
_WITH_COLONS = (
    r"^(?:(?P<date>.*?)(?:[\s,TD_@-]+|\sat\s))?"
    rf"(?P<clock>\d\d?:\d\d(?::\d\d(?:[.,:]\d+)?)?{_SUFFIX})(?:[\s,]+(?P<rest>\d.*))?$"
)
_WITHOUT_COLONS = (
    r"^(?P<date>\d{8}|\d\d[A-Za-z]{3}\d+|\d{1,4}[-/.]\w+[-/.]\d{1,4})[\sT_:-]+"
    rf"(?P<clock>\d\d?[.h:]?\d\d(?:[.:]?\d\d(?:[. ]?\d+)?)?{_SUFFIX})(?P<rest>)$"
)
_ISO = re.compile(r"(\d{4}-\d\d-\d\d)[ T](\d\d:\d\d(?::\d\d(?:\.\d+)?)?Z?)")
# The days that begin a timespan: 0D10:00:00, 0 days 10:00:00, or 0.10:00:00 as .NET has it.
_SPAN = r"^(?P<days>\d)(?:D| days?,? \+?|\.)(?P<clock>\d\d?:\d\d)"
_SPLITTERS = (_WITH_COLONS, _WITHOUT_COLONS)


class Stamps(NamedTuple):
    time: NDArray[np.int64]  # UTC where `aware`, otherwise as on the wall
    aware: NDArray[np.bool_]
    valid: NDArray[np.bool_]


@dataclass(frozen=True)
class Spelling:
    """What a single stamp cannot tell about how it is written."""

    date_order: str | None = None
    time_format: str | None = None
    epoch_unit: str | None = None
    clock_digits: int = 0  # of a time written as 930 or 93000
    clock_unit: int = 0  # in nanoseconds, of a time that counts from midnight
    decimal: str = "."
    date: str | None = None  # of all rows, if they give only a time of day
    daily: bool = False  # whether a date alone is a stamp, even one such as 20240308
    local: bool = False  # whether epochs and offsets are to be taken for the wall clock


@lru_cache(maxsize=1 << 12)
def split_stamp(cell: str) -> tuple[str, str]:
    """A cell's date and its time of day. Either may be empty."""
    if iso := _ISO.fullmatch(cell):
        return iso[1], iso[2]
    if span := re.match(_SPAN, cell):
        return "", cell[span.start("clock") :]
    for pattern in _SPLITTERS if len(cell) < 80 else ():
        if match := re.match(pattern, cell):
            return " ".join(filter(None, match.group("date", "rest"))), match["clock"]
    return cell, ""


def stamps_in(columns: Sequence[pa.Array], spelling: Spelling) -> Stamps:
    """From one column, or from the date's and the time's."""
    if spelling.date is not None:
        columns = [pa.repeat(spelling.date, len(columns[0])), *columns]
    if len(columns) == 1:
        stamps = parse_stamps(columns[0], spelling)
        if spelling.daily and not spelling.time_format and not stamps.valid.any():
            stamps = parse_date_and_time(columns[0], pa.repeat("00:00", len(columns[0])), spelling)
    else:
        stamps = parse_date_and_time(columns[0], columns[1], spelling)
    return stamps._replace(aware=np.zeros_like(stamps.aware)) if spelling.local else stamps


def parse_stamps(column: pa.Array, spelling: Spelling) -> Stamps:
    """A column that holds both the date and the time."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_timestamp(column.type):
        return _from_timestamps(pc.local_timestamp(column) if spelling.local else column)
    if pattern := spelling.time_format:
        text = as_text(column)
        if spelling.local and pattern.endswith("%z"):
            text = pc.replace_substring_regex(text, r"\s*(Z|[-+]\d\d:?(\d\d)?)$", "")
            pattern = pattern.removesuffix("%z").rstrip()
        return _from_timestamps(pc.strptime(text, pattern, "s", error_is_null=True))
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return _from_numbers(_filled(column, 0), spelling)
    column = column.cast(pa.string())
    zoned = [] if spelling.local else [pa.timestamp("ns", "UTC")]
    for kind in (pa.timestamp("ns"), *zoned, pa.int64()):
        with suppress(pa.ArrowInvalid):
            column[:8].cast(kind)  # a failing cast is slow, so try a few first
            return parse_stamps(column.cast(kind), spelling)
    return _from_text(as_text(column), spelling)


def parse_date_and_time(dates: pa.Array, clocks: pa.Array, spelling: Spelling) -> Stamps:
    if spelling.time_format:
        joined = pc.binary_join_element_wise(as_text(dates), as_text(clocks), " ")
        return parse_stamps(joined, spelling)
    texts, which_date = distinct(dates)
    days = [checked_date(split_stamp(t)[0], spelling.date_order) for t in texts.to_pylist()]
    known = np.array([day is not None for day in days], bool)
    midnights = np.array([day or 0 for day in days], np.int64) * DAY
    if pa.types.is_duration(clocks.type):
        clocks = clocks.cast(pa.duration("ns")).cast(pa.int64()).cast(pa.time64("ns"))
    texts, which = distinct(clocks)
    time, aware, valid = _from_clocks(texts, spelling)
    return Stamps(
        midnights[which_date] + time[which], aware[which], known[which_date] & valid[which]
    )


def date_texts(column: pa.Array) -> set[str]:
    """The distinct dates in a column of dates or stamps, as written."""
    texts = distinct(column)[0]
    for pattern in _SPLITTERS:
        dates = _split(texts, pattern)[0]
        texts = pc.if_else(pc.equal(dates, ""), texts, dates)
    return set(texts.unique().to_pylist())


def distinct(
    column: pa.Array, written: Callable[[pa.Array], pa.Array] = as_text
) -> tuple[pa.Array, NDArray[np.intp]]:
    """A column's distinct values as text, and which of them each row holds."""
    if not pa.types.is_dictionary(column.type):
        column = column.dictionary_encode()
    texts = pa.concat_arrays([written(column.dictionary), pa.array([""])])
    return texts, _filled(column.indices.cast(pa.int64()), len(texts) - 1)


def _filled(column: pa.Array, missing: int) -> NDArray[Any]:
    return (column.fill_null(missing) if column.null_count else column).to_numpy()


def _from_timestamps(column: pa.Array) -> Stamps:
    unit = UNITS[column.type.unit]
    counts = _filled(column.view(pa.int64()), np.iinfo(np.int64).min)
    valid = (counts >= _EARLIEST // unit) & (counts < _LATEST // unit)
    return Stamps(counts * unit, np.full(len(counts), column.type.tz is not None), valid)


def _from_numbers(numbers: NDArray[Any], spelling: Spelling) -> Stamps:
    """Each number's size tells what it counts, so the unit may change within a file."""
    time, aware, valid = (np.zeros(len(numbers), kind) for kind in (np.int64, bool, bool))
    whole = numbers.dtype.kind != "f"
    numbers = numbers.astype(np.int64 if whole else np.float64, copy=False)
    for name, unit in UNITS.items():
        per_second = SECOND // unit
        if spelling.epoch_unit in (name, None):
            # Smaller numbers count from midnight, or without a stated unit are no epochs.
            least = (2 * 86400 if spelling.epoch_unit else 3e8) * per_second
            chosen = (numbers >= least) & (numbers < 5e9 * per_second)
            counts = numbers[chosen]
            time[chosen] = (
                counts * unit if whole else np.rint(counts * (unit / 1e3)).astype(int) * 1000
            )
            aware |= chosen
            valid |= chosen
    if spelling.epoch_unit is None:
        serial = (numbers > 20_000) & (numbers < 80_000)
        time[serial] = np.rint((numbers[serial] - EXCEL_1970) * 86400).astype(int) * SECOND
        valid |= serial
        for scale in (10**4, 10**6, 10**9):  # 202403080930, then with seconds, and milliseconds
            if (chosen := (numbers >= 1900e4 * scale) & (numbers < 2200e4 * scale)).any():
                dates, clocks = map(pa.array, np.divmod(numbers[chosen].astype(np.int64), scale))
                padded = Spelling(clock_digits=len(str(scale)) - 1)
                time[chosen], aware[chosen], valid[chosen] = parse_date_and_time(
                    dates, clocks, padded
                )
    return Stamps(time, aware, valid)


def _from_text(text: pa.Array, spelling: Spelling) -> Stamps:
    """Try each way of reading on the cells that the quicker ones could not read."""
    stamps = Stamps(*(np.zeros(len(text), kind) for kind in (np.int64, bool, bool)))
    pending = np.arange(len(text))
    plain = Spelling(spelling.date_order, local=spelling.local)
    for read in (
        lambda cells: parse_date_and_time(*_split_at_space(cells), plain),
        *(lambda cells, p=p: parse_date_and_time(*_split(cells, p), plain) for p in _SPLITTERS),
        lambda cells: _from_numbers(_integers(cells), spelling),
        lambda cells: _from_numbers(to_floats(cells, spelling.decimal), spelling),
        # Spreadsheets write midnight as the date alone.
        lambda cells: parse_date_and_time(cells, pa.repeat("00:00", len(cells)), plain),
    ):
        found = read(text)
        for into, values in zip(stamps, found, strict=True):
            into[pending] = values
        text, pending = text.filter(~found.valid), pending[~found.valid]
        if not len(pending):
            break
    return stamps


def _split_at_space(text: pa.Array) -> tuple[pa.Array, pa.Array]:
    parts = pc.split_pattern(text, " ", max_splits=1)
    first = parts.offsets.to_numpy()[:-1]
    alone = pc.list_value_length(parts).to_numpy() < 2
    return parts.values.take(pa.array(first, mask=alone)), parts.values.take(
        pa.array(first + 1, mask=alone)
    )


def _split(text: pa.Array, pattern: str) -> tuple[pa.Array, pa.Array]:
    date, clock, rest = pc.extract_regex(text, pattern).flatten()
    return as_text(pc.binary_join_element_wise(date, rest, " ")), clock


def _integers(text: pa.Array) -> NDArray[np.int64]:
    digits = pc.match_substring_regex(text, r"^[1-8]?[0-9]{1,18}$")
    return pc.if_else(digits, text, "0").cast(pa.int64()).to_numpy()


def _from_clocks(text: pa.Array, spelling: Spelling) -> Stamps:
    """Times of day as nanoseconds since midnight, less their offset from UTC if they give one."""
    if spelling.clock_unit:
        counts = to_floats(text, spelling.decimal) * spelling.clock_unit
        valid = (counts >= 0) & (counts <= DAY)
        step = SECOND if spelling.clock_unit == DAY else 1
        time = np.rint(np.where(valid, counts, 0) / step).astype(np.int64) * step
        return Stamps(time, np.zeros(len(text), bool), valid)
    if spelling.clock_digits:
        padded = pc.utf8_lpad(text, spelling.clock_digits, "0")
        text = pc.if_else(pc.utf8_is_digit(text), padded, text)
    # A spreadsheet may put a dummy date before the time.
    text = pc.replace_substring_regex(text, r"^\d+[-/.]\d+[-/.]\d+[ T]+(\d\d?:)", r"\1")
    days = pc.extract_regex(text, _SPAN).flatten()[0].cast(pa.int64()).fill_null(0).to_numpy()
    match = pc.extract_regex(pc.replace_substring_regex(text, _SPAN, r"\2"), CLOCK)
    parts = {
        f.name: part.fill_null("") for f, part in zip(match.type, match.flatten(), strict=True)
    }

    def number(name: str) -> NDArray[np.int64]:
        return pc.utf8_lpad(parts[name], 1, "0").cast(pa.int64()).to_numpy()

    def among(name: str, *values: str) -> NDArray[np.bool_]:
        return pc.is_in(parts[name], pa.array(values)).to_numpy(zero_copy_only=False)

    hour, minute, second = number("h"), number("m"), number("s")
    hour = np.where(among("half", "") | (hour > 12), hour, hour % 12 + 12 * among("half", "p", "P"))
    fraction = pc.utf8_rpad(parts["f"], 9, "0").cast(pa.int64()).to_numpy()
    time = (hour * 60 + minute) * MINUTE + second * SECOND + fraction
    valid = ~among("h", "") & (minute < 60) & (second < 61) & (time <= DAY)
    offset = (number("oh") * 60 + number("om")) * np.where(among("sign", "-"), -MINUTE, MINUTE)
    aware = ~(among("utc", "") & among("sign", ""))
    return Stamps(time + days * DAY - (0 if spelling.local else offset), aware, valid)
