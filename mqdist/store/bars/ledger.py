"""The ledger: which files have been read, and which pieces hold their rows."""

import json
from collections.abc import Iterable
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from mqdist.schema.rows import NO_LINE_END
from mqdist.schema.session import BLOCK_DAYS
from mqdist.store.bars import chunks
from mqdist.store.bars.manifest import LEDGERS, SPARES
from mqdist.store.digest import digest
from mqdist.store.location import Location

# Tables from Python overrule files, and each other in the order of writing.
TABLE_RANK = 1_000_000
# Bars that only fill the minutes for which nothing else has a row.
FILLER_RANK = -1


def bits(mask: int) -> list[int]:
    packed = np.frombuffer(mask.to_bytes(mask.bit_length() // 8 + 1, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(packed, bitorder="little")).tolist()


def mask_of(positions: Iterable[int]) -> int:
    present = np.bincount(np.fromiter(positions, np.int64)) > 0
    return int.from_bytes(np.packbits(present, bitorder="little").tobytes(), "little")


class Piece(NamedTuple):
    """Rows of one file within one block."""

    name: str
    block: int
    assets: int  # a bit for each asset, in the store's order; rows of any other no longer count
    days: int  # a bit for each day of the block
    lines_before: int  # lines of the file before the part that these rows count theirs from
    contracts: bool = False  # whether its rows compete with those of other contracts
    block_days: int = BLOCK_DAYS
    share: int = 0  # if several files' rows are stored under this name, the number of this one's

    @property
    def dates(self) -> list[int]:
        first = self.block * self.block_days
        return [first + day for day in bits(self.days)]

    def overlaps(self, other: "Piece") -> bool:
        same_block = self.block == other.block
        return bool(same_block and self.assets & other.assets and self.days & other.days)


def assets_of(pieces: Iterable[Piece]) -> int:
    return reduce(or_, (piece.assets for piece in pieces), 0)


class Bookmark(NamedTuple):
    """Where the reading of a plain text file ended, so that it can go on if the file grows."""

    size: int
    digest: str  # of all its bytes
    lines: int
    bar_seconds: int


class Origin(NamedTuple):
    """Where a file was last seen, and through which catalog. Format 1 did not record this."""

    path: str = ""  # absolute
    name: str = ""  # the part of the path that the source's pattern leaves open
    catalog: str = ""
    reading: str = ""  # a digest of the source's keys, apart from those that choose symbols

    @property
    def folder(self) -> str:
        """The part of the path that the pattern fixes."""
        return self.path[: -len(self.name)]


class Record(NamedTuple):
    """A file as it was last read, or rows that came from no file and have no signature."""

    signature: str
    # Where two rows disagree, the one of the higher rank, and then of the later name, is kept.
    rank: int
    pieces: tuple[Piece, ...]
    history: int = 0  # how many of the pieces, from the first on, come from overwritten versions
    origin: Origin = Origin()
    bookmark: Bookmark | None = None
    # The flaws that the last line had in every version, and so are the writer's habit.
    ending: int | None = None

    @property
    def ends_lines(self) -> bool:
        return self.ending is not None and not self.ending & NO_LINE_END

    @property
    def version(self) -> str:
        return self.signature.rpartition(" ")[0]

    @property
    def settings(self) -> str:
        return self.signature.rpartition(" ")[2]

    @property
    def earlier(self) -> tuple[Piece, ...]:
        return self.pieces[: self.history]

    @property
    def current(self) -> tuple[Piece, ...]:
        return self.pieces[self.history :]

    def holding(self, earlier: Iterable[Piece], current: Iterable[Piece]) -> "Record":
        earlier = tuple(earlier)
        return self._replace(pieces=(*earlier, *current), history=len(earlier))


Ledger = dict[str, Record]


def top_rank(ledger: Ledger) -> int:
    return max([TABLE_RANK, *(record.rank for record in ledger.values())]) + 1


def by_precedence(ledger: Ledger) -> list[tuple[str, Record]]:
    return sorted(ledger.items(), key=lambda item: (item[1].rank, item[1].origin.name, item[0]))


def load_ledger(store: Location, name: str | None) -> Ledger:
    if name is None:
        return {}
    for folder in (LEDGERS, SPARES):
        if _name(content := (store / folder / name).read() or b"") == name:
            return {file: _record(*saved) for file, saved in json.loads(content).items()}
    raise chunks.damaged(store / LEDGERS / name)


def _record(
    signature: str,
    rank: int,
    saved: Any,
    history: int,
    origin: Any = (),
    mark: Any = (),
    *rest: Any,
) -> Record:
    pieces = tuple(Piece(name, block, int(mask, 16), *more) for name, block, mask, *more in saved)
    return Record(
        signature, rank, pieces, history, Origin(*origin), Bookmark(*mark) if mark else None, *rest
    )


def save_ledger(store: Location, ledger: Ledger) -> str | None:
    if not ledger:
        return None
    saved = {
        file: (signature, rank, [(n, b, f"{a:x}", *more) for n, b, a, *more in pieces], *rest)
        for file, (signature, rank, pieces, *rest) in sorted(ledger.items())
    }
    content = json.dumps(saved).encode()
    name = _name(content)
    (store / LEDGERS / name).write(content, durable=True)
    (store / SPARES / name).write(content)
    return name


def _name(content: bytes) -> str:
    return f"{digest(np.frombuffer(content, np.uint8))}.json"
