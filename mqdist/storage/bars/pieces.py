"""Pieces: the rows of each file, kept so that a day can be rebuilt without its other files.

A piece is the length of its header, a JSON header, and segments of whole assets, column by column.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import BinaryIO

import numpy as np

from mqdist.readers.rows import COLUMNS, Rows, run_starts
from mqdist.storage.bars import chunks
from mqdist.storage.digest import digest
from mqdist.storage.location import Location

_SEGMENT_ROWS = 8192


def write_piece(folder: Location, rows: Rows, assets: Sequence[str], member: str) -> str:
    """Store rows that are sorted by asset, under a name derived from their content."""
    starts = run_starts(rows.asset)
    edges = [*starts[run_starts(starts // _SEGMENT_ROWS)], len(rows)]
    segments, parts = [], []
    for start, stop in pairwise(edges):
        columns = [chunks.encode(getattr(rows, name)[start:stop]) for name in COLUMNS]
        codes = rows.asset[starts[(start <= starts) & (starts < stop)]].tolist()
        segments.append(({assets[c]: c for c in codes}, int(stop - start), [*map(len, columns)]))
        parts += columns
    header = chunks.sealed(json.dumps([member, segments]).encode())
    name = digest(header, *(np.frombuffer(part, np.uint8) for part in parts))[:24]
    (folder / name).write(len(header).to_bytes(4, "little"), header, *parts)
    return name


def read_piece(place: Location, wanted: Mapping[str, int]) -> tuple[str, Rows]:
    """The archive member that the piece came from, and the wanted assets' rows, renumbered."""
    parts = []
    with _opened(place) as file:
        header = file.read(int.from_bytes(file.read(4), "little"))
        member, segments = json.loads(bytes(chunks.verified(header, place)))
        for codes, length, sizes in segments:
            if wanted.keys().isdisjoint(codes):
                file.seek(sum(sizes), 1)
                continue
            columns = {
                name: chunks.decode(file.read(size), np.empty(length, dtype), place)
                for (name, dtype), size in zip(COLUMNS.items(), sizes, strict=True)
            }
            numbers = np.full(max(codes.values()) + 1, -1, np.int32)
            numbers[list(codes.values())] = [wanted.get(asset, -1) for asset in codes]
            rows = replace(Rows(**columns), asset=numbers[columns["asset"]])
            parts.append(rows.where(rows.asset >= 0))
    return member, Rows.join(parts)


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
            raise chunks.damaged(place) from None
