"""A table's header and sample, as the search for its layout sees them."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import pairwise

from mqdist.ingestion.detect.cell_kinds import Kind, kind_of
from mqdist.ingestion.detect.names import NAMES, plain
from mqdist.ingestion.formats.table import SAMPLE_ROWS, Table
from mqdist.ingestion.parse.numbers import decimal_mark
from mqdist.schema.errors import InputError
from mqdist.schema.source import Column


class Sample:
    def __init__(self, table: Table) -> None:
        self.names, self.owners, self.cells = table.header.names, table.header.owners, table.sample
        self.table = table
        self.all = range(len(self.names))
        self._kinds: dict[int, Kind] = {}

    def kind(self, i: int) -> Kind:
        """What most of the column's filled cells look like."""
        if i not in self._kinds:
            filled = [cell for cell in self.cells[i] if cell]
            kinds = Counter(map(kind_of, filled[:: len(filled) // 8 + 1]))
            del kinds["empty"]
            self._kinds[i] = kinds.most_common(1)[0][0] if kinds else "empty"
        return self._kinds[i]

    @property
    def shape(self) -> tuple[str, ...]:
        """What the tables of one vendor share."""
        return *self.names, *map(self.kind, self.all[:50])

    def rank(self, i: int, role: str) -> int | None:
        """How unsure it is that the column's name means this role; None if it does not."""
        return NAMES[role].get(plain(self.names[i]))

    def mostly(self, i: int, test: Callable[[str], object]) -> bool:
        return sum(bool(test(cell)) for cell in self.cells[i]) > len(self.cells[i]) / 2

    def is_void(self, i: int) -> bool:
        """Whether a full sample has nothing but zeros and blanks in the column."""
        cells = self.cells[i]
        return len(cells) == SAMPLE_ROWS and not re.search("[1-9]", "".join(cells))

    def counts_rows(self, i: int) -> bool:
        cells = self.cells[i]
        steps = (a.isdecimal() and b == str(int(a) + 1) for a, b in pairwise(cells))
        return len(cells) > 2 and all(steps)

    def decimal(self, among: Iterable[int]) -> str:
        return decimal_mark(c for i in among for c in self.cells[i] if kind_of(c) == "number")

    def listed(self) -> str:
        shown = [n or f"(unnamed: {c[0]})" for n, c in zip(self.names, self.cells, strict=True)]
        return f"Columns found: {', '.join(shown[:20])}{', ...' * (len(shown) > 20)}."

    def find(self, column: Column) -> int:
        """By name, or by position from 1, which as a key of `where` is text."""
        positions, folded = [str(i + 1) for i in self.all], [n.casefold() for n in self.names]
        text = str(column).strip().casefold()
        named = [(self.names, column), (folded, text)] if isinstance(column, str) else []
        for labels, label in (*named, (positions, text)):
            if label in labels:
                return labels.index(label)
        raise InputError(f"there is no column {column!r}. {self.listed()} Correct [[source]].")
