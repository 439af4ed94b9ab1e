"""Cells as text, without what spreadsheets wrap them in."""

import re

import pyarrow as pa
import pyarrow.compute as pc

_MARGIN = " \0\t\r\u00a0\u200b\ufeff'\""
PADDING = _MARGIN + "="
# A spreadsheet keeps ="0700" as text. Any other equals sign belongs to a name, as in EUR=.
_FORMULA = r'^="+(.*?)"*$'


def as_text(column: pa.Array) -> pa.Array:
    return pc.utf8_trim(column.cast(pa.string()), PADDING).fill_null("")


def as_names(column: pa.Array) -> pa.Array:
    trimmed = pc.utf8_trim(column.cast(pa.string()), _MARGIN).fill_null("")
    return pc.replace_substring_regex(trimmed, _FORMULA, r"\1")


def unwrapped(cell: str) -> str:
    """One cell, which may be a name or a value."""
    cell = cell.strip(_MARGIN)
    if cell.startswith("=") and re.fullmatch(rf"{_FORMULA}|=[\d.,]*", cell):
        return cell.strip(PADDING)
    return cell
