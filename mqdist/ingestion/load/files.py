"""The first stage of an ingest: reading files, or parts of large ones, into pieces."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mqdist.ingestion.detect.layout import layout_of
from mqdist.ingestion.detect.spacing import check_fit
from mqdist.ingestion.formats.columnar import frame_table
from mqdist.ingestion.formats.containers import is_splittable
from mqdist.ingestion.formats.files import SourceFile, reading
from mqdist.ingestion.load.growth import content_digest
from mqdist.ingestion.load.rows import Extent, extent_of
from mqdist.ingestion.notes import Note, Notes
from mqdist.ingestion.parse.convert import Converter
from mqdist.ingestion.read import tables
from mqdist.schema.errors import InputError
from mqdist.schema.rows import DAY, run_starts, stable_order
from mqdist.schema.session import BLOCK_DAYS, Session
from mqdist.schema.source import Source
from mqdist.store.bars.ledger import Bookmark, mask_of
from mqdist.store.bars.manifest import PIECES
from mqdist.store.bars.pieces import write_piece
from mqdist.store.location import Location

if TYPE_CHECKING:
    import pandas as pd

# Large text files are read in parts of this size, and small files in bundles.
PART_BYTES = 1 << 25
_BUNDLE_BYTES, _BUNDLE_FILES = 1 << 24, 64


@dataclass(frozen=True)
class Part:
    file: SourceFile
    source: Source
    span: tuple[int, int] | None = None

    @property
    def size(self) -> int:
        return self.span[1] - self.span[0] if self.span else self.file.size


class Written(NamedTuple):
    """A piece whose assets have no place in the store yet."""

    name: str
    block: int
    assets: list[str]
    days: int
    contracts: bool
    extent: Extent


@dataclass
class Read:
    pieces: list[Written] = field(default_factory=list)
    notes: Notes = field(default_factory=Notes)
    lines: int = 0
    bar_seconds: int = 0
    digest: str = ""  # of the whole file, in its first part, if it can have a bookmark

    @property
    def assets(self) -> set[str]:
        return {asset for piece in self.pieces for asset in piece.assets}


def split(file: SourceFile, source: Source, bookmark: Bookmark | None = None) -> list[Part]:
    """The parts of a file, or of what follows the bookmark."""
    if bookmark is not None:
        source = source.model_copy(update={"bar_seconds": bookmark.bar_seconds})
    else:
        with reading(file.name):
            if file.size < 2 * PART_BYTES or not is_splittable(file, source):
                return [Part(file, source)]
    begin = bookmark.size if bookmark else 0
    starts = range(begin, max(file.size - PART_BYTES, begin) + 1, PART_BYTES)
    return [Part(file, source, span) for span in pairwise([*starts, file.size])]


def bundled(parts: Iterable[Part]) -> Iterator[list[Part]]:
    bundle: list[Part] = []
    for part in parts:
        bundle.append(part)
        if len(bundle) == _BUNDLE_FILES or sum(p.size for p in bundle) >= _BUNDLE_BYTES:
            yield bundle
            bundle = []
    if bundle:
        yield bundle


def read_parts(store: Location, session: Session, parts: Sequence[Part]) -> list[Read]:
    return [_read_part(store, session, part) for part in parts]


def _read_part(store: Location, session: Session, part: Part) -> Read:
    read, name = Read(), part.file.name
    digest = "" if part.span and part.span[0] else content_digest(part.file, part.source)
    with tables(part.file, part.source, read.notes) as found:
        for f in found:
            place = f"{name} ({f.member})" if f.member else name
            converter = Converter(f.table, f.layout, part.source, session, f.asset, place)
            _store(store, converter, part.span, f.member, read)
    if not read.pieces and part.span is None:
        read.notes.add("empty files", [Note("holds no bars.", name)])
    with reading(name):
        if digest and read.pieces and os.path.getsize(part.file.path) == part.file.size:
            read.digest = digest  # or it is still being written
    return read


def read_frame(store: Location, session: Session, frame: "pd.DataFrame", source: Source) -> Read:
    read = Read()
    with reading("The data"):
        if (table := frame_table(frame)) is None:
            raise InputError("it has no rows.")
        converter = Converter(table, layout_of(table, source), source, session, "asset", "data")
        _store(store, converter, None, "", read)
    return read


def _store(
    store: Location, converter: Converter, span: tuple[int, int] | None, member: str, read: Read
) -> None:
    for names, rows in converter.read(span):
        check_fit(converter.seconds or 0, rows.time, converter.session)
        days = rows.time // DAY
        blocks = days // BLOCK_DAYS
        order = stable_order(blocks)
        rows, days, blocks = rows[order], days[order], blocks[order]
        for start, stop in pairwise([*run_starts(blocks), len(rows)]):
            piece, block = rows[start:stop], int(blocks[start])
            name = write_piece(store / PIECES, piece, names, member)
            extent = extent_of(piece)
            assets = [names[code] for code in extent["asset"].tolist()]
            seen = np.flatnonzero(np.bincount(days[start:stop] - block * BLOCK_DAYS))
            dates, contracts = mask_of(seen.tolist()), piece.contract is not None
            read.pieces.append(Written(name, block, assets, dates, contracts, extent))
    read.notes.absorb(converter.notes)
    read.lines, read.bar_seconds = converter.lines, converter.seconds or 0
