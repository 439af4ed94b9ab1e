"""The store's bars as prepared series: one preparation task for each group of assets."""

from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import groupby
from typing import Any

import numpy as np

from mqdist.execution.submit import run_calls
from mqdist.model.contract import Block, too_few_days
from mqdist.model.layout import Layout
from mqdist.preparation import cached
from mqdist.preparation.cached import BarBlock, Frozen, Group, Prepared
from mqdist.preparation.pipeline import Pipeline
from mqdist.preparation.steps.constants import Constants
from mqdist.preparation.stored_bars import Bars, StoredBars
from mqdist.schema.arrays import Array
from mqdist.schema.errors import StoreError
from mqdist.schema.memory import LEAST_DAYS
from mqdist.schema.progress import Progress
from mqdist.schema.session import fitted_block_of
from mqdist.schema.settings import Preparation
from mqdist.store.bars import BarStore
from mqdist.store.cache import Cache
from mqdist.store.digest import digest


def prepare_store(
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
    whole: bool = False,
) -> "StoredSeries":
    """`days` are those that may be used, and `fitted` is a mask of them.

    `whole` gives the series of a pooled memory equation: with the factors still in them, from
    their first days on, and usable without a window of lags.
    """
    calendar, session = _calendar(bars, days, fitted), bars.session
    stored = StoredBars(bars, layout.in_market, cache, settings.max_gap)
    market_keys = stored.average_market(calendar, client, progress)

    def handles(names: list[str], block: int) -> tuple[Bars, tuple[str, ...]]:
        return stored.tile(names, block), tuple(stored.digest(name, block) for name in names)

    factors, calls = {n: handles([] if whole else layout.factors, n) for n in calendar}, []
    parents, lags = (
        (layout.parent_rows[:, :0], 0) if whole else (layout.parent_rows, layout.model.lags)
    )
    clock = session.bars, session.bar_minutes, LEAST_DAYS if whole else None
    for names in stored.groups(layout.assets):
        group = [layout.index[name] for name in names]
        blocks = {n: BarBlock(*handles(names, n), *factors[n], *calendar[n]) for n in calendar}
        pipeline = Pipeline(settings, parents[group], *clock)
        job = Group(blocks, pipeline, lags, cache, frozen and frozen.take(group), drift)
        calls.append(partial(Group.prepare, job))
    groups = list(run_calls(client, calls, "preparation", progress))
    fitted_days = {n: day[chosen] for n, (day, _, chosen) in calendar.items() if chosen.any()}
    sums, kept = (np.concatenate([getattr(g, name) for g in groups]) for name in ("sums", "kept"))
    constants = Constants.fit(sums, settings, layout.stocks, session.bar_minutes)
    if frozen:
        kept &= constants.drift(frozen.constants) <= drift
        constants = frozen.constants.where(kept, constants)
    min_days = 1 if whole else layout.model.min_days
    series = StoredSeries(groups, constants, ~kept, fitted_days, cache, layout, settings, min_days)
    series.used |= market_keys
    return series


def _calendar(bars: BarStore, days: Array, fitted: Array) -> dict[int, tuple[Array, Array, Array]]:
    """Each block's days, trading minutes and fitted days."""
    # Here and in `loader`, equal arrays are one object, which a task then carries only once.
    numbers, calendar, distinct = fitted_block_of(days, bars.session.bars), {}, dict[str, Array]()
    for number in np.unique(numbers).tolist():
        inside = numbers == number
        trading = bars.trading(days[inside])
        trading = distinct.setdefault(digest(trading), trading)
        calendar[number] = days[inside].astype(np.int64), trading, fitted[inside]
    return calendar


class StoredSeries:
    """The prepared groups as one `Series`."""

    def __init__(
        self,
        groups: list[Prepared],
        constants: Constants,
        refitted: Array,
        days: dict[int, Array],
        cache: Cache,
        layout: Layout,
        settings: Preparation,
        min_days: int,
    ) -> None:
        self._groups, self._days, self.cache, self.blocks = groups, days, cache, list(days)
        self._place = [(g, row) for g, one in enumerate(groups) for row in range(len(one.tally))]
        self.constants, self.refitted = constants, refitted
        self._levelled = settings.seasonality != "none"
        self.loading, self.beta, tally = (
            np.concatenate([getattr(group, name) for group in groups])
            for name in ("loading", "beta", "tally")
        )
        self.scale, self.flat_minutes = np.ones(len(tally)), tally[:, cached.FLAT].astype(np.int64)
        self.minutes = self.constants.profile.shape[1]
        self.used = set().union(*(group.used for group in groups))
        usable = np.block([[entry.days for entry in g.blocks.values()] for g in groups])
        self.failed = layout.left_out(
            usable,
            {
                asset: _why_unfit(tally[asset], count, settings, min_days)
                for asset, count in enumerate(usable.sum(1))
                if count < min_days
            },
        )
        self._constants_of = lru_cache(32)(lambda *assets: self.constants.take(list(assets)))
        self._frozen = [digest(*self.constants.take([a])) for a in range(len(tally))]

    def squared(self, asset: int) -> bool:
        return bool(self.constants.squared[asset])

    def fingerprint(self, assets: Sequence[int], blocks: Sequence[int], constants: bool) -> str:
        places = [self._place[asset] for asset in assets]
        series = [
            self._groups[g].blocks[block].fingerprints[row] for block in blocks for g, row in places
        ]
        if not constants and self._levelled:  # an asset without bars here does not count
            return digest([text for text in series if text])
        return digest(series, [self._frozen[asset] for asset in assets])

    def loader(self, assets: Sequence[int], block: int) -> Any:
        return partial(self._cached(assets, block), self._constants_of(*assets))

    def seasonal(self, assets: Sequence[int], block: int) -> Any:
        """Each over its own usual level, which only the constants know without a seasonality."""
        return (self._cached if self._levelled else self.loader)(assets, block)

    def _cached(self, assets: Sequence[int], block: int) -> Any:
        entries = [
            (self._groups[g].blocks[block].key, [self._place[asset][1] for asset in members])
            for g, members in groupby(assets, lambda asset: self._place[asset][0])
        ]
        return partial(_load, self.cache, entries, self._days[block])


def _load(
    cache: Cache,
    entries: list[tuple[str, list[int]]],
    days: Array,
    constants: Constants | None = None,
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
    found = series["r"], series.get("variance")
    return Block(*(found if constants is None else constants.apply(*found)), days)


def _why_unfit(tally: Array, fitted: int, settings: Preparation, min_days: int) -> str:
    traded, covered, usable = tally[[cached.TRADED, cached.COVERED, cached.USABLE]].astype(int)
    needed = settings.warm_up + min_days
    if covered < min(needed, 0.8 * traded):
        return (
            f"too sparse: bars in {tally[cached.COVERAGE] / traded:.0%} of minutes; {covered} of "
            f"{traded} days reach min_coverage = {settings.min_coverage}, {needed} needed"
        ) + f"; {tally[cached.FLAT]:,.0f} flat bars do not count" * bool(tally[cached.FLAT])
    if covered and not usable:
        return "constant: the price never moves, or only with its factors"
    if usable < needed and settings.warm_up:
        return f"{too_few_days(usable, needed)} (window + min_days)"
    return too_few_days(fitted, min_days)
