"""Warnings, of which only the first few of each kind are spelt out."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import islice

SHOWN = 10


@dataclass(frozen=True)
class Note:
    text: str
    file: str = ""
    line: int | None = None

    def __str__(self) -> str:
        place = self.file if self.line is None else f"{self.file}, line {self.line}".lstrip(", ")
        return f"{place}: {self.text}" if place else self.text


@dataclass
class Notes:
    """Kinds are plural nouns, such as "rejected bars"."""

    shown: dict[str, list[Note]] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)
    # The assets whose stamps may have been read with the wrong rules for daylight saving.
    unsure_clocks: set[str] = field(default_factory=set)

    def add(self, kind: str, notes: Iterable[Note], count: int = 1) -> None:
        """Count that many findings, and keep as many of their notes as there is room for."""
        if count:
            kept = self.shown.setdefault(kind, [])
            kept += islice(notes, SHOWN - len(kept))
            self.counts[kind] += count

    def absorb(self, other: "Notes", lines_before: int = 0) -> None:
        self.unsure_clocks |= other.unsure_clocks
        for kind, notes in other.shown.items():
            moved = (n if n.line is None else replace(n, line=n.line + lines_before) for n in notes)
            self.add(kind, moved, other.counts[kind])

    def sentences(self) -> list[str]:
        sentences: list[str] = []
        for kind, notes in self.shown.items():
            sentences += map(str, notes)
            if (more := self.counts[kind] - len(notes)) > 0:
                sentences.append(f"Further {kind}: {more:,}.")
        return sentences
