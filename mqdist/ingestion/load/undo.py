"""Taking an asset or a file out of the store, and bringing back what was taken out."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from itertools import product

import numpy as np

from mqdist.ingestion.load.rebuild import rebuild_tiles
from mqdist.ingestion.load.removals import RESTORABLE_DAYS, restorable
from mqdist.ingestion.load.report import listed
from mqdist.ingestion.load.survey import parts_of, shown, unnumbered
from mqdist.ingestion.load.tiles import ungrid
from mqdist.ingestion.load.update import Accept, Update, updating
from mqdist.schema.errors import InputError, StoreError
from mqdist.schema.section import suggest
from mqdist.schema.session import GROUP_ASSETS, Session
from mqdist.store.bars import BarStore
from mqdist.store.bars.ledger import Ledger, Record, bits, load_ledger, mask_of
from mqdist.store.bars.manifest import Manifest
from mqdist.store.location import Location
from mqdist.store.paths import absolute


@dataclass(frozen=True)
class Selection:
    """The rows that meet all of these. No assets, or no files, means any."""

    assets: Sequence[str] = ()
    files: Sequence[str] = ()
    start: date = date.min
    until: date = date.max

    @property
    def days(self) -> range:
        first, last = (int(np.datetime64(d).astype(int)) for d in (self.start, self.until))
        return range(first, last + 1)

    def __str__(self) -> str:
        subject = " in ".join(listed(names) for names in (self.assets, self.files) if names)
        start = f" from {self.start}" * (self.start > date.min)
        return subject + start + f" until {self.until}" * (self.until < date.max)


@dataclass(frozen=True)
class Removed:
    bars: dict[str, int]  # by asset
    uncovered: int  # bars that go back to the prices of the rows that had been overruled
    present: list[str]  # the files that held the rows, and still exist
    number: int  # by which to restore them


class _DryRunError(Exception):
    """Undoes the update, once its effect is known."""


def remove(store: Location, selection: Selection, dry_run: bool, accept: Accept) -> Removed:
    """The caller holds the store's lock. A file is not read again until it changes."""
    old = manifest_of(store)
    ledger = load_ledger(store, old.ledger)
    with suppress(_DryRunError), updating(store, old.session, old, ledger) as update:
        assets = _assets(update, selection.assets)
        if not selection.files:
            _ungrid(update, assets, selection.days)
        taken: Ledger = {}
        present = []
        for key in _keys(store, update.ledger, selection.files):
            record = update.ledger[key]
            (kept_earlier, earlier), (kept_current, current) = (
                update.pieces.divided(pieces, assets, selection.days)
                for pieces in (record.earlier, record.current)
            )
            if earlier or current:
                taken[key] = record.holding(earlier, current)._replace(bookmark=None)
                update.ledger[key] = taken[key].holding(kept_earlier, kept_current)
                if path := _whereabouts(store, key, update.ledger):
                    present += [path] * bool(current)
                elif not update.ledger[key].pieces:
                    del update.ledger[key]
        if not taken:
            raise InputError(f"{store} has no rows of {selection}. Check the names and dates.")
        update.keeps_losses = False  # the records themselves are kept
        rebuild_tiles(update, (piece for record in taken.values() for piece in record.pieces))
        removals, names = update.removals, tuple(update.assets)
        affected = removals.removed + removals.replaced
        number = removals.keep(store, taken, affected, f"Removed on request: {selection}")
        bars = {names[asset]: count for asset, count in removals.by_asset().items()}
        removed = Removed(bars, removals.replaced, present, number)
        if dry_run:
            raise _DryRunError
        update.save(accept)
    return removed


