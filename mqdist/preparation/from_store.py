"""The store's bars as prepared series: one preparation task for each group of assets."""

from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import groupby
from typing import Any

import numpy as np

from mqdist.execution.submit import run_calls
from mqdist.model.contract import Block, too_few_days
from mqdist.model.layout import Layout
from mqdist.preparation import cached as prepare
from mqdist.preparation.cached import BarBlock, Frozen, Group, Prepared
from mqdist.preparation.steps.constants import Constants
from mqdist.schema.arrays import Array
from mqdist.schema.errors import StoreError
from mqdist.schema.progress import Progress
from mqdist.schema.session import GROUP_ASSETS, block_of
from mqdist.schema.settings import Preparation
from mqdist.store.bars import BarStore
from mqdist.store.cache import Cache
from mqdist.store.digest import digest


class StoredSeries:
    """Building it runs the preparation. `days` are those that may be used, `fitted` a mask."""

    def __init__(
        self,
        bars: BarStore,
        layout: Layout,
        settings: Preparation,
        days: Array,
        fitted: Array,
        *,
        cache: Cache,
        frozen: Frozen | None,
        drift: float,
        client: Any,
        progress: Progress,
    ) -> None:
        self.cache, numbers = cache, block_of(days)
        # Here and in `loader`, equal arrays are one object, which a task then carries only once.
        calendar, distinct = {}, dict[str, Array]()
        for number in np.unique(numbers).tolist():
            inside = numbers == number
            trading = bars.trading(days[inside])
            trading = distinct.setdefault(digest(trading), trading)
            calendar[number] = days[inside].astype(np.int64), trading, fitted[inside]
        self._days = {n: day[chosen] for n, (day, _, chosen) in calendar.items() if chosen.any()}
        self.blocks = list(self._days)

        factors = [layout.assets[a] for a in layout.sources] if any(layout.parents) else []
        parents = np.full((len(layout.assets), max(map(len, layout.parents))), -1)
        for row, chain in zip(parents, layout.parents, strict=True):
            row[: len(chain)] = layout.column[list(chain)]
        shared = {
            n: (bars.tile(factors, n), tuple(bars.digest(f, n) for f in factors)) for n in calendar
        }

        # Groups follow the store's tiles, so that each is read once.
        tile_of = {name: n // GROUP_ASSETS for n, name in enumerate(bars.assets)}
        runs = groupby(range(len(layout.assets)), lambda a: tile_of[layout.assets[a]])
        groups = [list(run) for _, run in runs]
        self._place = [(g, row) for g, group in enumerate(groups) for row in range(len(group))]
        calls = []
        for group in groups:
            names = [layout.assets[a] for a in group]
            blocks = {
                n: BarBlock(
                    bars.tile(names, n),
                    shared[n][0],
                    tuple(bars.digest(name, n) for name in names),
                    shared[n][1],
                    *calendar[n],
                )
                for n in calendar
            }
            own = frozen and frozen.take(group)
            job = Group(blocks, parents[group], settings, layout.model.lags, cache, own, drift)
            calls.append(partial(Group.prepare, job))
        self._groups: list[Prepared] = list(run_calls(client, calls, "preparation", progress))

        self.constants = Constants.stack([group.constants for group in self._groups])
        self.loading, self.beta, self.refitted, tally = (
            np.concatenate([getattr(group, name) for group in self._groups])
            for name in ("loading", "beta", "refitted", "tally")
        )
        self.used = set().union(*(group.used for group in self._groups))
        usable = np.block([[entry.days for entry in g.blocks.values()] for g in self._groups])
        self.failed = layout.left_out(
            usable,
            {
                asset: _why_unfit(tally[asset], count, settings, layout.model.min_days)
                for asset, count in enumerate(usable.sum(1))
                if count < layout.model.min_days
            },
        )
        self._constants_of = lru_cache(32)(lambda *assets: self.constants.take(list(assets)))
        self._frozen = [digest(*self.constants.take([a])) for a in range(len(tally))]

    def squared(self, asset: int) -> bool:
        return bool(self.constants.squared[asset])

    def fingerprint(self, assets: Sequence[int], blocks: Sequence[int]) -> str:
        places = [self._place[asset] for asset in assets]
        series = [
            self._groups[g].blocks[block].fingerprints[row] for block in blocks for g, row in places
        ]
        return digest(series, [self._frozen[asset] for asset in assets])

    def loader(self, assets: Sequence[int], block: int) -> Any:
        entries = [
            (self._groups[g].blocks[block].key, [self._place[asset][1] for asset in members])
            for g, members in groupby(assets, lambda asset: self._place[asset][0])
        ]
        constants = self._constants_of(*assets)
        return partial(_load, self.cache, entries, constants, self._days[block])


def _load(
    cache: Cache, entries: list[tuple[str, list[int]]], constants: Constants, days: Array
) -> Block:
    parts = []
    for key, rows in entries:
        if (entry := cache.get(f"series-{key}")) is None:
            # Others may be damaged too. Without their summaries, the next run rebuilds them all.
            cache.keep_only([name for name in cache.names() if not name.startswith("summary-")])
            raise StoreError(
                f"{cache.folder / f'series-{key}'} is missing or damaged. Run again to rebuild it."
            )
        parts.append((entry, rows))
    series = {name: np.concatenate([e[name][rows] for e, rows in parts]) for name in parts[0][0]}
    return Block(*constants.apply(series["r"], series.get("variance")), days)


def _why_unfit(tally: Array, fitted: int, settings: Preparation, min_days: int) -> str:
    traded, covered, usable = tally[[prepare.TRADED, prepare.COVERED, prepare.USABLE]].astype(int)
    needed = settings.window + min_days
    if covered < min(needed, 0.8 * traded):
        return (
            f"too sparse: bars in {tally[prepare.COVERAGE] / traded:.0%} of minutes; {covered} of "
            f"{traded} days reach min_coverage = {settings.min_coverage}, {needed} needed"
        )
    if covered and not usable:
        return "constant: the price never moves, or only with its factors"
    if usable < needed:
        return f"{too_few_days(usable, needed)} (window + min_days)"
    return too_few_days(fitted, min_days)
