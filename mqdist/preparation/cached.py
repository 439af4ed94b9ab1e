"""Prepare one group of stored assets, block after block, reusing the blocks that are unchanged.

Only the first normalisation is stored. The whole-sample constants are applied as it is read.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mqdist.model.windows import days_with_a_window
from mqdist.preparation.pipeline import Normalised, Pipeline, Seasonality, usable_days
from mqdist.preparation.steps.constants import SUMS, Constants
from mqdist.preparation.steps.factors import Exposure, regress
from mqdist.preparation.steps.returns import Raw
from mqdist.preparation.stored_bars import Bars
from mqdist.schema.arrays import Array
from mqdist.store.cache import Cache
from mqdist.store.digest import digest

# For each asset: days that have bars, their summed coverage, days that reach `min_coverage`,
# days that are usable, and bars in flat stretches.
TRADED, COVERAGE, COVERED, USABLE, FLAT = range(5)
HELD_BYTES = 60e6


class BarBlock(NamedTuple):
    """A group's bars in one block, and those of its factors."""

    bars: Bars
    digests: tuple[str, ...]
    factors: Bars
    factor_digests: tuple[str, ...]
    days: Array  # those that may be used: the first so many of the tile's
    trading: Array
    fitted: Array  # which of them lie in the model's date range


class Frozen(NamedTuple):
    """The constants of an earlier run, for the assets that it `has`."""

    has: Array
    constants: Constants
    loading: Array
    beta: Array

    def take(self, assets: list[int]) -> "Frozen":
        constants = self.constants.take(assets)
        return Frozen(self.has[assets], constants, self.loading[assets], self.beta[assets])


class Entry(NamedTuple):
    """A group's normalised series in one block."""

    key: str
    fingerprints: list[str]  # of each asset alone
    days: Array  # (asset, day): whether it has a whole window of lags


class Prepared(NamedTuple):
    sums: Array  # for `Constants.fit`
    loading: Array
    beta: Array
    kept: Array  # (asset,): whether the loadings are the frozen ones
    tally: Array
    blocks: dict[int, Entry]  # those with fitted days
    used: set[str]


