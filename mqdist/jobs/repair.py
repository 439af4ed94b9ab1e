"""Mending a damaged bar store from what is left of it, without the vendor's files.

Pieces and tiles stand in for each other: a tile is built again from its pieces, and a piece is
replaced by the stored bars that depended on it. The manifest and the ledgers have spare copies.
"""

import logging
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any

from mqdist.execution.submit import run_calls
from mqdist.ingestion.load.rebuild import rebuild_tiles
from mqdist.ingestion.load.update import Accept, Update, updating
from mqdist.schema.errors import DamageError
from mqdist.schema.progress import Progress, silent
from mqdist.schema.session import GROUP_ASSETS
from mqdist.store.bars import BarStore
from mqdist.store.bars.ledger import Ledger, Piece, by_precedence, load_ledger, save_ledger
from mqdist.store.bars.manifest import MANIFEST, PIECES, TILES, Manifest, Removal
from mqdist.store.bars.pieces import damaged_pieces
from mqdist.store.bars.tiles import Grid, is_sound
from mqdist.store.location import Location
from mqdist.store.root import mark_store

log = logging.getLogger(__name__)

_PIECES_PER_CALL = 64


def repair(
    store: Location, client: Any = None, progress: Progress = silent, accept: Accept = None
) -> None:
    """Check every file of the bars, and mend what is damaged. The caller holds the lock."""
    if (old := _manifest(store)) is None:
        return
    ledger = _ledger(store, old.ledger)
    taken = {removal.ledger: _ledger(store, removal.ledger) for removal in old.removals}
    ledgers = [ledger, *taken.values()]
    names = sorted({piece.name for each in ledgers for piece in _pieces_of(each or {})})
    batches = (names[n : n + _PIECES_PER_CALL] for n in range(0, len(names), _PIECES_PER_CALL))
    calls = [partial(damaged_pieces, store / PIECES, batch) for batch in batches]
    bad_pieces = set(chain(*run_calls(client, calls, "Checking rows", progress)))
    checks = [partial(is_sound, store / TILES, tile) for tile in old.tiles.values()]
    sound = run_calls(client, checks, "Checking bars", progress)
    bad_tiles = {key for key, is_whole in zip(old.tiles, sound, strict=True) if not is_whole}
    if not (bad_pieces or bad_tiles or None in ledgers):
        return

    with updating(store, old.session, old, ledger or {}) as update:
        for key in old.tiles if ledger is None else bad_tiles:
            _keep_as_grid(update, *key)
        touched = [part for piece in _pieces_of(update.ledger) for part in _in(piece, bad_tiles)]
        touched += _replace_pieces(update, bad_pieces, client, progress)
        rebuild_tiles(update, touched, client, progress)
        update.removals.kept = [
            _without(store, removal, records, bad_pieces)
            for removal in update.removals.kept
            if (records := taken[removal.ledger]) is not None
        ]
        bars = update.save(accept)
    counts = len(bad_pieces), len(bad_tiles), ledgers.count(None)
    log.warning("Repaired %s. Damaged pieces: %d, tiles: %d, ledgers: %d.", store, *counts)
    if (lost := BarStore(store, old).present.sum() - bars.present.sum()) > 0:
        log.warning("%s bars had no sound copy. Only their files can bring them back.", f"{lost:,}")


def _manifest(store: Location) -> Manifest | None:
    """The spare takes over from one that is lost, or so old that its ledger has been swept."""
    spare = Manifest.spare(store)
    try:
        manifest = Manifest.load(store)
    except DamageError:
        if spare is None:
            raise
    else:
        if manifest is None or spare is None or spare.ledger == manifest.ledger:
            return manifest
        if _ledger(store, manifest.ledger) is not None or _ledger(store, spare.ledger) is None:
            return manifest
    if content := (store / MANIFEST).read():
        (store / f"{MANIFEST}.replaced").write(content)
    mark_store(store)
    spare.save(store)
    log.warning("Restored %s from its spare copy.", store / MANIFEST)
    return spare


def _ledger(store: Location, name: str | None) -> Ledger | None:
    with suppress(DamageError):
        return load_ledger(store, name)
    return None


def _pieces_of(ledger: Ledger) -> Iterator[Piece]:
    return (piece for record in ledger.values() for piece in record.pieces)


def _in(piece: Piece, tiles: Collection[tuple[int, int]]) -> Iterator[Piece]:
    """The parts of a piece that fall into these tiles."""
    for group, block in tiles:
        assets = piece.assets & (1 << GROUP_ASSETS) - 1 << group * GROUP_ASSETS
        if assets and block == piece.block:
            yield piece._replace(assets=assets)


def _keep_as_grid(update: Update, group: int, block: int) -> None:
    """Readable prices stay as bars that came from no rows, until rows replace them."""
    tile, folder = update.tiles.pop((group, block)), update.store / TILES
    names = list(update.assets)[group * GROUP_ASSETS :][: len(tile.digests)]
    with suppress(DamageError):
        if entry := Grid.without_rows(folder, tile, update.session.bars).save(folder, names):
            update.tiles[group, block] = entry


def _replace_pieces(
    update: Update, damaged: Collection[str], client: Any, progress: Progress
) -> list[Piece]:
    """Put in each damaged piece's place the bars that a rebuild without it would lose or change."""
    gone = [
        (key, piece, piece in record.current)
        for key, record in reversed(by_precedence(update.ledger))
        for piece in record.pieces
        if piece.name in damaged
    ]
    pieces = [piece for _, piece, _ in gone]
    update.ledger = _sound(update.ledger, damaged)
    trial = Update(update.store, update.session, update.old, update.ledger)
    trial.tiles = dict(update.tiles)
    rebuild_tiles(trial, pieces, client, progress)
    lost = [p for of in trial.removals.losses for p in (*of.missing, *of.overruled, *of.changed)]
    for key, piece, current in gone:
        lost, own = update.pieces.divided(lost, piece.assets, piece.dates)
        record = update.ledger[key]
        # Reading the file again replaces its current rows, so they must not hold another's bars.
        if current and sum(map(piece.overlaps, pieces)) == 1:
            update.ledger[key] = record.holding(record.earlier, (*record.current, *own))
        else:
            update.ledger[key] = record.holding((*record.earlier, *own), record.current)
    return pieces


def _sound(ledger: Ledger, damaged: Collection[str]) -> Ledger:
    sound = dict(ledger)
    for key, record in ledger.items():
        if any(piece.name in damaged for piece in record.pieces):
            earlier, current = (
                [piece for piece in pieces if piece.name not in damaged]
                for pieces in (record.earlier, record.current)
            )
            sound[key] = record.holding(earlier, current)._replace(bookmark=None)
    return sound


def _without(store: Location, removal: Removal, taken: Ledger, damaged: Collection[str]) -> Removal:
    return removal._replace(ledger=save_ledger(store, _sound(taken, damaged)))
