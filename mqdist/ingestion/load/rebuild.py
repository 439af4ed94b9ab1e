"""Rebuilding the assets and days on which the ledger has changed."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mqdist.execution.submit import run_calls
from mqdist.ingestion.load.survey import shown
from mqdist.ingestion.load.tiles import Input, rebuild
from mqdist.ingestion.load.update import Update
from mqdist.ingestion.parse.contracts import LOOKBACK_DAYS
from mqdist.schema.progress import Progress, silent
from mqdist.schema.session import GROUP_ASSETS
from mqdist.store.bars.ledger import Ledger, Piece, bits, by_precedence

if TYPE_CHECKING:
    from distributed import Client


def rebuild_tiles(
    update: Update,
    touched: Iterable[Piece],
    client: Client | None = None,
    progress: Progress = silent,
    full: bool = False,
) -> None:
    """Build the assets and days of these pieces anew, from all pieces in the update's ledger."""
    rows: dict[tuple[int, int], int] = defaultdict(int)
    days: dict[tuple[int, int], int] = defaultdict(int)
    for piece in _with_days_after(list(touched), update.ledger):
        for group, mask in _by_group(piece.assets):
            rows[group, piece.block] |= mask
            days[group, piece.block] |= piece.days
    if daily := update.session.daily:  # a new scale reaches an asset's whole history
        stored = {piece.block for record in update.ledger.values() for piece in record.pieces}
        for (group, _), mask in list(rows.items()):
            for block in stored:
                rows[group, block] |= mask
    blocks = {block for _, block in rows}
    update.add_hours(blocks, afresh=full)

    inputs = defaultdict(list)
    for key, record in by_precedence(update.ledger):
        name = shown(update.store, key, record)
        for piece in record.pieces:
            for block, reached in ((b, -1) for b in blocks) if daily else _reach(piece):
                for group, mask in _by_group(piece.assets) if block in blocks else ():
                    tile = (group, block)
                    if rows.get(tile, 0) & mask and (daily or days[tile] & reached):
                        inputs[tile].append(Input(name, record.rank, piece))

    calls = []
    for tile in sorted(rows):
        dates = np.array(bits(days[tile]), np.int32) + tile[1] * update.session.block_days
        calls.append(partial(rebuild, update.job(*tile), bits(rows[tile]), dates, inputs[tile]))
    built = run_calls(client, calls, "Storing bars", progress)
    for tile, result in zip(sorted(rows), built, strict=True):
        update.take(*tile, bits(rows[tile]), result)


def _reach(piece: Piece) -> list[tuple[int, int]]:
    """The blocks and days that a piece affects: a day's volume chooses the next day's contract."""
    days = piece.days
    for _ in range(LOOKBACK_DAYS * piece.contracts):
        days |= days << 1
    later, own = divmod(days, 1 << piece.block_days)
    return [(piece.block, own), *[(piece.block + 1, later)] * bool(later)]


def _with_days_after(touched: list[Piece], ledger: Ledger) -> Iterator[Piece]:
    """The pieces, and the parts of stored ones whose choice of contract depends on them."""
    yield from touched
    assets: dict[int, int] = defaultdict(int)
    days: dict[int, int] = defaultdict(int)
    for piece in touched:
        for block, reached in _reach(piece) if piece.contracts else ():
            assets[block] |= piece.assets
            days[block] |= reached
    for record in ledger.values() if assets else ():
        for piece in record.pieces:
            part = piece._replace(
                assets=piece.assets & assets[piece.block], days=piece.days & days[piece.block]
            )
            if piece.contracts and part.assets and part.days:
                yield part


def _by_group(assets: int) -> Iterator[tuple[int, int]]:
    """Split a mask of assets into the groups that it touches, and their rows."""
    while assets:
        group = (assets.bit_length() - 1) // GROUP_ASSETS
        yield group, assets >> group * GROUP_ASSETS
        assets &= (1 << group * GROUP_ASSETS) - 1