@dataclass
class Group:
    blocks: dict[int, BarBlock]
    pipeline: Pipeline
    lags: int
    cache: Cache
    frozen: Frozen | None
    drift: float
    used: set[str] = field(default_factory=set)
    # Returns that the regression on factors has read, by the block's first day, for the next pass.
    held: dict[int, Raw] = field(default_factory=dict)

    def prepare(self) -> Prepared:
        frozen, count = self.frozen, len(self.pipeline.parents)
        inputs = {number: self._inputs(block) for number, block in self.blocks.items()}
        exposure = self._exposure(inputs)
        loading, beta, keep = exposure.loading, exposure.beta, np.zeros(count, bool)
        if frozen:
            keep = frozen.has & (exposure.drift(frozen.loading) <= self.drift)
            loading = np.where(keep[:, None], frozen.loading, loading)
            beta = np.where(keep[:, None], frozen.beta, beta)

        sums, tally, entries = self._normalise(inputs, loading)
        return Prepared(sums, loading, beta, keep, tally, entries, self.used)

    def _inputs(self, block: BarBlock) -> list[str]:
        """What each asset's raw returns in the block depend on."""
        shared = digest(block.days, block.trading)
        return [
            own and digest(shared, own, [block.factor_digests[p] for p in parents if p >= 0])
            for own, parents in zip(block.digests, self.pipeline.parents.tolist(), strict=True)
        ]

    def _get(self, key: str) -> dict[str, Array] | None:
        self.used.add(key)
        return self.cache.get(key)

    def _raw(self, tile: Bars, block: BarBlock) -> Raw:
        prices = tile.read(self.pipeline.fields)
        prices = {name: values[:, : len(block.days)] for name, values in prices.items()}
        return self.pipeline.returns(prices, block.trading)

    def _factor_returns(self, block: BarBlock) -> Array:
        """Kept, because every group needs them and they share a tile with other assets."""
        key = "factors-" + digest(block.days, block.trading, block.factor_digests)
        if (entry := self._get(key)) is None:
            self.cache.put(key, entry := {"r": self._raw(block.factors, block).r})
        return entry["r"].copy()

    def _exposure(self, inputs: dict[int, list[str]]) -> Exposure:
        count, size = self.pipeline.parents.shape
        products = np.zeros((count, size + 1, size + 1))
        for number, block in self.blocks.items() if size else ():
            if block.fitted.any():
                key = "products-" + digest(inputs[number], self.pipeline.parents, block.fitted)
                if (entry := self._get(key)) is None:
                    raw, factors = self._raw(block.bars, block), self._factor_returns(block)
                    if not block.fitted.all():
                        raw.r[:, ~block.fitted] = np.nan
                    elif len(self.held) * raw.r.nbytes < HELD_BYTES:
                        self.held[block.days[0]] = raw
                    self.cache.put(key, entry := {"sums": self.pipeline.products(raw, factors)})
                products += entry["sums"]
        return regress(products)

    def _residuals(self, block: BarBlock, loading: Array) -> Raw:
        factors = self._factor_returns(block) if self.pipeline.parents.size else None
        raw = self.held.pop(block.days[0], None) or self._raw(block.bars, block)
        return self.pipeline.residuals(raw, factors, loading)

    def _normalise(
        self, inputs: dict[int, list[str]], loading: Array
    ) -> tuple[Array, Array, dict[int, Entry]]:
        """The sums for `Constants.fit`, the tally (asset, 5), and each fitted block's entry.

        A block's key covers the blocks that its seasonality remembers. Where it is not cached,
        the state is run up from the earliest of those, unless it has `taken_in` all of them.
        """
        pipeline, count = self.pipeline, len(self.pipeline.parents)
        numbers, blocks = list(self.blocks), list(self.blocks.values())
        sums, tally = np.zeros((count, SUMS, pipeline.minutes)), np.zeros((count, 5))
        # How many usable days each asset had before each block.
        before = np.zeros((len(blocks) + 1, count))
        state, taken_in, entries = pipeline.start(), range(0), {}
        for n, block in enumerate(blocks):
            # The first block that each asset's seasonality reaches back to.
            earliest = (before[: n + 1] <= (before[n] - state.memory_days).clip(0)).sum(0) - 1
            earliest[[not text for text in inputs[numbers[n]]]] = n
            own = [
                _fingerprint([inputs[m][a] for m in numbers[first : n + 1]], loading[a], block)
                for a, first in enumerate(earliest)
            ]
            key = digest(own, block.days, block.fitted, pipeline.least_days)
            self.used.add(f"series-{key}")
            if (summary := self._get(f"summary-{key}")) is None:
                if not taken_in.start <= (start := earliest.min()) <= taken_in.stop:
                    state, taken_in = pipeline.start(), range(start, start)
                for earlier in blocks[taken_in.stop : n]:
                    pipeline.expected(state, self._residuals(earlier, loading))
                summary = self._store(block, state, loading, key)
                taken_in = range(taken_in.start, n + 1)
            before[n + 1] = before[n] + summary["tally"][:, USABLE]
            tally += summary["tally"]
            if block.fitted.any():
                sums += summary["sums"]
                entries[numbers[n]] = Entry(key, own, summary["days"])
        return sums, tally, entries

    def _store(
        self, block: BarBlock, state: Seasonality, loading: Array, key: str
    ) -> dict[str, Array]:
        raw = self._residuals(block, loading)
        r, variance = self.pipeline.advance(state, raw)
        series = {"r": r} if variance is None else {"r": r, "variance": variance}
        if not block.fitted.all():
            series = {name: values.compress(block.fitted, 1) for name, values in series.items()}
        covered = raw.coverage >= self.pipeline.settings.min_coverage
        counted = (
            raw.coverage > 0,
            raw.coverage,
            covered,
            usable_days(raw.r),
            raw.flat * block.fitted,
        )
        summary = {
            "sums": self.pipeline.sums(Normalised(series["r"], series.get("variance"))),
            "tally": np.stack([days.sum(1) for days in counted], axis=1),
            "days": days_with_a_window(np.isfinite(series["r"]), self.lags),
        }
        # The summary comes second, as it vouches for the series.
        self.cache.put(f"series-{key}", series)
        self.cache.put(f"summary-{key}", summary)
        return summary


def _fingerprint(inputs: Sequence[str], loading: Array, block: BarBlock) -> str:
    """Of one asset's normalised block, from its inputs there and as far back as it reaches."""
    loaded = loading[loading != 0]
    return inputs[-1] and digest([text for text in inputs if text], loaded, block.fitted)
