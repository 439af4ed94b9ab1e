"""Sum a contribution over all blocks of days on Dask, reusing the sums that are stored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from typing import Any, Protocol

import dask
import numpy as np

from mqdist.execution.tasks import task
from mqdist.model.contract import Block, Equations
from mqdist.schema.arrays import Array
from mqdist.store.cache import Cache
from mqdist.store.digest import digest

Contribution = Callable[[Block], Array]
Load = Callable[[], Block]

SPAN_BLOCKS = 4  # about a year
FAN_IN = 2  # a wider merge keeps more sums waiting in memory


class Series(Protocol):
    """Prepared series, wherever they are, cut into numbered blocks of days."""

    minutes: int  # in a day
    scale: Array  # what each asset's returns were divided by
    failed: dict[int, str]  # the assets that cannot be fitted, and why

    def squared(self, asset: int) -> bool:
        """Whether the asset's observed variance is its squared return."""

    def loader(self, assets: Sequence[int], block: int) -> Any:
        """A `Load` of these assets, or a Dask `Delayed` that gives one."""


@dataclass
class Stored:
    """Where sums are kept between runs, and which of them this run has used."""

    cache: Cache
    # Changes whenever the assets' prepared series change in those blocks.
    fingerprint: Callable[[Sequence[int], Sequence[int]], str]
    present: set[str]
    used: set[str] = field(default_factory=set)


def spans_of(blocks: Sequence[int], length: int, rolling: bool = False) -> list[list[int]]:
    """Runs of blocks on calendar boundaries.

    The last block gains a day every night, and a rolling window's first block loses one, so they
    stand alone.
    """
    moving = {*blocks[-1:], *blocks[: int(rolling)]}
    runs = groupby(blocks, lambda block: (block // length, block in moving and (block,)))
    return [list(run) for _, run in runs]


@dataclass(frozen=True)
class Reduction:
    """The `Total` of one batch of equations, whose members are numbered within `assets`."""

    series: Series
    assets: list[int]
    equations: Equations
    spans: list[list[int]]
    stored: Stored | None
    scheduler: Any
    pairwise: bool = False

    @property
    def squared(self) -> bool:
        return self.series.squared(self.assets[self.equations[0, 0]])

    def __call__(
        self,
        contribution: Contribution,
        *,
        keep: bool = False,
        lead_in: bool = False,
        name: str = "",
    ) -> Array:
        stored = self.stored if keep else None
        blocks = [block for span in self.spans for block in span]
        tasks, ready = [], []
        for span in self.spans:
            lead = blocks[: blocks.index(span[0])][-1:] if lead_in else []
            loaders = [self.series.loader(self.assets, block) for block in lead + span]
            add_up: Callable[..., Array] = partial(_add_blocks, contribution, lead_in, len(lead))
            if stored:
                key = "moments-" + digest(
                    name, self.equations, span, stored.fingerprint(self.assets, lead + span)
                )
                stored.used.add(key)
                add_up, loaders = partial(_remembered, stored.cache, key, add_up, *loaders), []
                if key in stored.present:
                    ready.append(add_up)
                    continue
            tasks.append(task("moments", add_up, *loaders))
        if ready:  # read by one worker, which saves moving them between workers
            tasks.insert(0, task("stored-moments", partial(_add_stored, ready)))
        while len(tasks) > 1:
            groups = (tasks[n : n + FAN_IN] for n in range(0, len(tasks), FAN_IN))
            tasks = [task("merge", _merge, *group) for group in groups]
        return dask.compute(tasks[0], scheduler=self.scheduler, optimize_graph=False)[0]


def _add_blocks(contribution: Contribution, lead_in: bool, skipped: int, *loaders: Load) -> Array:
    before, total = loaders[0]() if skipped else None, None
    for load in loaders[skipped:]:
        block = load()
        sums = contribution(replace(block, before=before))
        total = sums if total is None else np.add(total, sums, out=total)
        before = block if lead_in else None
    assert total is not None
    return total


def _remembered(cache: Cache, key: str, add_up: Callable[..., Array], *loaders: Load) -> Array:
    if entry := cache.get(key):
        return entry["sums"]
    cache.put(key, {"sums": (sums := add_up(*loaders))})
    return sums


def _add_stored(readers: Sequence[Callable[[], Array]]) -> Array:
    total = readers[0]().copy()
    for read in readers[1:]:
        total += read()
    return total


def _merge(first: Array, *others: Array) -> Array:
    total = first.copy()
    for other in others:
        total += other
    return total
