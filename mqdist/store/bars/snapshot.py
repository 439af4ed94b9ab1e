"""The bars as they were at one commit."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mqdist.schema.errors import InputError, StoreError
from mqdist.schema.section import suggest
from mqdist.schema.session import GROUP_ASSETS
from mqdist.store.bars.manifest import TILES, Manifest
from mqdist.store.bars.tiles import COUNTS, Cut, Tile, TileEntry, read_counts
from mqdist.store.location import Location


class BarStore:
    """An immutable snapshot: later ingests do not change what it reads."""

    def __init__(self, store: Location, manifest: Manifest) -> None:
        self.location = store
        self.manifest = manifest
        self.session = manifest.session
        self.assets = manifest.assets
        self.fingerprint = manifest.fingerprint()
        self._positions = {asset: position for position, asset in enumerate(self.assets)}

        traded = [tile.days[tile.present.any(axis=0)] for tile in manifest.tiles.values()]
        self._days = np.unique(np.concatenate([np.empty(0, np.int32), *traded]))
        self.days: NDArray[np.datetime64] = self._days.astype("datetime64[D]")
        self.present = np.zeros((len(self.assets), len(self.days)), np.int32)
        for (group, _), tile in manifest.tiles.items():
            used = tile.present.any(axis=0)
            columns = np.searchsorted(self._days, tile.days[used])
            self.present[_rows(group, tile), columns] = tile.present[:, used]

    @classmethod
    def open(cls, store: Location) -> Self:
        manifest = Manifest.load(store)
        if manifest is None or not len((bars := cls(store, manifest)).days):
            raise StoreError(
                f"There are no bars at {store}. Check the path, or run `mqdist ingest`."
            )
        return bars

    @property
    def traded(self) -> NDArray[np.bool_]:
        """Which assets have bars. The others keep their places in the tiles, but are not shown."""
        return np.asarray(self.present.any(axis=1))

    def trading(self, days: NDArray[np.datetime64]) -> NDArray[np.bool_]:
        """Whether the market is open, by day and minute."""
        days = np.asarray(days, "datetime64[D]")
        trading = np.tile(self.session.outside_breaks, (len(days), 1))
        blocks = self.session.block_of(days)
        for block in self.manifest.hours.keys() & set(blocks.tolist()):
            inside = blocks == block
            hours = self.manifest.hours[block]
            trading[inside] &= hours[days[inside].astype(int) % len(hours)]
        return trading

    def digest(self, asset: str, block: int) -> str:
        """A hash of the asset's bars in the block; empty if it has none."""
        group, row = self._place(asset)
        tile = self.manifest.tiles.get((group, block))
        return tile.digests[row] if tile and row < len(tile.digests) else ""

    def tile(self, assets: Sequence[str], block: int) -> Tile:
        """A handle on these assets' bars, on the store's days within the block."""
        length = self.session.block_days
        days = self._days[self._days // length == block]
        places = np.zeros(length, np.uint16)
        places[days % length] = np.arange(1, len(days) + 1)
        wanted = defaultdict(list)
        for target, asset in enumerate(assets):
            group, row = self._place(asset)
            if (tile := self.manifest.tiles.get((group, block))) and row < len(tile.digests):
                wanted[group].append((row, target))
        cuts = []
        for group, pairs in wanted.items():
            tile = self.manifest.tiles[group, block]
            rows, targets = zip(*pairs, strict=True)
            stored_days = places[tile.days % length].tobytes()
            cuts.append(Cut(tile.name, len(tile.digests), rows, targets, stored_days))
        shape = (len(assets), len(days), self.session.bars)
        return Tile(self.location / TILES, shape, tuple(cuts))

    def totals(self) -> NDArray[np.int64]:
        """The quality counts (asset, count), summed over all days."""
        totals = np.zeros((len(self.assets), len(COUNTS)), np.int64)
        for (group, _), tile in self.manifest.tiles.items():
            totals[_rows(group, tile)] += tile.totals
        return totals

    def quality(self) -> tuple[NDArray[np.datetime64], NDArray[np.int32]]:
        """The days on which any row falls, and the quality counts (asset, day, count)."""
        days = np.unique(np.concatenate([tile.days for tile in self.manifest.tiles.values()]))
        counts = np.zeros((len(self.assets), len(days), len(COUNTS)), np.int32)
        for (group, _), tile in self.manifest.tiles.items():
            columns = np.searchsorted(days, tile.days)
            counts[_rows(group, tile), columns] = read_counts(self.location / TILES, tile)
        return days.astype("datetime64[D]"), counts

    def _place(self, asset: str) -> tuple[int, int]:
        if asset not in self._positions:
            raise InputError(
                f"{self.location} has no asset {asset!r}. {suggest(asset, self.assets)}"
            )
        return divmod(self._positions[asset], GROUP_ASSETS)


def _rows(group: int, tile: TileEntry) -> slice:
    # A tile written before its group was full holds the group's first assets only.
    return slice(group * GROUP_ASSETS, group * GROUP_ASSETS + len(tile.digests))
