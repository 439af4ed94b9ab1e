"""Prepared series whose blocks also carry the crowd, which is averaged once for all equations."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import numpy as np

from mqdist.execution.reduce import Load, Series, Stored, remembered
from mqdist.execution.tasks import task
from mqdist.model.contract import Block
from mqdist.model.crowd import crowd_of, crowd_sums
from mqdist.schema.arrays import Array
from mqdist.schema.session import GROUP_ASSETS
from mqdist.store.digest import digest


class WithCrowd:
    """A `Series`. With `stored`, a block's crowd is kept until a stock's series changes."""

    def __init__(
        self, series: Series, stocks: list[int], stored: Stored | None, scheduler: Any
    ) -> None:
        self._series, self.blocks, self.squared = series, series.blocks, series.squared
        self.minutes, self.scale, self.failed = series.minutes, series.scale, series.failed
        groups = [stocks[n : n + GROUP_ASSETS] for n in range(0, len(stocks), GROUP_ASSETS)]
        loaders = {b: [series.seasonal(group, b) for group in groups] for b in self.blocks}
        self._crowd: dict[int, Callable[[], Array]]
        if stored is None:
            tasks = [task("crowd", _average, *each) for each in loaders.values()]
            found = dask.compute(*tasks, scheduler=scheduler, optimize_graph=False)
            self._crowd = {b: partial(np.asarray, x) for b, x in zip(loaders, found, strict=True)}
            return
        self.keys = {b: "crowd-" + stored.fingerprint(stocks, [b], False) for b in self.blocks}
        self._crowd = {
            b: partial(remembered, stored.cache, key, _average, *loaders[b])
            for b, key in self.keys.items()
        }
        stored.used.update(self.keys.values())
        new = [self._crowd[b] for b, key in self.keys.items() if key not in stored.present]
        dask.compute(*(task("crowd", call) for call in new), scheduler=scheduler)

    def kept_in(self, stored: Stored) -> Stored:
        """`stored` for these series, whose sums depend on the crowd too."""

        def fingerprint(assets: Sequence[int], blocks: Sequence[int], constants: bool) -> str:
            crowds = [self.keys[block] for block in blocks]
            return digest(stored.fingerprint(assets, blocks, constants), crowds)

        return replace(stored, fingerprint=fingerprint)

    def seasonal(self, assets: Sequence[int], block: int) -> Any:
        return self._series.seasonal(assets, block)

    def loader(self, assets: Sequence[int], block: int) -> Any:
        crowd, load = self._crowd[block], self._series.loader(assets, block)
        if dask.is_dask_collection(load):
            return task("series", partial, _attach, crowd, load)
        return partial(_attach, crowd, load)


def _average(*loaders: Load) -> Array:
    first, *rest = (crowd_sums(load().observed_variance) for load in loaders)
    return crowd_of(sum(rest, first))


def _attach(crowd: Callable[[], Array], load: Load) -> Block:
    return replace(load(), crowd=crowd())
