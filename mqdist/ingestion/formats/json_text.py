"""JSON and JSON Lines, as exchanges' APIs return them."""

import io
import json
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import pyarrow as pa

from mqdist.ingestion.detect.cell_kinds import kind_of
from mqdist.ingestion.detect.names import plain
from mqdist.ingestion.formats import limits
from mqdist.ingestion.formats.columnar import columnar_table
from mqdist.ingestion.formats.delimited import Opener
from mqdist.ingestion.formats.dialect import encoding_of
from mqdist.ingestion.formats.json_shapes import SYMBOL_KEYS, BarFinder, Record
from mqdist.ingestion.formats.table import NoTableError, Table
from mqdist.schema.errors import InputError

_START = re.compile(r'[\s\ufeff]*(\{\s*["}]|\[\s*([\[{\]]|("[^"]*"|[-\d.e+]+)\s*,))')
_BETWEEN = re.compile(r"[\s,]*")
# Numbers stay text, so that prices keep their digits and symbols their form.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=lambda _: None)
_COMPLAINT = re.compile(r'(?i)"(err\w*|\w*msg|message)" ?: ?[\[{]? ?"(?!ok"|success"|")')
# The columns are those of the first records.
_EXAMINED_RECORDS = 4096
# The key of a line that is no JSON. Its text fills every column, and so is reported as junk.
_BROKEN = -1


def is_json(head: bytes) -> bool:
    start = head[:400]
    bracket = b"{" in start or b"[" in start
    return bracket and bool(_START.match(start.decode(encoding_of(start), "replace")))


def json_table(opener: Opener, encoding: str) -> Table | None:
    def records(strict: bool) -> Iterator[Record]:
        finder = BarFinder(strict)
        for value, broken in _documents(opener, encoding):
            if broken:
                yield {_BROKEN: broken}
            yield from finder.records(value)

    for strict in (True, False):
        first = list(islice(records(strict), _EXAMINED_RECORDS))
        if keys := list(dict.fromkeys(key for row in first for key in row if key != _BROKEN)):
            break
    else:
        _refuse_unless_empty(opener, encoding)
        return None

    def read(positions: Sequence[int], rows: int) -> Iterator[Sequence[pa.Array]]:
        whole = len(first) < _EXAMINED_RECORDS
        remaining = iter(first) if whole or rows <= _EXAMINED_RECORDS else records(strict)
        return _batches(remaining, [keys[i] for i in positions], min(rows, 1 << 16))

    return columnar_table([_name(key, first) for key in keys], read, "JSON")


def _batches(
    records: Iterator[Record], keys: Sequence[str | int], rows: int
) -> Iterator[Sequence[pa.Array]]:
    while batch := list(islice(records, rows)):
        columns = ((row.get(key) or row.get(_BROKEN) for row in batch) for key in keys)
        yield [
            pa.array([v if isinstance(v, str) else None for v in c], pa.string()) for c in columns
        ]


def _name(key: str | int, records: Sequence[Record]) -> str:
    """Streams call the symbol s, S or T, but use those letters for sides and times too."""
    if isinstance(key, int):
        return ""
    if key in ("s", "S", "T"):
        cell = next((row[key] for row in records if isinstance(row.get(key), str)), "")
        if kind_of(cell) in ("text", "empty") and cell.isupper() and cell not in ("BUY", "SELL"):
            return "symbol"
    return "ticker" if plain(key) in SYMBOL_KEYS - {"symbol", "pair", "instrument"} else key


def _refuse_unless_empty(opener: Opener, encoding: str) -> None:
    """An empty list is the answer for a day without trading."""
    with opener() as stream:
        start = " ".join(stream.read(800).decode(encoding, "replace").lstrip("\ufeff").split())
    empty = re.search(r'\[ ?\]|"resultsCount" ?: ?0|"no_data"', start) and len(start) < 400
    if not empty or _COMPLAINT.search(start):
        raise NoTableError(
            f"this JSON holds no list of bars or trades; it begins {start[:160]!r}. If that is an "
            "error from the server, download it again. Otherwise leave it out of the pattern."
        )


def _documents(opener: Opener, encoding: str) -> Iterator[tuple[Any, str]]:
    """The value of each line or else its text; or the file's values, if they span lines."""
    with opener() as raw:
        stream = io.TextIOWrapper(raw, encoding, "replace")
        lines = (line.lstrip("\ufeff") for line in iter(lambda: _bounded(stream.readline), ""))
        filled = (line for line in lines if line.strip())
        first = next(filled, "")
        try:
            value = _DECODER.decode(first)
        except json.JSONDecodeError:
            yield from ((value, "") for value in _values(first + _bounded(stream.read)))
            return
        yield value, ""
        for line in filled:
            try:
                yield _DECODER.decode(line), ""
            except json.JSONDecodeError:
                yield None, line.strip()[:80]


def _bounded(read: Callable[[int], str]) -> str:
    if len(text := read(limits.JSON_BYTES)) == limits.JSON_BYTES:
        raise InputError(
            f"it is one JSON document of over {limits.JSON_BYTES >> 20} MiB. "
            "Split it, or save it as JSON Lines."
        )
    return text


def _values(text: str) -> Iterator[Any]:
    position = 0
    while (gap := _BETWEEN.match(text, position)) and gap.end() < len(text):
        try:
            value, position = _DECODER.raw_decode(text, gap.end())
        except json.JSONDecodeError as error:
            raise InputError(
                f"its JSON is broken or cut short at line {error.lineno}, column {error.colno} "
                f"({error.msg}). Download it again, or leave it out of the pattern."
            ) from None
        yield value
