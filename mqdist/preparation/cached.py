"""Prepare one group of stored assets, block after block, reusing the blocks that are unchanged.

Only the first normalisation is stored. The whole-sample constants are applied as it is read.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mqdist.model.windows import days_with_a_window
from mqdist.preparation.steps.constants import Constants, minute_sums
from mqdist.preparation.steps.factors import Exposure, cross_products, regress, subtract_factors
from mqdist.preparation.steps.returns import Raw, price_fields, raw_series
from mqdist.preparation.steps.rolling import Rolling, usable_days
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Preparation
from mqdist.store.bars import Tile
from mqdist.store.cache import Cache
from mqdist.store.digest import digest

# For each asset: days that have bars, their summed coverage, days that reach `min_coverage`,
# and days that are usable.
TRADED, COVERAGE, COVERED, USABLE = range(4)


class BarBlock(NamedTuple):
    """A group's bars in one block, and those of its factors."""

    bars: Tile
    factors: Tile
    digests: tuple[str, ...]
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
    constants: Constants
    loading: Array
    beta: Array
    refitted: Array
    tally: Array
    blocks: dict[int, Entry]  # those with fitted days
    used: set[str]


@dataclass
class Group:
    blocks: dict[int, BarBlock]
    parents: Array  # (asset, parent): rows of a block's `factors`, padded with −1
    settings: Preparation
    lags: int
    cache: Cache
    frozen: Frozen | None
    drift: float
    used: set[str] = field(default_factory=set)

    def prepare(self) -> Prepared:
        frozen, count = self.frozen, len(self.parents)
        inputs = {number: self._inputs(block) for number, block in self.blocks.items()}
        exposure = self._exposure(inputs)
        loading, beta, keep = exposure.loading, exposure.beta, np.zeros(count, bool)
        if frozen:
            keep = frozen.has & (exposure.drift(frozen.loading) <= self.drift)
            loading = np.where(keep[:, None], frozen.loading, loading)
            beta = np.where(keep[:, None], frozen.beta, beta)

        sums, tally, entries = self._normalise(inputs, loading)
        constants = Constants.fit(sums, self.settings)
        if frozen:
            keep &= constants.drift(frozen.constants) <= self.drift
            constants = frozen.constants.where(keep, constants)
        return Prepared(constants, loading, beta, ~keep, tally, entries, self.used)

    def _inputs(self, block: BarBlock) -> list[str]:
        """What each asset's raw returns in the block depend on."""
        shared = digest(block.days, block.trading)
        return [
            own and digest(shared, own, [block.factor_digests[p] for p in parents if p >= 0])
            for own, parents in zip(block.digests, self.parents.tolist(), strict=True)
        ]

    def _get(self, key: str) -> dict[str, Array] | None:
        self.used.add(key)
        return self.cache.get(key)

    def _raw(self, tile: Tile, block: BarBlock) -> Raw:
        prices = tile.read(price_fields(self.settings))
        prices = {name: values[:, : len(block.days)] for name, values in prices.items()}
        return raw_series(prices, block.trading, self.settings)

    def _factor_returns(self, block: BarBlock) -> Array:
        """Kept, because every group needs them and they share a tile with other assets."""
        key = "factors-" + digest(block.days, block.trading, block.factor_digests)
        if (entry := self._get(key)) is None:
            self.cache.put(key, entry := {"r": self._raw(block.factors, block).r})
        return entry["r"].copy()

    def _exposure(self, inputs: dict[int, list[str]]) -> Exposure:
        count, size = self.parents.shape
        products = np.zeros((count, size + 1, size + 1))
        for number, block in self.blocks.items() if size else ():
            if block.fitted.any():
                key = "products-" + digest(inputs[number], self.parents, block.fitted)
                if (entry := self._get(key)) is None:
                    r, factors = self._raw(block.bars, block).r, self._factor_returns(block)
                    r[:, ~block.fitted] = np.nan
                    self.cache.put(key, entry := {"sums": cross_products(r, factors, self.parents)})
                products += entry["sums"]
        return regress(products)

    def _residuals(self, block: BarBlock, loading: Array) -> Raw:
        raw = self._raw(block.bars, block)
        if self.parents.size:
            subtract_factors(raw.r, self._factor_returns(block), self.parents, loading)
        return raw

    def _normalise(
        self, inputs: dict[int, list[str]], loading: Array
    ) -> tuple[Array, Array, dict[int, Entry]]:
        count, minutes = len(self.parents), next(iter(self.blocks.values())).trading.shape[1]
        numbers, blocks = list(self.blocks), list(self.blocks.values())
        sums, tally = np.zeros((count, 6, minutes)), np.zeros((count, 4))
        # How many usable days each asset had before each block.
        before = np.zeros((len(blocks) + 1, count))
        rolling, taken_in, entries = Rolling(count, minutes, self.settings), range(0), {}
        for n, block in enumerate(blocks):
            # The first block that each asset's window reaches back to.
            reach = (before[: n + 1] <= (before[n] - self.settings.window).clip(0)).sum(0) - 1
            reach[[not text for text in inputs[numbers[n]]]] = n
            own = [
                _fingerprint([inputs[m][a] for m in numbers[first : n + 1]], loading[a], block)
                for a, first in enumerate(reach)
            ]
            key = digest(own, block.days, block.fitted)
            self.used.add(f"series-{key}")
            if (summary := self._get(f"summary-{key}")) is None:
                if not taken_in.start <= (start := reach.min()) <= taken_in.stop:
                    rolling, taken_in = Rolling(count, minutes, self.settings), range(start, start)
                for earlier in blocks[taken_in.stop : n]:
                    rolling.normalise(*self._residuals(earlier, loading)[:2])
                summary = self._store(block, rolling, loading, key)
                taken_in = range(taken_in.start, n + 1)
            before[n + 1] = before[n] + summary["tally"][:, USABLE]
            tally += summary["tally"]
            if block.fitted.any():
                sums += summary["sums"]
                entries[numbers[n]] = Entry(key, own, summary["days"])
        return sums, tally, entries

    def _store(
        self, block: BarBlock, rolling: Rolling, loading: Array, key: str
    ) -> dict[str, Array]:
        raw = self._residuals(block, loading)
        r, variance = rolling.normalise(raw.r, raw.variance)
        series = {"r": r} if variance is None else {"r": r, "variance": variance}
        if not block.fitted.all():
            series = {name: values.compress(block.fitted, 1) for name, values in series.items()}
        covered = raw.coverage >= self.settings.min_coverage
        counted = raw.coverage > 0, raw.coverage, covered, usable_days(raw.r)
        summary = {
            "sums": minute_sums(series["r"], series.get("variance")),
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
