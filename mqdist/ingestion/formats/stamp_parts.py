"""Stamps that are spread over columns for the year, month, day, hour and minute."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from mqdist.ingestion.formats.table import Batch, Table, Wanted
from mqdist.ingestion.parse.text import as_text
from mqdist.schema.source import Source

# Each part's names, and the values that it can take.
_PARTS = (
    ("year yyyy yr yy", range(1900, 2200)),
    ("month mm mon mo", range(1, 13)),
    ("day dd", range(1, 32)),
    ("hour hh hr", range(25)),
    ("minute min mi mm mn", range(60)),
    ("second sec ss", range(61)),
)


def with_joined_parts(table: Table, source: Source) -> Table:
    """The table with a whole date in its column of days, and a whole time in that of minutes."""
    found: list[int | None] = []
    for words, values in _PARTS:
        following = (found[-1] or 0) + 1 if found else 0
        unnamed = None not in found and not any(table.header.names)
        named = (i for i, n in enumerate(table.header.names) if n.lower() in words.split())
        columns = [following][: len(table.sample) - following] if unnamed else named
        fitting = (i for i in columns if all(_is_in(cell, values) for cell in table.sample[i]))
        found.append(next((i for i in fitting if i not in found), None))
    joins = {}  # by the column that will hold the whole: its name, the separator and the parts
    for name, mark, parts, place in (("day", "-", found[:3], 2), ("minute", ":", found[3:], 1)):
        if None not in parts[: place + 1]:
            present = [i for i in parts if i is not None]
            joins[present[place]] = name, mark, present
    if not joins or source.time_format:
        return table

    def batches(wanted: Wanted, decimal: str, span: tuple[int, int] | None) -> Iterator[Batch]:
        parts: Wanted = {part: "text" for _, _, parts in joins.values() for part in parts}
        for batch in table.batches({**wanted, **parts}, decimal, span):
            whole = {i: _joined(batch.columns, *join[1:]) for i, join in joins.items()}
            yield replace(batch, columns={i: whole.get(i, batch.columns[i]) for i in wanted})

    names, sample = list(table.header.names), list(table.sample)
    for whole, (name, mark, present) in joins.items():
        cells = _joined({i: pa.array(sample[i]) for i in present}, mark, present).to_pylist()
        for i in present:
            names[i], sample[i] = (name, cells) if i == whole else ("", [""] * len(cells))
    return Table(replace(table.header, names=names), sample, batches, table.facts)


def _is_in(cell: str, values: range) -> bool:
    return (digits := cell.removesuffix(".0")).isdecimal() and int(digits) in values


def _joined(columns: Mapping[int, pa.Array], mark: str, parts: Sequence[int]) -> pa.Array:
    texts = (pc.replace_substring(as_text(columns[i]), ".0", "") for i in parts)
    return pc.binary_join_element_wise(*(pc.utf8_lpad(text, 2, "0") for text in texts), mark)