def restore(store: Location, number: int, accept: Accept) -> tuple[int, int]:
    """Enter a removal's rows again. How many bars that adds, and how many it changes."""
    old = manifest_of(store)
    if (removal := next((r for r in restorable(old) if r.number == number), None)) is None:
        raise InputError(
            f"{store} has no removal {number}. It may be restored already, or over "
            f"{RESTORABLE_DAYS} days old. `mqdist restore` without a number lists the others."
        )
    if (session := Session.model_validate(removal.session)) != old.session:
        raise InputError(
            f"Removal {number} was made under another [session] ({session}). Go back to that "
            "session, run `mqdist ingest`, and then restore it."
        )
    with updating(store, old.session, old, load_ledger(store, old.ledger)) as update:
        records = load_ledger(store, removal.ledger)
        for key, taken in records.items():
            if taken.signature and key not in update.ledger:  # it may have moved since
                key = next((k for k, r in update.ledger.items() if _same_file(r, taken)), key)
            now = update.ledger.get(key, taken.holding((), ()))
            if now.signature == taken.signature:
                earlier, current = taken.earlier + now.earlier, taken.current + now.current
            else:
                earlier, current = taken.pieces + now.earlier, now.current
            if earlier or current:
                update.ledger[key] = now.holding(dict.fromkeys(earlier), dict.fromkeys(current))
        update.removals.kept.remove(removal)
        rebuild_tiles(update, (piece for record in records.values() for piece in record.pieces))
        bars = update.save(accept)
    return int(bars.present.sum() - BarStore(store, old).present.sum()), update.removals.replaced


def _same_file(now: Record, then: Record) -> bool:
    if (now.rank, now.origin.name) != (then.rank, then.origin.name):
        return False
    shares_days = any(a.overlaps(b) for a, b in product(now.pieces, then.pieces))
    return shares_days or now.signature == then.signature or now.origin.path == then.origin.path


def manifest_of(store: Location) -> Manifest:
    if (manifest := Manifest.load(store)) is None:
        raise StoreError(f"There are no bars at {store}. Check the path.")
    return manifest


def _assets(update: Update, names: Sequence[str]) -> int:
    for name in names:
        if name not in update.assets:
            raise InputError(
                f"{update.store} has no asset {name!r}. {suggest(name, update.assets)}"
            )
    return mask_of({update.assets[name] for name in names or update.assets})


def _keys(store: Location, ledger: Ledger, files: Sequence[str]) -> list[str]:
    """The records of files that are given by their paths, or by an end that only one path has."""
    paths = {key: unnumbered(shown(store, key, record)) for key, record in ledger.items()}
    keys = []
    for file in files:
        given, end = str(Location.of(file)), parts_of(os.path.normpath(file))
        found = [
            key
            for key, path in paths.items()
            if given in (path, absolute(store, unnumbered(key))) or file in (key, unnumbered(key))
        ] or [key for key, path in paths.items() if parts_of(path)[-len(end) :] == end]
        if not found:
            hint = suggest(given, set(paths.values()))
            raise InputError(f"{store} has read no file {given}. {hint}")
        if len(distinct := sorted({paths[key] for key in found})) > 1:
            raise InputError(f"{file} could be {listed(distinct)}. Give the whole path.")
        keys += found
    return list(dict.fromkeys(keys) if files else ledger)


def _whereabouts(store: Location, key: str, ledger: Ledger) -> str | None:
    """The path of a record's file, unless it is known to be gone."""
    paths = (ledger[key].origin.path, absolute(store, unnumbered(key)))
    existing = (path for path in paths if "://" in path or os.path.exists(path))
    return next(existing, None) if ledger[key].signature else None


def _ungrid(update: Update, assets: int, days: range) -> None:
    """Bars that were written as a grid become rows, which can then be taken out like others."""
    for (group, block), tile in list(update.tiles.items()):
        rows = bits(assets >> group * GROUP_ASSETS & (1 << GROUP_ASSETS) - 1)
        length = update.session.block_days
        overlaps = days.start < (block + 1) * length and block * length < days.stop
        if tile.gridded and rows and overlaps:
            update.add_filler(ungrid(update.job(group, block), rows, days))
    update.keeps_grids = False
