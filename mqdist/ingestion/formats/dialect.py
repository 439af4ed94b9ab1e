"""How a text file is written, from its first lines: encoding, separator, title and header."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from mqdist.ingestion.detect.cell_kinds import could_be_time, kind_of
from mqdist.ingestion.detect.names import (
    NAMES,
    continues_header,
    header_of,
    main_row,
    plain,
    price_name,
    recognised,
)
from mqdist.ingestion.formats import limits
from mqdist.ingestion.formats.table import SAMPLE_ROWS, Header, NoTableError
from mqdist.ingestion.parse.text import PADDING, unwrapped
from mqdist.schema.source import Source

SEPARATORS = (",", ";", "\t", "|")
_MIXED = re.compile(r"\d[;|\t]|[;|\t]\d")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Each is recognised by a header that names a price in its script.
_CODE_PAGES = ("gb18030", "cp932", "cp949", "cp1251")
# The first bar must lie within this many lines, after those that `skip_rows` skips.
_SEARCHED_LINES = 400
_FILLER = PADDING + ",;"
Row = list[str]


@dataclass(frozen=True)
class Dialect:
    separator: str
    wrapped: bool  # each whole line is in quotes
    skipped: int  # lines of title and header
    header: Header
    sample: Sequence[Row]

    @property
    def width(self) -> int:
        return len(self.header.names)


def encoding_of(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for encoding, zeros in (("utf-16-le", head[1:400:2]), ("utf-16-be", head[:400:2])):
        if zeros.count(0) > 0.7 * len(zeros):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return next((page for page in _CODE_PAGES if _names_prices(head, page)), "cp1252")
    return "utf-8"


def _names_prices(head: bytes, encoding: str) -> bool:
    words = re.findall(r"[^\W\x00-\x7f]+", head[:2000].decode(encoding, "replace"))
    return any(map(price_name, words))


def tidied(text: str) -> str:
    """With the typographic spaces and dashes of word processors made plain."""
    for fancy, simple in zip("\u00a0\u202f\u2009\u2212\u2013", "   --", strict=True):
        text = text.replace(fancy, simple)
    return text.replace("\ufeff", "").replace("\u200b", "")


def cells_of(line: str, separator: str, wrapped: bool = False) -> Row:
    if wrapped and line.startswith('"'):
        line = line.rstrip(",;").removeprefix('"').removesuffix('"').replace('""', '"')
    if separator == " ":
        line = " ".join(line.split())
    if line and '"' not in line and "=" not in line:
        return [cell.strip(PADDING) for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line], delimiter=separator), [])
    except csv.Error:
        return [line]
    return list(map(unwrapped, cells))


def _holds_bar(row: Row) -> bool:
    for i, cell in enumerate(row[:50]):
        if could_be_time(cell):
            return "number" in map(kind_of, row[i + 1 : 50] + row[:i])
    return False


def _holds_number(row: Row) -> bool:
    return len(row) > 1 and any(kind_of(cell) == "number" for cell in row[:50])


def dialect_of(lines: Sequence[str], source: Source) -> Dialect | None:
    """None if the lines hold nothing, or only a header."""
    lines = lines[source.skip_rows : source.skip_rows + _SEARCHED_LINES]
    filled = [line for line in lines if line[:1].isdigit() or line.strip(_FILLER)]
    if not filled:
        return None
    separator, wrapped = _separator(filled, source)
    rows: list[Row] = []
    bars: list[int] = []
    for line in lines:
        rows.append(cells_of(line, separator, wrapped))
        limits.check_columns(len(rows[-1]))
        if _holds_bar(rows[-1]):
            bars.append(len(rows) - 1)
        if len(bars) == SAMPLE_ROWS:
            break
    # Rows may lack a date or have an unusual stamp, while a few of their prices pass for dates.
    if len(bars) < len(rows) / 2:
        widths = {len(rows[i]) for i in bars}
        numeric = [
            i for i, r in enumerate(rows) if (len(r) in widths or not bars) and _holds_number(r)
        ]
        bars = numeric[:SAMPLE_ROWS] if len(numeric) > max(2 * len(bars), 10 * bool(bars)) else bars
    if not bars:
        if len(filled) <= 3 and any(
            recognised(cells_of(line, s)) > 1 for line in filled for s in SEPARATORS
        ):
            return None
        raise NoTableError(
            f"no line with a time stamp and a price was found; it begins {filled[0][:60]!r}. "
            "Leave the file out of the pattern, or set separator, encoding or skip_rows."
        )
    if len(bars) > 1 and _names_tickers(rows, *bars[:2]):
        del bars[0]
    width = Counter(len(rows[i]) for i in bars).most_common(1)[0][0]
    first, stop = _header_lines(rows, bars, width, source.header_rows)
    sample = [rows[i] for i in bars if i >= stop and len(rows[i]) == width] or [rows[bars[-1]]]
    header = _fitted(header_of(rows[first:stop]), sample[0])
    return Dialect(separator, wrapped, source.skip_rows + stop, header, sample)


def _names_tickers(rows: Sequence[Row], first: int, second: int) -> bool:
    """Whether what passed for the first bar is a header of tickers, such as 600519 and 20001."""
    if any(len(row) == len(rows[first]) and any(row) for row in rows[:first]):
        return False
    label, stamp = rows[first][0], rows[second][0]
    return could_be_time(stamp) and (not label or plain(label) in NAMES["time"])


def _separator(lines: Sequence[str], source: Source) -> tuple[str, bool]:
    """The separator that leaves most lines holding a bar, and whether lines are wrapped."""
    lines = [line[:2000] for line in (*lines[:: len(lines) // 8 + 1], lines[-1])]

    def score(option: tuple[str, bool]) -> tuple[bool, int]:
        rows = [cells_of(line, *option) for line in lines]
        bars = [row for row in rows if _holds_bar(row)]
        # A wrong separator leaves the right one inside the cells.
        mixed = sum(bool(_MIXED.search(cell)) for row in bars for cell in row)
        return len(bars) > len(lines) // 2, len(bars) + sum(map(_holds_number, rows)) - mixed

    wrappings = (False, True) if any(line.startswith('"') for line in lines[-2:]) else (False,)
    separators = [source.separator] if source.separator else SEPARATORS
    options = [(s, w) for w in wrappings for s in separators if any(s in line for line in lines)]
    scores = {option: score(option) for option in options or [(separators[0], False)]}
    # Stamps hold spaces, so those separate only where nothing else does.
    if not source.separator and not max(scores.values())[0]:
        scores[" ", False] = score((" ", False))
    return max(scores, key=scores.__getitem__)


def _header_lines(
    rows: list[Row], bars: list[int], width: int, given: int | None
) -> tuple[int, int]:
    if given is not None:
        return 0, given
    # A title can look like a bar, so a header may follow the first few of those.
    others = [
        i for i in range(bars[min(2, len(bars) - 1)]) if i not in bars and recognised(rows[i]) > 1
    ]
    if others:
        first = others[main_row([rows[i] for i in others])]
        stop, main = first + 1, rows[first]
        if first and continues_header(rows[first - 1], main):
            first -= 1
        while stop not in bars and stop < len(rows) and continues_header(rows[stop], main):
            stop += 1
        return first, stop
    start = next(i for i in bars if len(rows[i]) == width)
    above = [i for i in range(start) if any(rows[i]) and not any(map(could_be_time, rows[i][:1]))]
    if above and sum(map(bool, rows[above[-1]])) >= max(1, width - 1):
        return above[-1], above[-1] + 1
    return (above[-1] + 1,) * 2 if above else (0, 0)


def _fitted(header: Header, row: Row) -> Header:
    """The header with one name for each cell, blank where it leaves columns unnamed."""
    names, owners, missing = list(header.names), list(header.owners), len(row) - len(header.names)

    def misfits(position: int) -> tuple[int, int]:
        padded = [*names[:position], *[""] * missing, *names[position:]]
        # A time such as 093000 is a number, but not of the prices' size.
        sizes = {
            len(re.split("[.,]", cell)[0])
            for name, cell in zip(padded, row, strict=True)
            if price_name(name)
        }
        return sum(map(_misfit, padded, row)), max(1, max(sizes, default=0) - min(sizes, default=0))

    if missing > 0:
        position = min([len(names), *range(min(len(names), 4))], key=misfits)
        names[position:position] = owners[position:position] = [""] * missing
    return Header(names[: len(row)], owners[: len(row)])


def _misfit(name: str, cell: str) -> bool:
    if price_name(name):
        return kind_of(cell) != "number"
    return plain(name) in NAMES["time"] and not could_be_time(cell) and kind_of(cell) != "clock"
