"""Reading and rewriting stored pieces, with assets numbered in the store's order."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mqdist.schema.rows import DAY, JUNK, REJECTED, Rows, run_starts, stable_order
from mqdist.schema.session import BLOCK_DAYS
from mqdist.store.bars.ledger import Piece, bits, mask_of
from mqdist.store.bars.manifest import PIECES
from mqdist.store.bars.pieces import read_columns, read_piece, write_piece
from mqdist.store.location import Location

# How many usable rows an asset has, and their first and last stamp.
EXTENT = np.dtype([(field, np.int64) for field in ("asset", "rows", "first", "last")])
Extent = NDArray[np.void]


def extent_of(rows: Rows) -> Extent:
    """For each asset of rows that are sorted by asset."""
    starts = run_starts(rows.asset)
    extent = np.empty(len(starts), EXTENT)
    extent["asset"], extent["rows"] = rows.asset[starts], np.diff(starts, append=len(rows))
    early = late = rows.time
    if rows.flags.any() and (unusable := rows.flags & (JUNK | REJECTED) > 0).any():
        extent["rows"] -= np.add.reduceat(unusable, starts, dtype=np.int64)
        early = np.where(unusable, np.iinfo(np.int64).max, rows.time)
        late = np.where(unusable, np.iinfo(np.int64).min, rows.time)
    extent["first"] = np.minimum.reduceat(early, starts)
    extent["last"] = np.maximum.reduceat(late, starts)
    return extent


@dataclass(frozen=True)
class Pieces:
    store: Location
    assets: tuple[str, ...]

    def rows(self, piece: Piece) -> tuple[str, Rows]:
        return read_piece(self.store / PIECES / piece.name, self._wanted(piece))

    def stamps(self, piece: Piece) -> list[NDArray[Any]]:
        """The asset, time and flags of the rows."""
        place, names = self.store / PIECES / piece.name, ("asset", "time", "flags")
        parts = read_columns(place, self._wanted(piece), names)[1]
        return [np.concatenate([part[name] for part in parts]) for name in names]

    def write(self, rows: Rows, member: str = "", lines_before: int = 0) -> list[Piece]:
        """A piece for rows of one block, unless there are none."""
        if not len(rows):
            return []
        rows = rows[stable_order(rows.asset)]
        name = write_piece(self.store / PIECES, rows, self.assets, member)
        assets = mask_of(rows.asset[run_starts(rows.asset)].tolist())
        blocks, days = np.divmod(np.unique(rows.time // DAY), BLOCK_DAYS)
        contracts = rows.contract is not None
        return [
            Piece(name, int(blocks[0]), assets, mask_of(days.tolist()), lines_before, contracts)
        ]

    def part(self, piece: Piece, keep: NDArray[np.bool_]) -> list[Piece]:
        member, rows = self.rows(piece)
        return self.write(rows.where(keep), member, piece.lines_before)

    def renamed(self, piece: Piece, codes: Mapping[int, int]) -> list[Piece]:
        if not piece.assets & mask_of(codes):
            return [piece]
        member, rows = self.rows(piece)
        numbers = np.arange(len(self.assets), dtype=np.int32)
        numbers[list(codes)] = list(codes.values())
        return self.write(replace(rows, asset=numbers[rows.asset]), member, piece.lines_before)

    def _wanted(self, piece: Piece) -> dict[str, int]:
        return {self.assets[code]: code for code in bits(piece.assets)}
