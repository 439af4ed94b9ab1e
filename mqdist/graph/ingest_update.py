"""One change to the bar store: committed by its last write, or undone."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np
from numpy.typing import NDArray

from mqdist.graph.ingest_report import IngestReport
from mqdist.graph.ingest_tiles import Built, TileJob
from mqdist.readers.calendars import opening_hours
from mqdist.readers.checks import misplaced, shifted
from mqdist.readers.notes import Note, Notes
from mqdist.schema.errors import InputError, MqdistError
from mqdist.schema.session import BLOCK_DAYS, GROUP_ASSETS, Session, block_of
from mqdist.storage.bars import COUNTS, BarStore
from mqdist.storage.bars.ledger import Ledger, load_ledger, save_ledger
from mqdist.storage.bars.manifest import BARS, LEDGERS, PIECES, TILES, Manifest
from mqdist.storage.location import Location
from mqdist.storage.root import MARKER, is_store, mark_store

# Replaced tiles stay this long, for readers that were opened before.
RETIRED_SECONDS = 3 * 86400
# The search for shifted sources compares this many assets over this many days.
_COMPARED_ASSETS, _COMPARED_DAYS = 32, 20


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
        for row in rows if built.profile is not None else ():
            asset = group * GROUP_ASSETS + row
            self._rebuilt[block].add(asset)
            self._profiles[asset] = self._profiles.get(asset, 0) + built.profile[row]  # type: ignore[index]

    def commit(self, files_read: int, accept: Callable[[BarStore], None] | None) -> IngestReport:
        manifest = Manifest(self.session, tuple(self.assets), self.tiles, self.hours)
        bars = BarStore(self.store, manifest)
        self._check_zones(bars)
        if not len(bars.days):
            reasons = (
                self.notes.shown.get("assets with bars out of place") or self.notes.sentences()
            )
            raise InputError(
                "No bar lies within the session's trading hours. "
                + str(reasons[0] if reasons else "Check the files, and the keys of [session].")
            )
        self._check_shifts(bars)
        self._check_stale(bars)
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

    def _check_zones(self, bars: BarStore) -> None:
        alike = defaultdict(list)
        for asset, profile in self._profiles.items():
            # A few new rows outside the window say nothing against an asset's long history.
            news = profile[2].sum() >= min(3, np.count_nonzero(bars.present[asset]))
            if news and (problem := misplaced(profile, self.session)):
                alike[problem].append(bars.assets[asset])
        for problem, names in alike.items():
            others = f" and {len(names) - 3} more" * (len(names) > 3)
            note = Note(f"{', '.join(names[:3])}{others}: {problem}")
            self.notes.add("assets with bars out of place", [note])

    def _check_stale(self, bars: BarStore) -> None:
        totals = dict(zip(COUNTS, bars.totals().T, strict=True))
        for asset in self._profiles:
            if totals["stale"][asset] > max(100, totals["bars"][asset] / 2):
                text = (
                    f"{bars.assets[asset]}: {totals['stale'][asset] / totals['bars'][asset]:.0%} "
                    "of the bars only repeat the previous close. Check that the feed is alive."
                )
                self.notes.add("assets with stale prices", [Note(text)])

    def _check_shifts(self, bars: BarStore) -> None:
        blocks = block_of(bars.days)
        # Where the rebuilt assets have most days in common with others.
        shared = (bars.present > 0) & (np.count_nonzero(bars.present, axis=0) > 1)
        overlap = {
            block: min(_COMPARED_DAYS * len(assets), shared[:, blocks == block][list(assets)].sum())
            for block, assets in self._rebuilt.items()
        }
        if not any(overlap.values()):
            return
        block = max(overlap, key=lambda block: (overlap[block], block))
        present = bars.present[:, blocks == block]
        by_source: dict[int, int] = defaultdict(int)
        for record in self.ledger.values():
            masks = (piece.assets for piece in record.pieces if piece.block == block)
            by_source[record.rank] = reduce(or_, masks, by_source[record.rank])
        fullest = np.argsort(-present.sum(axis=1), kind="stable").tolist()
        chosen = [
            a for mask in by_source.values() for a in [a for a in fullest if mask >> a & 1][:4]
        ]
        chosen += sorted(self._rebuilt[block], reverse=True) + fullest
        chosen = sorted(list(dict.fromkeys(chosen))[:_COMPARED_ASSETS])
        days = np.argsort(np.count_nonzero(present[chosen], axis=0), kind="stable")[
            -_COMPARED_DAYS:
        ]
        names = [bars.assets[asset] for asset in chosen]
        prices = bars.tile(names, block).read(["open", "close"])
        moves = prices["close"][:, days] - prices["open"][:, days]
        for text in shifted(names, moves, self.session.bar_minutes):
            self.notes.add("shifted pairs", [Note(text)])


@contextmanager
def updating(
    store: Location, session: Session, old: Manifest | None, ledger: Ledger
) -> Iterator[Update]:
    """An update whose files are removed again unless it commits."""
    marked = is_store(store)
    try:
        yield Update(store, session, old, ledger)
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


def _sweep(store: Location, manifest: Manifest, ledger: Ledger) -> None:
    """Delete what the manifest does not need, including what killed ingests left."""
    needed: dict[str, Collection[str | None]] = {
        TILES: {tile.name for tile in manifest.tiles.values()} | manifest.retired.keys(),
        PIECES: {piece.name for record in ledger.values() for piece in record.pieces},
        LEDGERS: {manifest.ledger},
    }
    for folder, names in needed.items():
        for name in (store / folder).names():
            if name not in names:
                (store / folder / name).remove()
    for name in (store / BARS).names():
        if name.endswith(".partial"):
            (store / BARS / name).remove()
