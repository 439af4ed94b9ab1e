"""Sum a contribution over all blocks of days on Dask, reusing the sums that are stored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from typing import Any, Protocol

import numpy as np

from mqdist.execution.tasks import computed, task
from mqdist.model.contract import Block, Equations, Estimate, Pending
from mqdist.schema.arrays import Array
from mqdist.store.cache import Cache
from mqdist.store.digest import digest

Contribution = Callable[[Block], Array]
Load = Callable[[], Block]

SPAN_BLOCKS = 4  # about a year
FAN_IN = 2  # a wider merge keeps more sums waiting in memory


class Series(Protocol):
    """Prepared series, wherever they are, cut into numbered blocks of days."""

    blocks: list[int]
    minutes: int  # in a day
    scale: Array  # what each asset's returns were divided by
    failed: dict[int, str]  # the assets that cannot be fitted, and why

    def squared(self, asset: int) -> bool:
        """Whether the asset's observed variance is its squared return."""

    def loader(self, assets: Sequence[int], block: int) -> Any:
        """A `Load` of these assets, or a Dask `Delayed` that gives one."""

    def seasonal(self, assets: Sequence[int], block: int) -> Any:
        """As `loader`, but before any constants that a later run may fit again."""


@dataclass
class Stored:
    """Where sums are kept between runs, and which of them this run has used."""

    cache: Cache
    # Changes whenever the assets' prepared series change in those blocks.
    # Unless its last argument is false, their constants count too.
    fingerprint: Callable[[Sequence[int], Sequence[int], bool], str]
    present: set[str]
    # If the sums of single spans would not fit on disk: the blocks whose one sum is kept instead.
    settled: list[int] | None = None
    used: set[str] = field(default_factory=set)


def settled_blocks(blocks: Sequence[int], rolling: bool) -> list[int]:
    """The last block gains a day every night, and a rolling window's first block loses one."""
    return list(blocks[int(rolling) : -1])


def spans_of(blocks: Sequence[int], length: int, rolling: bool = False) -> list[list[int]]:
    """Runs of blocks on calendar boundaries. A block that is not settled stands alone."""
    moving = set(blocks) - set(settled_blocks(blocks, rolling))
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

    @classmethod
    def of(cls, series: Series, equations: Equations, *how: Any) -> "Reduction":
        """From members that are numbered within the series."""
        assets, local = np.unique(equations, return_inverse=True)
        return cls(series, assets.tolist(), local.reshape(equations.shape), *how)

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
        last = self._total(_Sums(self, contribution, lead_in, name), keep)
        return computed(last, self.scheduler)

    def solved(
        self,
        contribution: Contribution,
        solve: Callable[..., Estimate],
        *given: Pending,
        lead_in: bool = False,
        name: str = "",
    ) -> Pending:
        total = self._total(_Sums(self, contribution, lead_in, name), keep=True)
        return task("solve", solve, total, *given)

    def _total(self, sums: "_Sums", keep: bool) -> Any:
        stored = self.stored if keep else None
        if stored is None:
            tasks = [sums.computed(span) for span in self.spans]
        else:
            tasks = sums.by_span(stored) if stored.settled is None else sums.as_one(stored)
        return _merged(tasks)


@dataclass(frozen=True)
class _Sums:
    """The tasks whose results add up to one total."""

    reduction: Reduction
    contribution: Contribution
    lead_in: bool = False
    name: str = ""

    def _with_lead(self, span: list[int]) -> list[int]:
        blocks = [block for each in self.reduction.spans for block in each]
        return (blocks[: blocks.index(span[0])][-1:] if self.lead_in else []) + span

    def _call(self, span: list[int]) -> tuple[Any, ...]:
        blocks, where = self._with_lead(span), self.reduction
        add_up = partial(_add_blocks, self.contribution, self.lead_in, len(blocks) - len(span))
        return add_up, *(where.series.loader(where.assets, block) for block in blocks)

    def _key(self, stored: Stored, span: list[int], kind: str = "") -> str:
        content = stored.fingerprint(self.reduction.assets, self._with_lead(span), True)
        return "moments-" + digest(self.name + kind, self.reduction.equations, span, content)

    def computed(self, span: list[int]) -> Any:
        return task("moments", *self._call(span))

    def by_span(self, stored: Stored) -> list[Any]:
        tasks, ready = [], []
        for span in self.reduction.spans:
            stored.used.add(key := self._key(stored, span))
            add_up = partial(remembered, stored.cache, key, *self._call(span))
            if key in stored.present:
                ready.append(add_up)
            else:
                tasks.append(task("moments", add_up))
        # One worker reads them all, which saves moving them between workers.
        return [task("stored-moments", partial(_add_stored, ready)), *tasks] if ready else tasks

    def as_one(self, stored: Stored) -> list[Any]:
        """The settled blocks are kept as one sum in float32, which grows as more of them settle."""
        settled, spans = stored.settled or [], self.reduction.spans
        moving = [self.computed(span) for span in spans if span[0] not in settled]
        if not settled:
            return moving
        stored.used.add(key := self._key(stored, settled, "settled"))
        parts, done = [], list[int]()
        for count in range(len(settled), max(len(settled) - SPAN_BLOCKS, 0), -1):
            if (known := self._key(stored, done := settled[:count], "settled")) in stored.present:
                recall = partial(_recalled, stored.cache, known, *self._call(done))
                parts.append(task("stored-moments", recall))
                break
            done = []
        if done == settled:
            return parts + moving
        rest = ([b for b in span if b in settled and b not in done] for span in spans)
        parts += [self.computed(span) for span in rest if span]
        return [task("merge", partial(_rounded, stored.cache, key), _merged(parts)), *moving]


def _merged(tasks: list[Any]) -> Any:
    while len(tasks) > 1:
        groups = (tasks[n : n + FAN_IN] for n in range(0, len(tasks), FAN_IN))
        tasks = [task("merge", _merge, *group) if len(group) > 1 else group[0] for group in groups]
    return tasks[0]


def _add_blocks(contribution: Contribution, lead_in: bool, skipped: int, *loaders: Load) -> Array:
    """A contribution that has `add_to(block, total)` needs no second array of sums."""
    before, total = loaders[0]() if skipped else None, None
    for load in loaders[skipped:]:
        block = replace(alone := load(), before=before)
        if total is None:
            total = contribution(block)
        elif add_to := getattr(contribution, "add_to", None):
            add_to(block, total)
        else:
            total += contribution(block)
        before = alone if lead_in else None
    assert total is not None
    return total


def _rounded(cache: Cache, key: str, sums: Array) -> Array:
    """This run goes on with what it has stored, so that it equals a run that reuses it."""
    with np.errstate(over="ignore"):  # the solver names an equation whose sums are not finite
        cache.put(key, {"sums": (sums := sums.astype(np.float32))})
    return sums


def _recalled(cache: Cache, key: str, add_up: Callable[..., Array], *loaders: Load) -> Array:
    entry = cache.get(key)
    return entry["sums"] if entry else _rounded(cache, key, add_up(*loaders))


def remembered(cache: Cache, key: str, add_up: Callable[..., Array], *loaders: Load) -> Array:
    if entry := cache.get(key):
        return entry["sums"]
    cache.put(key, {"sums": (sums := add_up(*loaders))})
    return sums


def _add_stored(readers: Sequence[Callable[[], Array]]) -> Array:
    total = readers[0]().copy()
    for read in readers[1:]:
        total += read()
    return total


def _merge(first: Array, second: Array, *others: Array) -> Array:
    total = np.add(first, second, dtype=np.float64)
    for other in others:
        total += other
    return total
