"""Pieces: the rows of each file, kept so that a day can be rebuilt without its other files.

A piece is the length of its header, a JSON header, and segments of whole assets, column by column.
A short segment has all its columns in one chunk, since each chunk costs as much as 500 rows.
Compressed Arrow IPC is about four times the size, twice as slow to write, and has no checksums.
"""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from mqdist.schema.rows import ALL_COLUMNS, Rows, run_starts, stable_order
from mqdist.store.bars import chunks
from mqdist.store.bars.ledger import Piece
from mqdist.store.digest import digest, sealed
from mqdist.store.location import Location

_SEGMENT_ROWS, _SHORT_ROWS = 8192, 2048
# Small files that are read together share a piece. The bits of `line` above these number the file.
SHARE_BITS = 40


def write_piece(
    folder: Location, rows: Rows, assets: Sequence[str], member: str, only_copy: bool = False
) -> str:
    """Store rows that are sorted by asset, under a name derived from their content.

    Rows that no file can give again are flushed to disk, since their source is about to be swept.
    """
    starts = run_starts(rows.asset)
    edges = [*starts[run_starts(starts // _SEGMENT_ROWS)], len(rows)]
    segments, parts = [], []
    for start, stop in pairwise(edges):
        scales, arrays = zip(*(_scaled(c[start:stop]) for c in rows.columns.values()), strict=True)
        columns = [
            chunks.encode(a) for a in (arrays if stop - start > _SHORT_ROWS else [_joined(arrays)])
        ]
        codes = rows.asset[starts[(start <= starts) & (starts < stop)]].tolist()
        sizes = [len(column) for column in columns]
        segments.append(({assets[c]: c for c in codes}, int(stop - start), sizes, scales))
        parts += columns
    header = sealed(json.dumps([member, segments]).encode())
    content = b"".join([len(header).to_bytes(4, "little"), header, *parts])
    name = _name(content)
    (folder / name).write(content, durable=only_copy and folder.is_local)
    return name


def damaged_pieces(folder: Location, names: Sequence[str]) -> list[str]:
    return [name for name in names if _name((folder / name).read() or b"") != name]


def _name(content: bytes) -> str:
    return digest(np.frombuffer(content, np.uint8))[:24]


def _scaled(column: NDArray[Any]) -> tuple[int, NDArray[Any]]:
    """Prices as whole ticks where that is exact: a third of the size, and quicker to compress."""
    if column.dtype.kind == "f" and (largest := float(np.abs(column).max())) < 2**31:
        for scale in (10**2, 10**4, 10**6):
            if largest * scale < 2**31 - 1:
                ticks = np.rint(column * scale)
                if (ticks / scale == column).all():
                    return scale, ticks.astype(np.int32)
    return 0, column


def _joined(columns: Sequence[NDArray[Any]]) -> NDArray[np.int64]:
    """(column, row), with each value in 64 bits."""
    return np.array([c.view(np.int64) if c.dtype.kind == "f" else c for c in columns], np.int64)


def _columns(
    file: BinaryIO, place: Location, segment: Any, names: Collection[str]
) -> Iterator[tuple[str, NDArray[Any]]]:
    _, length, sizes, scales = segment
    joined = None
    if len(sizes) == 1:
        joined = chunks.decode(file.read(sizes[0]), np.empty((len(scales), length), "i8"), place)
    for n, ((name, dtype), scale) in enumerate(zip(ALL_COLUMNS.items(), scales, strict=False)):
        if name not in names:
            file.seek(sizes[n] if joined is None else 0, 1)
            continue
        if joined is None:
            into = np.empty(length, np.int32 if scale else dtype)
            values = chunks.decode(file.read(sizes[n]), into, place)
        else:
            values = joined[n].view(dtype) if dtype is np.float64 and not scale else joined[n]
        yield name, values / scale if scale else values.astype(dtype, copy=False)


Segments = list[dict[str, NDArray[Any]]]


class PieceReader:
    """Reads pieces, and remembers those that files share, since their turns come one by one."""

    def __init__(self, folder: Location) -> None:
        self.folder = folder
        self._shared: dict[object, dict[str, NDArray[Any]]] = {}

    def read(
        self, piece: Piece, wanted: Mapping[str, int], names: Collection[str] = ALL_COLUMNS
    ) -> tuple[str, Segments]:
        """The archive member that it came from, and the wanted assets' rows, renumbered.

        `names` include `asset`. The columns of a share are views, and must not be changed.
        """
        if not piece.share:
            return _segments(self.folder / piece.name, wanted, names)
        if (key := (piece.name, *wanted.items())) not in self._shared:
            segments = _segments(self.folder / piece.name, wanted, ALL_COLUMNS)[1]
            rows = Rows.join([Rows(**columns) for columns in segments])
            columns = rows[stable_order(rows.line >> SHARE_BITS)].columns
            columns["share"], columns["line"] = np.divmod(columns["line"], 1 << SHARE_BITS)
            self._shared[key] = columns
        columns = self._shared[key]
        start, stop = columns["share"].searchsorted((piece.share, piece.share + 1))
        return "", [{name: columns[name][start:stop] for name in names if name in columns}]


def _segments(
    place: Location, wanted: Mapping[str, int], names: Collection[str]
) -> tuple[str, Segments]:
    parts = []
    with _opened(place) as file:
        header = file.read(int.from_bytes(file.read(4), "little"))
        member, segments = json.loads(bytes(chunks.verified(header, place)))
        for segment in segments:
            codes, _, sizes, _ = segment
            if wanted.keys().isdisjoint(codes):
                file.seek(sum(sizes), 1)
                continue
            columns = dict(_columns(file, place, segment, names))
            numbers = np.full(max(codes.values()) + 1, -1, np.int32)
            numbers[list(codes.values())] = [wanted.get(asset, -1) for asset in codes]
            columns["asset"] = numbers.take(columns["asset"])
            if not codes.keys() <= wanted.keys():
                chosen = np.flatnonzero(columns["asset"] >= 0)
                columns = {name: column[chosen] for name, column in columns.items()}
            parts.append(columns)
    return member, parts


@contextmanager
def _opened(place: Location) -> Iterator[BinaryIO]:
    with place.explained("read"):
        try:
            if place.is_local:
                with open(place.url, "rb") as file:
                    yield file
            else:
                fs, path = place.remote()
                with fs.open(path, "rb", block_size=1 << 18) as file:
                    yield file
        except FileNotFoundError:
            if place.read() is None:
                raise chunks.damaged(place) from None
            raise
