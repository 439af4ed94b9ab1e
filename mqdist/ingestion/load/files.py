"""The first stage of an ingest: reading files, or parts of large ones, into pieces."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mqdist.ingestion.detect.spacing import check_fit
from mqdist.ingestion.formats.containers import is_splittable
from mqdist.ingestion.formats.files import SourceFile, reading
from mqdist.ingestion.load.growth import content_digest
from mqdist.ingestion.notes import Note, Notes
from mqdist.ingestion.parse.table_reader import TableReader
from mqdist.ingestion.read import frame_reader, table_readers
from mqdist.schema.rows import DAY, NO_LINE_END, Rows, run_starts, stable_order
from mqdist.schema.session import Session
from mqdist.schema.source import Source
from mqdist.store.bars.ledger import Bookmark, mask_of
from mqdist.store.bars.manifest import PIECES
from mqdist.store.bars.pieces import SHARE_BITS, write_piece
from mqdist.store.location import Location

# Large text files are read in parts of this size.
PART_BYTES = 1 << 25
# Runs of this many rows are quicker to copy whole than to sort.
_LONG_RUN = 1000
# A packed file holds about this many times its size in text.
_PACKED, _EXPANSION = (".gz", ".zip", ".zst", ".bz2", ".xz", ".xlsx"), 8


@dataclass(frozen=True)
class Part:
    file: SourceFile
    source: Source
    span: tuple[int, int] | None = None
    ends_lines: bool = False  # whether an earlier version had a line end after its last line

    @property
    def size(self) -> int:
        """Roughly, once unpacked."""
        if self.span:
            return self.span[1] - self.span[0]
        return self.file.size * (_EXPANSION if self.file.path.lower().endswith(_PACKED) else 1)


class Written(NamedTuple):
    """A piece whose assets have no place in the store yet."""

    name: str
    block: int
    assets: list[str]
    days: int
    contracts: bool
    share: int


@dataclass
class Read:
    pieces: list[Written] = field(default_factory=list)
    notes: Notes = field(default_factory=Notes)
    lines: int = 0
    bar_seconds: int = 0
    ending: int = 0  # the flaws of the last line
    digest: str = ""  # of the whole file, in its first part, if it can have a bookmark

    @property
    def assets(self) -> set[str]:
        return {asset for piece in self.pieces for asset in piece.assets}


def split(file: SourceFile, source: Source, bookmark: Bookmark | None, ends: bool) -> list[Part]:
    """The parts of a file, or of what follows the bookmark."""
    if bookmark is not None:
        source = source.model_copy(update={"bar_seconds": bookmark.bar_seconds})
    else:
        with reading(file.name):
            if file.size < 2 * PART_BYTES or not is_splittable(file, source):
                return [Part(file, source, None, ends)]
    begin = bookmark.size if bookmark else 0
    starts = range(begin, max(file.size - PART_BYTES, begin) + 1, PART_BYTES)
    return [Part(file, source, span, ends) for span in pairwise([*starts, file.size])]


def read_part(store: Location, session: Session, part: Part) -> Read:
    read, name = Read(), part.file.name
    # Daily files are never resumed, which would leave a piece for each day.
    marked = not (session.daily or (part.span and part.span[0]))
    digest = content_digest(part.file, part.source) if marked else ""
    passed_over = 0
    with table_readers(part.file, part.source, session, read.notes) as readers:
        for reader in readers:
            _store(store, reader, read, part)
            passed_over += reader.passed_over
            digest = digest if reader.can_resume else ""
    if not read.pieces and not passed_over and part.span is None:
        read.notes.add("empty files", [Note("holds no bars.", name)])
    with reading(name):
        if digest and read.pieces and os.path.getsize(part.file.path) == part.file.size:
            read.digest = digest  # or it is still being written
    return read


def read_frame(store: Location, session: Session, frame: Any, source: Source) -> Read:
    read = Read()
    with reading("The data"):
        _store(store, frame_reader(frame, source, session), read)
    return read


def _by_block(rows: Rows, length: int) -> Iterator[tuple[int, Rows]]:
    """The rows of each block, in their order."""
    blocks = rows.time // (DAY * length)
    edges = [*run_starts(blocks).tolist(), len(rows)]
    if (len(edges) - 2) * _LONG_RUN > len(rows):
        order = stable_order(blocks)
        rows, blocks = rows[order], blocks[order]
        edges = [*run_starts(blocks).tolist(), len(rows)]
    runs = defaultdict(list)
    for start, stop in pairwise(edges):
        runs[int(blocks[start])].append(rows[start:stop])
    for block in sorted(runs):
        yield block, Rows.join(runs[block])


def write_rows(
    store: Location, session: Session, names: Sequence[str], rows: Rows, member: str
) -> list[Written]:
    """A piece for each block, or for each share of it. See `SHARE_BITS`."""
    written = []
    for block, piece in _by_block(rows, session.block_days):
        name = write_piece(store / PIECES, piece, names, member)
        order = stable_order(shares := piece.line >> SHARE_BITS)
        shares, asset, day = shares[order], piece.asset[order], piece.time[order] // DAY
        for start, stop in pairwise([*run_starts(shares).tolist(), len(piece)]):
            assets = [names[code] for code in np.bincount(asset[start:stop]).nonzero()[0].tolist()]
            seen = np.bincount(day[start:stop] - block * session.block_days).nonzero()[0]
            details = mask_of(seen.tolist()), piece.contract is not None, int(shares[start])
            written.append(Written(name, block, assets, *details))
    return written


def _store(store: Location, reader: TableReader, read: Read, part: Part | None = None) -> None:
    for names, rows in reader.read(part.span if part else None):
        if part and part.ends_lines and reader.ending == NO_LINE_END:
            text = "may be cut short; left out. If it is whole, give it a line end."
            read.notes.add("cut lines", [Note(text, reader.place, reader.lines)])
            if not len(rows := rows.where(rows.line < reader.lines)):
                continue
        check_fit(reader.seconds or 0, rows.time, reader.session)
        read.pieces += write_rows(store, reader.session, names, rows, reader.member)
    read.notes.absorb(reader.notes)
    read.lines, read.bar_seconds, read.ending = reader.lines, reader.seconds or 0, reader.ending
