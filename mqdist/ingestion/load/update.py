"""One change to the bar store: committed by its last write, or undone."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mqdist.ingestion.calendars import opening_hours
from mqdist.ingestion.load.checks import misplaced_assets, shifted_assets, stale_assets
from mqdist.ingestion.load.report import IngestReport
from mqdist.ingestion.load.tiles import Built, TileJob
from mqdist.ingestion.notes import Note, Notes
from mqdist.schema.errors import InputError, MqdistError, StoreBusyError
from mqdist.schema.session import BLOCK_DAYS, GROUP_ASSETS, Session
from mqdist.store.bars import BarStore
from mqdist.store.bars.ledger import Ledger, load_ledger, save_ledger
from mqdist.store.bars.manifest import BARS, LEDGERS, PIECES, TILES, Manifest
from mqdist.store.location import Location
from mqdist.store.root import MARKER, is_store, mark_store

# Replaced tiles stay this long, for readers that were opened before.
RETIRED_SECONDS = 3 * 86400

# Sees the bars just before they are committed, and may raise to prevent that.
Accept = Callable[[BarStore], None] | None


class Update:
    def __init__(self, store: Location, session: Session, old: Manifest | None, ledger: Ledger):
        self.store, self.session, self.old = store, session, old
        kept = old if old is not None and old.session == session else Manifest(session)
        self.assets = {asset: i for i, asset in enumerate(old.assets if old else ())}
        self.tiles, self.hours = dict(kept.tiles), dict(kept.hours)
        self.ledger = dict(ledger) if kept is old else {}
        self.notes = Notes()
        self._profiles: dict[int, NDArray[np.float32]] = {}
        self._rebuilt: dict[int, set[int]] = defaultdict(set)  # the assets, by block

    def add_assets(self, names: Iterable[str]) -> None:
        for name in sorted(set(names) - self.assets.keys()):
            self.assets[name] = len(self.assets)

    def add_hours(self, blocks: Collection[int], afresh: bool = False) -> None:
        """Consult the calendar. Days with stored bars keep the hours that they were cut to."""
        for block, hours in opening_hours(self.session, blocks).items():
            if block in self.hours and not afresh:
                for day in {d for (_, b), t in self.tiles.items() if b == block for d in t.days}:
                    hours[day % BLOCK_DAYS] = self.hours[block][day % BLOCK_DAYS]
            self.hours[block] = hours

    def job(self, group: int, block: int) -> TileJob:
        names = tuple(self.assets)[group * GROUP_ASSETS : (group + 1) * GROUP_ASSETS]
        old = self.tiles.get((group, block))
        return TileJob(self.store, self.session, names, block, self.hours.get(block), old)

    def take(self, group: int, block: int, rows: Sequence[int], built: Built) -> None:
        self.tiles.pop((group, block), None)
        if built.entry is not None:
            self.tiles[group, block] = built.entry
        self.notes.absorb(built.notes)
        if built.profile is not None:
            for row in rows:
                asset = group * GROUP_ASSETS + row
                self._rebuilt[block].add(asset)
                self._profiles[asset] = self._profiles.get(asset, 0) + built.profile[row]

    def commit(self, files_read: int, accept: Accept) -> IngestReport:
        manifest = Manifest(self.session, tuple(self.assets), self.tiles, self.hours)
        bars = BarStore(self.store, manifest)
        problems = misplaced_assets(bars, self._profiles)
        if not len(bars.days):
            reasons = [*problems, *self.notes.sentences(), "Check the files and [session]."]
            raise InputError(f"There is no bar to store. {reasons[0]}")
        for kind, texts in {
            "assets with bars out of place": problems,
            "shifted pairs": shifted_assets(bars, self._rebuilt, self.ledger),
            "assets with stale prices": stale_assets(bars, self._profiles),
        }.items():
            self.notes.add(kind, map(Note, texts), len(texts))
        if accept is not None:
            accept(bars)
        ledger = save_ledger(self.store, self.ledger)
        manifest = replace(manifest, ledger=ledger, retired=self._retired())
        mark_store(self.store)
        manifest.save(self.store)
        with suppress(MqdistError):  # the next ingest sweeps what this one cannot
            _sweep(self.store, manifest, self.ledger)
        changed = self.old is None or self.old.fingerprint() != bars.fingerprint
        return IngestReport.of(bars, changed, files_read, self.notes)

    def _retired(self) -> dict[str, float]:
        if self.old is None:
            return {}
        now, current = time.time(), {tile.name for tile in self.tiles.values()}
        since = self.old.retired | {tile.name: now for tile in self.old.tiles.values()}
        return {n: t for n, t in since.items() if n not in current and now - t <= RETIRED_SECONDS}


@contextmanager
def updating(
    store: Location, session: Session, old: Manifest | None, ledger: Ledger
) -> Iterator[Update]:
    """An update whose files are removed again unless it commits."""
    marked = is_store(store)
    _keep_only(store / TILES, _tile_names(old) if old else ())  # a killed ingest's are incomplete
    try:
        yield Update(store, session, old, ledger)
    except StoreBusyError:
        raise  # the files that no manifest names may be those of the run that took over
    except BaseException:
        # Ask the store, as the failure may have come just after the commit.
        with suppress(MqdistError):
            if (current := Manifest.load(store)) is not None:
                _sweep(store, current, load_ledger(store, current.ledger))
            else:
                (store / BARS).remove()
                if not marked:
                    (store / MARKER).remove()
        raise


def _tile_names(manifest: Manifest) -> set[str]:
    return {tile.name for tile in manifest.tiles.values()} | manifest.retired.keys()


def _keep_only(folder: Location, names: Collection[str | None]) -> None:
    for name in folder.names():
        if name not in names:
            (folder / name).remove()


def _sweep(store: Location, manifest: Manifest, ledger: Ledger) -> None:
    """Delete what the manifest does not need, including what killed ingests left."""
    _keep_only(store / TILES, _tile_names(manifest))
    _keep_only(store / PIECES, {p.name for record in ledger.values() for p in record.pieces})
    _keep_only(store / LEDGERS, {manifest.ledger})
    for name in (store / BARS).names():
        if name.endswith(".partial"):
            (store / BARS / name).remove()
