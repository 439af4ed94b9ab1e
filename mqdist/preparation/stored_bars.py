"""A store's bars as a model sees them, with the equal-weighted market among the assets."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any, Protocol

import numpy as np

from mqdist.execution.submit import run_calls
from mqdist.preparation.steps.market import bar_sums, market_bars
from mqdist.schema.arrays import Array
from mqdist.schema.errors import StoreError
from mqdist.schema.progress import Progress
from mqdist.schema.session import GROUP_ASSETS, block_of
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

    def __init__(self, store: BarStore, members: Sequence[str], cache: Cache) -> None:
        self.store, self.members, self.cache = store, members, cache
        self._group = {name: n // GROUP_ASSETS for n, name in enumerate(store.assets)}
        self._market: dict[int, _Market] = {}
        self._market_digests: dict[int, str] = {}

    def groups(self, names: Iterable[str]) -> list[list[str]]:
        """Runs of these assets that share a tile, so that each tile is read once."""
        return [list(run) for _, run in groupby(names, self._group.get)]

    def digest(self, name: str, block: int) -> str:
        """A hash of the asset's bars in the block; empty if it has none."""
        return (
            self._market_digests[block] if self._derived(name) else self.store.digest(name, block)
        )

    def tile(self, names: Sequence[str], block: int) -> Bars:
        if not any(map(self._derived, names)):
            return self.store.tile(names, block)
        return _Stacked(
            [self._market[block] if self._derived(a) else self.tile([a], block) for a in names]
        )

    def _derived(self, name: str) -> bool:
        return name == MARKET and bool(self.members)

    def average_market(self, blocks: Iterable[int], client: Any, progress: Progress) -> set[str]:
        """Put the market's sums in the cache, with one task for each block. Gives their keys."""
        calls, numbers = [], block_of(self.store.days)
        for block in blocks if self.members else ():
            # A member without bars is left out, so that a listing changes no earlier block.
            digests = sorted(filter(None, (self.digest(name, block) for name in self.members)))
            self._market_digests[block] = digest(digests) if digests else ""
            days = self.store.days[numbers == block].astype(np.int64)
            self._market[block] = market = _Market(self.cache, f"market-{digest(digests, days)}")
            tiles = [self.tile(group, block) for group in self.groups(self.members)]
            calls.append(partial(_Market.average, market, tiles))
        return set(run_calls(client, calls, "market", progress))


@dataclass(frozen=True)
class _Market:
    cache: Cache
    key: str

    def average(self, members: Sequence[Bars]) -> str:
        if self.cache.get(self.key) is None:
            sums = sum(bar_sums(tile.read(("open", "close"))) for tile in members)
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
