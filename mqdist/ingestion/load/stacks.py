"""Small files in bundles, and one asset's daily files in a stack that is read as one table.

Finding a table's layout costs more than reading a day of bars. A stack pays for it once. It is
only a short cut: a file in which it meets anything but regular bars is read alone.
"""

import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from mqdist.ingestion.detect.paths import asset_in
from mqdist.ingestion.detect.spacing import check_fit
from mqdist.ingestion.formats.containers import is_splittable
from mqdist.ingestion.formats.files import SourceFile
from mqdist.ingestion.load.files import Part, Read, read_part, write_rows
from mqdist.ingestion.notes import Notes
from mqdist.ingestion.read import table_readers
from mqdist.schema.errors import InputError
from mqdist.schema.rows import JUNK, SECOND, UNSORTED, Rows, stable_order
from mqdist.schema.session import Session
from mqdist.store.bars.pieces import SHARE_BITS
from mqdist.store.location import Location

_BUNDLE_BYTES, _BUNDLE_FILES, _SMALL_BYTES = 1 << 23, 256, 1 << 18
_DATE = re.compile(r"(19|20)\d\d[-_./]?[01]\d[-_./]?[0-3]\d|([0-3]\d[-_.]){2}(19|20)\d\d")


@dataclass(frozen=True)
class _Stack(SourceFile):
    content: bytes = b""

    def open(self) -> BinaryIO:
        return io.BytesIO(self.content)


def kin(part: Part) -> tuple[str, str]:
    """What the parts of a stack share: their source's pattern, and their paths but for dates."""
    return part.source.files, _DATE.sub("*", part.file.path)


def bundled(parts: Iterable[Part]) -> Iterator[list[Part]]:
    bundle: list[Part] = []
    size = 0
    for part in sorted(parts, key=kin):
        if len(bundle) == _BUNDLE_FILES or size >= _BUNDLE_BYTES:
            yield bundle
            bundle, size = [], 0
        bundle.append(part)
        size += part.size
    yield bundle


def read_bundle(store: Location, session: Session, parts: Sequence[Part]) -> list[Read]:
    stacked: dict[int, Read] = {}
    small = (p for p in parts if p.file.is_local and p.size < _SMALL_BYTES and not p.span)
    for _, alike in groupby(small, lambda part: (kin(part), id(part.source))):
        if len(stack := list(alike)) > 2 and not session.daily:
            with suppress(InputError, OSError):
                stacked |= _read_stack(store, session, stack)
    return [stacked.get(id(part)) or read_part(store, session, part) for part in parts]


def _read_stack(store: Location, session: Session, parts: list[Part]) -> dict[int, Read]:
    """By the `id` of each part whose file is regular."""
    source = parts[0].source
    texts = [Path(part.file.path).read_bytes() for part in parts]
    header = texts[0][: texts[0].find(b"\n") + 1]
    header *= all(text.startswith(header) for text in texts)
    bodies = [text[len(header) :] if text.endswith(b"\n") else b"" for text in texts]
    ends = np.cumsum([bool(header), *(body.count(b"\n") for body in bodies)])  # in lines
    stack = _Stack(parts[0].file.path, 0, "", content=b"".join([header, *bodies]))
    named = {asset_in(part.file.path, source, list) for part in (parts[0], parts[-1])}
    titled = source.skip_rows or (source.header_rows or 0) > 1
    if len(named) > 1 or titled or not is_splittable(stack, source):
        return {}
    with table_readers(stack, source, session, Notes()) as readers:
        reader = next(readers, None)
        batches = list(reader.read()) if reader and not reader.found.layout.spelling.date else []
    if not (reader and reader.seconds and len(batches) == 1 and reader.lines == ends[-1]):
        return {}
    if any(note.line is None for notes in reader.notes.shown.values() for note in notes):
        return {}  # it may be about any of the files
    [(names, rows)] = batches
    rows = rows.where(rows.flags & JUNK == 0)  # which would borrow a line of the next file
    check_fit(reader.seconds, rows.time, session)
    file = np.searchsorted(ends, rows.line)  # from 1
    rows.line[:] += (file << SHARE_BITS) + ends[0] - ends[file - 1]
    rows = rows.where(_regular(rows, file, np.diff(ends, prepend=0), reader.seconds)[file])
    notes = Notes(unsure_clocks=reader.notes.unsure_clocks)
    reads: dict[int, Read] = {}
    for piece in write_rows(store, session, names, rows, "") if len(rows) else ():
        reads.setdefault(id(parts[piece.share - 1]), Read(notes=notes)).pieces.append(piece)
    return reads


def _regular(
    rows: Rows, file: NDArray[np.intp], lines: NDArray[np.intp], seconds: int
) -> NDArray[np.bool_]:
    """The files whose every line is a sound bar, in the stack's order and with its spacing."""

    def count(marked: NDArray[np.bool_]) -> NDArray[np.intp]:
        return np.bincount(file[len(file) - len(marked) :][marked], minlength=len(lines))

    within = (np.diff(file) == 0) & (np.diff(rows.instrument) == 0)
    rows.flags[1:][~within] &= ~np.uint8(UNSORTED)  # a step between files is no disorder
    order = stable_order((np.r_[0, np.cumsum(~within)] << 40) + rows.time // SECOND)
    steps, rest = np.divmod(np.diff(rows.time[order]), seconds * SECOND)
    odd = (rest > 0) | ((steps == 0) & (np.diff(rows.close[order]) != 0))
    sound = (count(rows.flags | UNSORTED == UNSORTED) == lines) & (count(within & odd) == 0)
    orderly = count(rows.flags == UNSORTED) <= lines / 10
    return np.asarray(sound & orderly & (count(within & (steps == 1)) > lines / 10))
