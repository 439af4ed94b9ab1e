"""What an ingest did and noticed."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from mqdist.ingestion.notes import Notes
from mqdist.store.bars import COUNTS, BarStore


def listed(names: Sequence[str], most: int = 3) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


@dataclass(frozen=True)
class IngestReport:
    changed: bool
    files_read: int
    warnings: list[str] = field(default_factory=list)
    # Totals over the whole store. `coverage` is the share of trading minutes with a bar, on the
    # days that have any, and `feed_errors` counts days.
    assets: dict[str, dict[str, float]] = field(default_factory=dict)
    # Stored bars that this ingest removed, and those to which it gave other prices.
    bars_removed: int = 0
    bars_replaced: int = 0

    @classmethod
    def of(cls, bars: BarStore, changed: bool, files_read: int, notes: Notes) -> Self:
        traded = bars.present > 0
        expected = traded @ bars.trading(bars.days).sum(axis=1)
        assets = {}
        for asset, totals, days, most in zip(
            bars.assets, bars.totals().tolist(), traded.sum(axis=1), expected, strict=True
        ):
            if not days:
                continue
            counts = dict(zip(COUNTS, totals, strict=True))
            stored = counts.pop("bars")
            del counts["rows"]
            coverage = float(stored / max(most, 1))
            assets[asset] = {"days": int(days), "bars": stored, "coverage": coverage, **counts}
        return cls(changed, files_read, notes.sentences(), assets)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)
