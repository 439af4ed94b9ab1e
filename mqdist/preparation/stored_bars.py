"""A store's bars as a model sees them, with the market, and daily bars as one block."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any, Protocol

import numpy as np

from mqdist.execution.submit import run_calls
from mqdist.preparation.steps.daily import PREVIOUS, previous_closes
from mqdist.preparation.steps.market import bar_sums, market_bars
from mqdist.schema.arrays import Array
from mqdist.schema.errors import StoreError
from mqdist.schema.progress import Progress
from mqdist.schema.session import GROUP_ASSETS, fitted_block_of
from mqdist.schema.settings import MARKET
from mqdist.store.bars import BarStore
from mqdist.store.cache import Cache
from mqdist.store.digest import digest


class Bars(Protocol):
    """A small handle on some assets' bars in one block, which a task can carry."""

    def read(self, fields: Sequence[str]) -> dict[str, Array]:
        """Each field as (asset, day, minute), NaN where there is no bar."""


class StoredBars:
    """`members` are the assets that make up the market. There are none if the model has none."""

    def __init__(self, store: BarStore, members: Sequence[str], cache: Cache, max_gap: int) -> None:
        self.store, self.members, self.cache, self.max_gap = store, members, cache, max_gap
        self._stored_blocks = np.unique(store.session.block_of(store.days)).tolist()
        self._group = {name: n // GROUP_ASSETS for n, name in enumerate(store.assets)}
        self._market: dict[int, _Market] = {}
        self._market_digests: dict[int, str] = {}

    def groups(self, names: Iterable[str]) -> list[list[str]]:
        """Runs of these assets that share a tile, so that each tile is read once."""
        return [list(run) for _, run in groupby(names, self._group.get)]

    def digest(self, name: str, block: int) -> str:
        """A hash of the asset's bars in the block; empty if it has none."""
        if self._derived(name):
            return self._market_digests[block]
        if self.store.session.daily:
            return _joined(self.store.digest(name, each) for each in self._stored_blocks)
        return self.store.digest(name, block)

    def tile(self, names: Sequence[str], block: int) -> Bars:
        if any(map(self._derived, names)):
            market = self._market[block]
            return _Stacked([market if self._derived(a) else self.tile([a], block) for a in names])
        if self.store.session.daily:
            tiles = [self.store.tile(names, each) for each in self._stored_blocks]
            return _History(tiles, self.store.days.astype(np.int64), self.max_gap)
        return self.store.tile(names, block)

    def _derived(self, name: str) -> bool:
        return name == MARKET and bool(self.members)

    def average_market(self, blocks: Iterable[int], client: Any, progress: Progress) -> set[str]:
        """Put the market's sums in the cache, with one task for each block. Gives their keys."""
        calls, session = [], self.store.session
        numbers = fitted_block_of(self.store.days, session.bars)
        fields = PREVIOUS if session.daily else "open", "close"
        for block in blocks if self.members else ():
            content = _joined(sorted(self.digest(name, block) for name in self.members))
            self._market_digests[block] = content
            days = self.store.days[numbers == block].astype(np.int64)
            self._market[block] = market = _Market(self.cache, f"market-{digest(content, days)}")
            tiles = [self.tile(group, block) for group in self.groups(self.members)]
            calls.append(partial(_Market.average, market, tiles, fields))
        return set(run_calls(client, calls, "market", progress))


def _joined(digests: Iterable[str]) -> str:
    """Those without bars are left out, so that a listing changes no earlier block's market."""
    kept = [text for text in digests if text]
    return digest(kept) if kept else ""


@dataclass(frozen=True)
class _History:
    """Daily bars over all `days` of the store, which have the previous close as a field."""

    tiles: Sequence[Bars]
    days: Array
    max_gap: int

    def read(self, fields: Sequence[str]) -> dict[str, Array]:
        stored = [field for field in fields if field != PREVIOUS]
        parts = [tile.read(stored) for tile in self.tiles]
        prices = {field: np.concatenate([part[field] for part in parts], 1) for field in stored}
        return prices | {PREVIOUS: previous_closes(prices["close"], self.days, self.max_gap)}


@dataclass(frozen=True)
class _Market:
    cache: Cache
    key: str

    def average(self, members: Sequence[Bars], fields: Sequence[str]) -> str:
        if self.cache.get(self.key) is None:
            sums = sum(bar_sums(tile.read(fields)) for tile in members)
            self.cache.put(self.key, {"sums": np.asarray(sums)})
        return self.key

    def read(self, fields: Sequence[str]) -> dict[str, Array]:
        if (entry := self.cache.get(self.key)) is None:
            path = self.cache.folder / self.key
            raise StoreError(f"{path} is missing or damaged. Run again to rebuild it.")
        bars = market_bars(entry["sums"])
        return {field: bars[field] for field in fields}


@dataclass(frozen=True)
class _Stacked:
    parts: Sequence[Bars]

    def read(self, fields: Sequence[str]) -> dict[str, Array]:
        parts = [part.read(fields) for part in self.parts]
        return {field: np.concatenate([part[field] for part in parts]) for field in fields}
