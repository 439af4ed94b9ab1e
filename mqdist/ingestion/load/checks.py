"""Which of the bars just ingested to examine for signs of a mistake, and what to say."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from mqdist.ingestion.checks import misplaced, shifted
from mqdist.ingestion.load.report import listed
from mqdist.store.bars import COUNTS, BarStore
from mqdist.store.bars.ledger import Ledger

# The search for shifted sources compares this many assets over this many days.
_ASSETS, _DAYS = 32, 20


def misplaced_assets(
    bars: BarStore, profiles: Mapping[int, NDArray[np.float32]], unsure: Collection[str]
) -> list[str]:
    alike = defaultdict(list)
    for asset, profile in profiles.items():
        # A few rows outside the window say nothing, unless they are all there is.
        telling = profile[0].sum() >= (120 if bars.present[asset].any() else 30) or not len(
            bars.days
        )
        if telling and (problem := misplaced(profile, bars.session, bars.assets[asset] in unsure)):
            alike[problem].append(bars.assets[asset])
    return [f"{listed(names)}: {problem}" for problem, names in alike.items()]


def stale_assets(bars: BarStore, assets: Iterable[int]) -> list[str]:
    totals = dict(zip(COUNTS, bars.totals().T, strict=True))
    stale, stored = totals["stale"], totals["bars"]
    return [
        f"{bars.assets[asset]}: {stale[asset] / stored[asset]:.0%} of the bars only repeat the "
        "previous close. Check that the feed is alive."
        for asset in assets
        if stale[asset] > max(100, stored[asset] / 2)
    ]


def shifted_assets(bars: BarStore, rebuilt: Mapping[int, set[int]], ledger: Ledger) -> list[str]:
    """Compare assets in the block where those rebuilt share most days with others."""
    if bars.session.daily:
        return []
    blocks = bars.session.block_of(bars.days)
    shared = (bars.present > 0) & (np.count_nonzero(bars.present, axis=0) > 1)
    overlap = {
        block: min(_DAYS * len(assets), shared[:, blocks == block][list(assets)].sum())
        for block, assets in rebuilt.items()
    }
    if not any(overlap.values()):
        return []
    block = max(overlap, key=lambda block: (overlap[block], block))
    present = bars.present[:, blocks == block]
    fullest = np.argsort(-present.sum(axis=1), kind="stable").tolist()

    by_source: dict[int, int] = defaultdict(int)
    for record in ledger.values():
        for piece in record.pieces:
            by_source[record.rank] |= piece.assets if piece.block == block else 0
    of_sources = [[a for a in fullest if mask >> a & 1][:4] for mask in by_source.values()]
    wanted = [*(a for assets in of_sources for a in assets), *sorted(rebuilt[block]), *fullest]
    chosen = sorted(list(dict.fromkeys(wanted))[:_ASSETS])

    names = [bars.assets[asset] for asset in chosen]
    days = np.argsort(np.count_nonzero(present[chosen], axis=0), kind="stable")[-_DAYS:]
    prices = bars.tile(names, block).read(["open", "close"])
    moves = prices["close"][:, days] - prices["open"][:, days]
    with threadpool_limits(1):  # small products, on cores that workers may be using
        return list(shifted(names, moves, bars.session.bar_minutes))
