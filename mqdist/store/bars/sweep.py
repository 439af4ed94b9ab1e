"""Deleting what no manifest needs. Only names that mqdist gives are ever deleted."""

import os
import re
from collections.abc import Collection
from contextlib import suppress

from mqdist.store.bars.ledger import Ledger, load_ledger
from mqdist.store.bars.manifest import BARS, LEDGERS, MANIFEST, PIECES, SPARES, TILES, Manifest
from mqdist.store.location import Location

_OURS = re.compile(r"[0-9a-f]{20,32}(\.json)?|.+\.[0-9a-f]{32}\.partial")


def sweep_tiles(store: Location, manifest: Manifest | None) -> None:
    current = [tile.name for tile in manifest.tiles.values()] if manifest else []
    _keep_only(store / TILES, {*current, *(manifest.retired if manifest else ())})


def sweep(store: Location, manifest: Manifest, ledger: Ledger) -> None:
    """Delete what a commit has replaced, and what failed ingests left."""
    sweep_tiles(store, manifest)
    restorable = [removal.ledger for removal in manifest.removals]
    ledgers = [ledger, *(load_ledger(store, name) for name in restorable)]
    records = [record for each in ledgers for record in each.values()]
    _keep_only(store / PIECES, {piece.name for record in records for piece in record.pieces})
    for folder in (LEDGERS, SPARES):
        _keep_only(store / folder, {manifest.ledger, *restorable})
    (store / BARS).remove_matching("manifest.json.*.partial")


def sweep_uncommitted(store: Location) -> None:
    """Undo a first ingest. Its note goes last, as it vouches that the rest is worthless."""
    for folder in (TILES, PIECES, LEDGERS, SPARES):
        _keep_only(store / folder, ())
    (store / MANIFEST).remove()
    for folder in (TILES, PIECES, LEDGERS, SPARES, BARS) if store.is_local else ():
        with suppress(OSError):
            os.rmdir((store / folder).url)


def _keep_only(folder: Location, names: Collection[str | None]) -> None:
    for name in folder.names():
        if name not in names and _OURS.fullmatch(name):
            (folder / name).remove()
