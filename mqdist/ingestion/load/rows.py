"""Reading and rewriting stored pieces, with assets numbered in the store's order."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mqdist.schema.rows import ALL_COLUMNS, DAY, Rows, run_starts, stable_order
from mqdist.store.bars.ledger import Piece, bits, mask_of
from mqdist.store.bars.manifest import PIECES
from mqdist.store.bars.pieces import PieceReader, write_piece
from mqdist.store.location import Location


class Stamps(NamedTuple):
    """Rows without their prices."""

    asset: NDArray[np.int32]
    time: NDArray[np.int64]
    flags: NDArray[np.uint8]
    contract: NDArray[np.int32]  # zero if there is none


@dataclass(frozen=True)
class Pieces:
    store: Location
    assets: tuple[str, ...]
    block_days: int

    def rows(self, piece: Piece) -> tuple[str, Rows]:
        member, parts = PieceReader(self.store / PIECES).read(piece, self._wanted(piece))
        return member, Rows.join([Rows(**columns) for columns in parts])

    def stamps(self, pieces: Iterable[Piece]) -> Stamps:
        parts = [{name: np.empty(0, ALL_COLUMNS[name]) for name in Stamps._fields}]
        reader = PieceReader(self.store / PIECES)
        for piece in pieces:
            parts += reader.read(piece, self._wanted(piece), Stamps._fields)[1]
        for part in parts:
            part.setdefault("contract", np.zeros_like(part["asset"]))
        return Stamps(*(np.concatenate([part[name] for part in parts]) for name in Stamps._fields))

    def write(self, rows: Rows, member: str = "", lines_before: int = 0) -> list[Piece]:
        """A piece for rows of one block, unless there are none."""
        if not len(rows):
            return []
        rows = rows[stable_order(rows.asset)]
        name = write_piece(self.store / PIECES, rows, self.assets, member, only_copy=True)
        assets = mask_of(rows.asset[run_starts(rows.asset)].tolist())
        blocks, days = np.divmod(np.unique(rows.time // DAY), self.block_days)
        details = lines_before, rows.contract is not None, self.block_days
        return [Piece(name, int(blocks[0]), assets, mask_of(days.tolist()), *details)]

    def part(self, piece: Piece, keep: NDArray[np.bool_]) -> list[Piece]:
        if keep.all() or not keep.any():
            return [piece] * bool(keep.any())
        member, rows = self.rows(piece)
        return self.write(rows.where(keep), member, piece.lines_before)

    def divided(
        self, pieces: Iterable[Piece], assets: int, days: Container[int]
    ) -> tuple[list[Piece], list[Piece]]:
        """The rows of other assets or days, and the rows of these."""
        others, these = [], []
        for piece in pieces:
            inside = [day for day in piece.dates if day in days]
            if not (piece.assets & assets and inside):
                others.append(piece)
                continue
            if piece.assets & ~assets:
                others.append(piece._replace(assets=piece.assets & ~assets))
            chosen = piece._replace(assets=piece.assets & assets)
            if inside == piece.dates:
                these.append(chosen)
            else:
                within = np.isin(self.stamps([chosen]).time // DAY, inside)
                these += self.part(chosen, within)
                others += self.part(chosen, ~within)
        return others, these

    def renamed(self, piece: Piece, codes: Mapping[int, int]) -> list[Piece]:
        if not piece.assets & mask_of(codes):
            return [piece]
        member, rows = self.rows(piece)
        numbers = np.arange(len(self.assets), dtype=np.int32)
        numbers[list(codes)] = list(codes.values())
        return self.write(replace(rows, asset=numbers[rows.asset]), member, piece.lines_before)

    def _wanted(self, piece: Piece) -> dict[str, int]:
        return {self.assets[code]: code for code in bits(piece.assets)}
