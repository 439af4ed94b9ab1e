"""What a run will cost: its stored moments exactly, and its time and memory as an estimate."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any, NamedTuple, Self

import numpy as np
from threadpoolctl import threadpool_limits

from mqdist.estimation.methods import estimate, moment_bytes
from mqdist.estimation.patches import patches_of
from mqdist.execution.reduce import FAN_IN, SPAN_BLOCKS, settled_blocks, spans_of
from mqdist.execution.sizing import PROCESS_BYTES, SUMS_HELD, patches_in_flight
from mqdist.jobs.footprint import CellBytes, held_bytes
from mqdist.model.contract import Block, Estimate
from mqdist.model.layout import Layout
from mqdist.preparation.pipeline import Pipeline
from mqdist.preparation.steps.returns import price_fields
from mqdist.schema.arrays import Array
from mqdist.schema.session import GROUP_ASSETS
from mqdist.schema.settings import Preparation

SAMPLE_DAYS = 64
# Assumed, where the rest is timed on the spot.
BYTES_PER_SECOND, TASK_SECONDS = 500e6, 2e-3


def equation_counts(layout: Layout) -> Counter[int]:
    """How many equations there are with each number of members."""
    counts = Counter[int]()
    for patch in patches_of(layout, {}):
        counts.update({batch.shape[1]: len(batch) for batch in patch.batches})
    return counts


class Storage(NamedTuple):
    spans: list[list[int]]  # the runs of blocks that are summed together
    size: int  # in bytes; nothing is stored if this is zero
    settled: list[int] | None = None  # as in `reduce.Stored`


def planned_storage(layout: Layout, blocks: Sequence[int], budget: float) -> Storage:
    """The shortest spans whose sums fit in `budget` bytes, else one sum of the settled blocks."""
    model, rolling = layout.model, layout.model.rolling_days is not None
    each = sum(n * moment_bytes(model, members) for members, n in equation_counts(layout).items())
    for doubling in range(8):
        spans = spans_of(blocks, SPAN_BLOCKS << doubling, rolling)
        if each * len(spans) <= budget:
            return Storage(spans, each * len(spans))
    spans = spans_of(blocks, SPAN_BLOCKS, rolling)
    return Storage(spans, each // 2 if each // 2 <= budget else 0, settled_blocks(blocks, rolling))


class FitTiming(NamedTuple):
    """What one equation takes over the whole history."""

    worker_seconds: float
    driver_seconds: float
    passes: int  # over the days
    kept: int  # of those passes, how many have their sums stored
    solves: int  # of those, how many a worker solves


@dataclass
class Cost:
    """The time, memory and disk of a run that reuses nothing."""

    layout: Layout
    settings: Preparation
    days: int
    summed_days: int  # without those that only normalise
    minutes: int
    storage: Storage

    def measured(self) -> Self:
        """Time the compiled code on a small sample, on this machine, and fill in the figures."""
        layout, model = self.layout, self.layout.model
        patches = list(patches_of(layout, {}))
        largest = max((batch for patch in patches for batch in patch.batches), key=np.size)
        self.equations = equation_counts(layout).total()
        self.groups, self.patches = ceil(len(layout.assets) / GROUP_ASSETS), len(patches)
        with threadpool_limits(1):
            self._preparing = min(self._time_preparation() for _ in range(2))
            sample = largest[: 2 if model.method == "paper" else 64]
            self._fit = fit = min(self._time_fit(sample) for _ in range(2))
        spans, batches = len(self.storage.spans), sum(len(patch.batches) for patch in patches)
        per_pass = spans + ceil((spans - 1) / (FAN_IN - 1))
        # One sum of the settled blocks is rounded and stored by a task of its own.
        rounding = fit.kept if self.storage.settled and self.storage.size else 0
        placing = self.patches if fit.solves else 0
        per_batch = fit.passes * per_pass + rounding + fit.solves
        self.tasks = self.groups + batches * per_batch + placing

        cell = CellBytes.of(layout, self.minutes)
        cells = self.equations * (1 if model.layout == "pairs" else largest.shape[1])
        self.run_bytes, self.cube_bytes = cell.whole * cells, cell.cubes * cells
        series = 1 if self.settings.variance == "squared" else 2
        series += 2 * model.pooled  # the whole returns, and their ranges
        self.series_bytes = 4 * series * len(layout.assets) * self.days * self.minutes
        sums, fetches = moment_bytes(model, largest.shape[1]), fit.passes - fit.solves
        self._fetched = sums * fetches * self.equations  # what the driver solves itself
        self._patch = len(largest) * (sums * bool(fetches) + self.run_bytes / self.equations)
        features = 150 * SAMPLE_DAYS * self.minutes * len(np.unique(largest))
        self.worker_bytes = PROCESS_BYTES + features + SUMS_HELD * len(largest) * sums
        return self

    def _time_preparation(self) -> float:
        """Seconds per asset and day. Factors and pooling each take one more pass."""
        shape = (GROUP_ASSETS, SAMPLE_DAYS, self.minutes)
        fields = price_fields(self.settings)
        prices = {
            name: np.random.default_rng(n).uniform(99, 100, shape) for n, name in enumerate(fields)
        }
        settings = self.settings.model_copy(update={"window": 1})
        pipeline = Pipeline(settings, np.empty((GROUP_ASSETS, 0), int), self.minutes)
        state, start = pipeline.start(), time.perf_counter()
        pipeline.sums(pipeline.advance(state, pipeline.returns(prices, np.ones(shape[1:], bool))))
        reading = 8 * len(fields) * self.minutes / BYTES_PER_SECOND
        each = (time.perf_counter() - start) / GROUP_ASSETS / SAMPLE_DAYS + reading
        return each * (1 + (self.layout.model.layout == "factor") + self.layout.model.pooled)

    def _time_fit(self, equations: Array) -> FitTiming:
        """Fit these equations to noise, and scale the time of summing up to the history."""
        assets, local = np.unique(equations, return_inverse=True)
        r = np.random.default_rng(0).standard_normal(
            (len(assets), SAMPLE_DAYS, self.minutes), np.float32
        )
        block = Block(
            r, None if self.settings.variance == "squared" else r**2, np.arange(SAMPLE_DAYS)
        )
        total, start = _TimedTotal(block, self.settings.martingalise == "pair"), time.perf_counter()
        model = self.layout.model.model_copy(update={"min_days": 2})
        estimate(local.reshape(equations.shape), total, model)
        solving = time.perf_counter() - start - total.seconds - total.solving
        working = total.seconds * self.summed_days / SAMPLE_DAYS + total.solving
        each = working / len(equations), solving / len(equations)
        return FitTiming(*each, total.passes, total.kept, total.solves)

    def seconds(self, workers: int) -> float:
        """The driver writes while the workers sum, so the slower of the two counts."""
        preparing = (
            self._preparing * len(self.layout.assets) * self.days / min(workers, self.groups)
        )
        busy = min(workers, min(self.patches, patches_in_flight(workers)) * len(self.storage.spans))
        summing = self._fit.worker_seconds * self.equations / busy
        moving = (self.run_bytes + self._fetched) / BYTES_PER_SECOND
        driver = self._fit.driver_seconds * self.equations + moving + TASK_SECONDS * self.tasks
        compressing = self.run_bytes / BYTES_PER_SECOND  # by whoever solves last
        if self._fit.solves:
            summing += compressing / busy
        else:
            driver += compressing
        return preparing + max(summing, driver) + min(summing, driver) / self.patches

    def driver_bytes(self, workers: int) -> float:
        in_flight = 2 * self._patch * min(self.patches, patches_in_flight(workers))
        return PROCESS_BYTES + held_bytes(self.layout, self.minutes) + in_flight


@dataclass
class _TimedTotal:
    block: Block
    pairwise: bool
    seconds: float = 0
    solving: float = 0
    passes: int = 0  # these three as in `FitTiming`
    kept: int = 0
    solves: int = 0

    @property
    def squared(self) -> bool:
        return self.block.variance is None

    def __call__(
        self, contribution: Callable[[Block], Array], *, keep: bool = False, **_: Any
    ) -> Array:
        start = time.perf_counter()
        sums = contribution(self.block)
        self.seconds += time.perf_counter() - start
        self.passes += 1
        self.kept += keep
        return sums

    def solved(
        self,
        contribution: Callable[[Block], Array],
        solve: Callable[..., Estimate],
        *given: Estimate,
        **_: Any,
    ) -> Estimate:
        sums, start = self(contribution, keep=True), time.perf_counter()
        found = solve(sums, *given)
        self.solving += time.perf_counter() - start
        self.solves += 1
        return found
