"""Counting and explaining the bars that an update takes away, and keeping them for a while."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from mqdist.ingestion.load.losses import Losses
from mqdist.ingestion.load.report import listed
from mqdist.ingestion.notes import Note, Notes
from mqdist.schema.session import Session
from mqdist.store.bars.ledger import FILLER_RANK, Ledger, Piece, Record, save_ledger, top_rank
from mqdist.store.bars.manifest import Manifest, Removal
from mqdist.store.location import Location

# What was removed or replaced can be restored for this long.
RESTORABLE_DAYS = 30


def restorable(manifest: Manifest) -> list[Removal]:
    oldest = time.time() - RESTORABLE_DAYS * 86400
    return [removal for removal in manifest.removals if removal.time >= oldest]


def how_to_restore(number: int) -> str:
    return f"For {RESTORABLE_DAYS} days, `mqdist restore CATALOG {number}` brings them back."


class Removals:
    """Those of one update, and the earlier ones that can still be restored."""

    def __init__(self, old: Manifest, session: Session) -> None:
        self.session = session.model_dump(mode="json")
        self.block_days = session.block_days
        self.kept = restorable(old)
        self.count = old.removal_count
        self.losses: list[Losses] = []
        self._reasons: dict[int, list[tuple[bool, Piece, str]]] = defaultdict(list)

    @property
    def removed(self) -> int:
        return sum(self.by_asset().values())

    @property
    def replaced(self) -> int:
        return sum(losses.replaced for losses in self.losses)

    def by_asset(self) -> Counter[int]:
        counts = Counter[int]()
        for losses in self.losses:
            for asset, _, bars in losses.removed:
                counts[asset] += bars
        return counts

    def expect(self, pieces: Iterable[Piece], why: str, last: bool = False) -> None:
        """The reason for any removal on these assets and days. A `last` one yields to others."""
        for piece in pieces:
            self._reasons[piece.block].append((last, piece, why))

    def keep(self, store: Location, records: Ledger, bars: int, what: str) -> int:
        """Keep records that `restore` can enter again, and return their number."""
        self.count += 1
        ledger = save_ledger(store, records)
        self.kept.append(Removal(self.count, time.time(), bars, what, ledger, self.session))
        return self.count

    def keep_losses(self, store: Location, ledger: Ledger, assets: Sequence[str]) -> Notes:
        """Keep the bars that the new tiles lack or replace, and warn of the first."""

        def record(kind: str, rank: int) -> Record:
            return Record("", rank, tuple(p for each in self.losses for p in getattr(each, kind)))

        notes, reasons = Notes(), self._explained(assets)
        if reasons:
            name, ranks = f"restored #{self.count + 1}", (FILLER_RANK, top_rank(ledger))
            records = {
                name: record("missing", ranks[0]),
                f"{name} #2": record("overruled", ranks[1]),
            }
            what = listed([f"Removed, as {why}" for why in reasons], 1)
            remedy = how_to_restore(self.keep(store, records, self.removed, what))
            texts = (
                f"Removed {bars.total():,} stored bars of {listed(sorted(bars))}: {why}. {remedy}"
                for why, bars in reasons.items()
            )
            notes.add("removals", map(Note, texts), len(reasons))
            if len(reasons) > 1:
                notes.add("totals", [Note(f"In all, {self.removed:,} stored bars were removed.")])
        if self.replaced:
            records = {f"restored #{self.count + 1}": record("changed", top_rank(ledger))}
            self.keep(store, records, self.replaced, "Replaced by other prices")
        return notes

    def _explained(self, assets: Sequence[str]) -> dict[str, Counter[str]]:
        """The removed bars of each asset, by reason."""
        reasons: dict[str, Counter[str]] = defaultdict(Counter)
        for expected in self._reasons.values():
            expected.sort(key=lambda reason: reason[0])
        for losses in self.losses:
            for asset, date, bars in losses.removed:
                block, day = divmod(date, self.block_days)
                fitting = (
                    why
                    for _, piece, why in self._reasons[block]
                    if piece.assets >> asset & piece.days >> day & 1
                )
                reasons[next(fitting, "their days were written anew")][assets[asset]] += bars
        return reasons
