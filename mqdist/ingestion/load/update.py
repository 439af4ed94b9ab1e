"""One change to the bar store: committed by its last write, or undone."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mqdist.ingestion.asset_names import lookalikes
from mqdist.ingestion.calendars import opening_hours
from mqdist.ingestion.load.checks import misplaced_assets, shifted_assets, stale_assets
from mqdist.ingestion.load.removals import Removals
from mqdist.ingestion.load.report import IngestReport
from mqdist.ingestion.load.rows import Pieces
from mqdist.ingestion.load.tiles import Built, TileJob
from mqdist.ingestion.notes import Note, Notes
from mqdist.schema.errors import InputError, MqdistError, StoreBusyError
from mqdist.schema.session import GROUP_ASSETS, Session
from mqdist.store.bars import BarStore
from mqdist.store.bars.ledger import FILLER_RANK, Ledger, Piece, Record, load_ledger, save_ledger
from mqdist.store.bars.manifest import MANIFEST, SPARE_MANIFEST, UNCOMMITTED, Manifest
from mqdist.store.bars.sweep import sweep, sweep_tiles, sweep_uncommitted
from mqdist.store.location import Location
from mqdist.store.root import MARKER, is_store, mark_store

# Replaced tiles stay this long, for readers that were opened before.
RETIRED_SECONDS = 3 * 86400

_FILLER = "write_bars"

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
        self.removals = Removals(old or kept, session)
        self.keeps_grids = self.keeps_losses = True  # see `TileJob`
        self._profiles: dict[int, NDArray[np.float32]] = {}
        self._rebuilt: dict[int, set[int]] = defaultdict(set)  # the assets, by block

    @property
    def pieces(self) -> Pieces:
        return Pieces(self.store, tuple(self.assets), self.session.block_days)

    def add_filler(self, pieces: Sequence[Piece]) -> None:
        if pieces:
            known = self.ledger.get(_FILLER, Record("", FILLER_RANK, ()))
            self.ledger[_FILLER] = known.holding((), (*known.pieces, *pieces))

    def add_assets(self, names: Iterable[str]) -> None:
        for name in sorted(set(names) - self.assets.keys()):
            self.assets[name] = len(self.assets)

    def add_hours(self, blocks: Collection[int], afresh: bool = False) -> None:
        """Consult the calendar. Days with stored bars keep the hours that they were cut to."""
        for block, hours in opening_hours(self.session, blocks).items():
            if block in self.hours and not afresh:
                for day in {d for (_, b), t in self.tiles.items() if b == block for d in t.days}:
                    hours[day % len(hours)] = self.hours[block][day % len(hours)]
            self.hours[block] = hours

    def job(self, group: int, block: int) -> TileJob:
        first = group * GROUP_ASSETS
        names = tuple(self.assets)[first : first + GROUP_ASSETS]
        tile = names, block, self.hours.get(block), self.tiles.get((group, block)), first
        return TileJob(self.store, self.session, *tile, self.keeps_grids, self.keeps_losses)

    def take(self, group: int, block: int, rows: Sequence[int], built: Built) -> None:
        self.tiles.pop((group, block), None)
        if built.entry is not None:
            self.tiles[group, block] = built.entry
        self.notes.absorb(built.notes)
        self.removals.losses.append(built.losses)
        self.add_filler(built.filler)
        for row in rows if built.profile is not None or self.session.daily else ():
            self._rebuilt[block].add(asset := group * GROUP_ASSETS + row)
            if built.profile is not None:
                self._profiles[asset] = self._profiles.get(asset, 0) + built.profile[row]

    def commit(self, files_read: int, accept: Accept) -> IngestReport:
        """Check the new bars, save them and report."""
        bars, rebuilt = self._bars(), sorted(set().union(*self._rebuilt.values()))
        problems = misplaced_assets(bars, self._profiles, self.notes.unsure_clocks)
        if not len(bars.days):
            remedy = "Check the files, [session], and any symbols or exclude in [[source]]."
            reasons = [*problems, *self.notes.sentences(), remedy]
            raise InputError(f"There is no bar to store. {reasons[0]}")
        for kind, texts in {
            "assets with bars out of place": problems,
            "shifted pairs": shifted_assets(bars, self._rebuilt, self.ledger),
            "assets with stale prices": stale_assets(bars, rebuilt),
            "assets with similar names": lookalikes(
                bars.assets, bars.present > 0, {bars.assets[asset] for asset in rebuilt}
            ),
        }.items():
            self.notes.add(kind, map(Note, texts), len(texts))
        self.save(accept, bars)
        changed = self.old is None or self.old.fingerprint() != bars.fingerprint
        removed = self.removals.removed + self._cut_by_session(bars)
        report = IngestReport.of(bars, changed, files_read, self.notes)
        return replace(report, bars_removed=removed, bars_replaced=self.removals.replaced)

    def save(self, accept: Accept, bars: BarStore | None = None) -> BarStore:
        bars = bars or self._bars()
        if accept is not None:
            accept(bars)
        if self.keeps_losses:
            self.notes.absorb(self.removals.keep_losses(self.store, self.ledger, bars.assets))
        manifest = replace(
            bars.manifest,
            ledger=save_ledger(self.store, self.ledger),
            retired=self._retired(),
            removals=tuple(self.removals.kept),
            removal_count=self.removals.count,
        )
        mark_store(self.store)
        manifest.save(self.store)
        with suppress(MqdistError):  # the next ingest sweeps what this one cannot
            manifest.save(self.store, SPARE_MANIFEST)
            sweep(self.store, manifest, self.ledger)
        return bars

    def _bars(self) -> BarStore:
        manifest = Manifest(self.session, tuple(self.assets), self.tiles, self.hours)
        return BarStore(self.store, manifest)

    def _cut_by_session(self, bars: BarStore) -> int:
        if self.old is None or self.old.session == self.session:
            return 0
        before = BarStore(self.store, self.old).present.sum(axis=1)
        fewer = int((before - bars.present.sum(axis=1)[: len(before)]).clip(0).sum())
        text = (
            f"Removed {fewer:,} stored bars: [session] changed. Going back to the earlier "
            "[session] brings them back, for as long as their files exist."
        )
        self.notes.add("removals", [Note(text)], int(fewer > 0))
        return fewer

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
    sweep_tiles(store, old)  # a killed ingest's are incomplete
    try:
        if old is None:
            (store / MANIFEST).write(UNCOMMITTED, durable=True)
        yield Update(store, session, old, ledger)
    except StoreBusyError:
        raise  # the files that no manifest names may be those of the run that took over
    except BaseException:
        # Ask the store, as the failure may have come just after the commit.
        with suppress(MqdistError):
            if (current := Manifest.load(store)) is not None:
                sweep(store, current, load_ledger(store, current.ledger))
            else:
                sweep_uncommitted(store)
                if not marked:
                    (store / MARKER).remove()
        raise
