"""The rows that a file leaves behind when it is overwritten with a more recent download."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mqdist.schema.rows import DAY, run_starts
from mqdist.schema.session import BLOCK_DAYS
from mqdist.store.bars.ledger import Piece, Record, bits, mask_of
from mqdist.store.bars.manifest import PIECES
from mqdist.store.bars.pieces import read_piece, write_piece
from mqdist.store.location import Location


def left_behind(
    store: Location, assets: Sequence[str], before: Record, begins: Mapping[str, int]
) -> Iterator[Piece]:
    """The rows of `before` that precede their asset's first stamp in the file's new version.

    The cut is at the stamp and not at midnight, since a download can begin at any hour.
    """
    first = min(begins.values())
    if not before.history and all(piece.dates[0] >= first // DAY for piece in before.pieces):
        return  # a correction, or a file that grows
    cuts = np.array([begins.get(asset, first) for asset in assets])
    for piece in before.pieces:
        codes = bits(piece.assets)
        if piece.dates[-1] < cuts[codes].min() // DAY:
            yield piece
        elif piece.dates[0] <= cuts[codes].max() // DAY:
            member, rows = read_piece(store / PIECES / piece.name, {assets[c]: c for c in codes})
            if len(rows := rows.where(rows.time < cuts[rows.asset])):
                yield piece._replace(
                    name=write_piece(store / PIECES, rows, assets, member),
                    assets=mask_of(rows.asset[run_starts(rows.asset)].tolist()),
                    days=mask_of(np.unique(rows.time // DAY % BLOCK_DAYS).tolist()),
                )
