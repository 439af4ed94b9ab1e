"""A block's contribution to the normal equations of the memory equation, and the sums unpacked."""

from dataclasses import dataclass

import numpy as np

from mqdist.estimation.memory.features import (
    PILOT,
    PRODUCTS,
    RETURN,
    ROWS,
    SQUARE,
    VARIANCE,
    Column,
    fill_rows,
    padded,
)
from mqdist.estimation.regression.gram import gram_of
from mqdist.estimation.regression.packing import packed_size, positions, whole_tiles
from mqdist.estimation.regression.scores import daily_scores, local_fit
from mqdist.estimation.regression.simd import aligned, multiply
from mqdist.model.compiled import compiled
from mqdist.model.contract import Block, Equations
from mqdist.model.forecasts.guard import LARGEST_SURPRISE
from mqdist.model.forecasts.means import run_means, trend_gain
from mqdist.schema.arrays import Array
from mqdist.schema.memory import scales_of

# An equation's sums are the Gram matrix, that of the days' scores, these scalars, and then for
# each member the sums of r², of the observed variance, and of r times the target's r.
DAYS, MINUTES, FREEDOM, CUT, KEPT = range(5)
SCALARS, MEMBER_SUMS = 5, 3
PLAIN, SQUARED, PRODUCT = range(3)  # how a column is made from a mean
WARM_UP = 6  # the products' means warm up for this many times their slowest scale


def sums_size(unknowns: int, members: int) -> int:
    return 2 * packed_size(unknowns + 1) + SCALARS + MEMBER_SUMS * members


@dataclass(frozen=True, eq=False)
class MemoryContribution:
    """The sums of every equation over one block, as (equation, sum)."""

    equations: Equations
    columns: list[Column]
    cap: float

    def __call__(self, block: Block) -> Array:
        (count, members), (_, days, minutes) = self.equations.shape, block.r.shape
        unknowns, scales = 1 + len(self.columns), scales_of(minutes)[list(PRODUCTS)]
        kinds = {"trend": SQUARED, "cross": PRODUCT}
        recipe = np.array([(c.member, kinds.get(c.term, PLAIN), c.row) for c in self.columns])

        # Each source keeps a slot. Targets that are no source take turns in slot 0.
        sources = np.unique(self.equations[:, 1:]).tolist()
        slot_of = {asset: slot for slot, asset in enumerate(sources, 1)}
        bank = aligned(1 + len(sources), days, ROWS, padded(minutes))
        design = aligned(whole_tiles(unknowns + 1), padded(minutes))
        daily, scores = aligned(days, packed_size(unknowns + 1)), aligned(len(design), padded(days))
        before = np.full((len(bank), WARM_UP * scales[-1]), np.nan, np.float32)

        def fill(slot: int, asset: int) -> None:
            recent = fill_rows(block, asset, self.cap, bank[slot])[-before.shape[1] :]
            before[slot, : len(recent)] = recent

        for asset, slot in slot_of.items():
            fill(slot, asset)
        sums, rates = np.zeros((count, sums_size(unknowns, members))), np.float32(1 / scales)
        waiting = None
        for n in np.argsort(self.equations[:, 0], kind="stable"):
            target, *_ = assets = self.equations[n].tolist()
            if target not in slot_of and target != waiting:
                fill(0, waiting := target)
            slots = np.array([slot_of.get(asset, 0) for asset in assets])
            r = np.require(block.r[target], requirements=["C", "W"])
            _accumulate(bank, before, slots, r, recipe, rates, design, daily, scores, sums[n])
        # Trends were summed as plain means of returns.
        gain = trend_gain(scales_of(minutes))
        powers = {"trend": 2, "leverage": 1}
        gains = np.array([1, *(gain[c.scale] ** powers.get(c.term, 0) for c in self.columns), 1])
        packed = np.ones(daily.shape[1])
        packed[positions(unknowns + 1)] = np.outer(gains, gains)
        sums[:, : 2 * len(packed)] *= np.tile(packed, 2)
        return sums


@compiled
def _accumulate(
    bank: Array,
    before: Array,
    slots: Array,
    r: Array,
    recipe: Array,
    rates: Array,
    design: Array,
    daily: Array,
    scores: Array,
    sums: Array,
) -> None:
    """`design`, `daily` and `scores` are scratch space, and `r` is the target's, uncapped.

    `before` has each slot's last returns of the block before.
    """
    unknowns, size, minutes = 1 + len(recipe), daily.shape[1], r.shape[1]
    scalars, weight, product = sums[2 * size :], design[0], np.zeros(minutes, np.float32)
    products = np.zeros((len(slots), len(rates)), np.float32)
    if recipe[-1, 1] == PRODUCT:
        unused = np.zeros((len(rates), before.shape[1]), np.float32)
        for member in range(1, len(slots)):
            run_means(before[slots[0]] * before[slots[member]], rates, products[member], unused)
    for day in range(len(daily)):
        known = _weigh(bank, slots, day, r[day], weight, design[unknowns], scalars)
        if known == 0:
            daily[day] = 0
            continue
        _fill_design(bank, slots, day, recipe, rates, products, product, design)
        today = daily[day]
        gram_of(design, today, bank, slots[:2], day + 1)
        for n in range(size):
            sums[n] += today[n]
        scalars[MINUTES] += known
        scalars[DAYS] += 1
    if scalars[DAYS] > 1 and scalars[MINUTES] > unknowns:
        scalars[FREEDOM] = (scalars[DAYS] - 1) * (1 - unknowns / scalars[MINUTES])
        residual = np.zeros(len(design), np.float32)
        local_fit(sums[:size], unknowns, np.int64(0), unknowns, residual)
        daily_scores(daily, residual, scores)
        gram_of(scores, daily[0], bank, slots[:0], len(daily))
        for n in range(size):
            sums[size + n] = daily[0, n]


@compiled
def _weigh(
    bank: Array, slots: Array, day: int, r: Array, weight: Array, response: Array, scalars: Array
) -> int:
    """Write 1 / pilot at the minutes that every member has, and the response. Count them."""
    own, zero, most = bank[slots[0], day], np.float32(0), np.float32(LARGEST_SURPRISE)
    pilot, capped, own_return = own[PILOT], own[SQUARE], own[RETURN]
    for t in range(len(r)):
        weight[t] = np.float32(1) / pilot[t]
    for slot in slots:
        x = bank[slot, day, RETURN]
        for t in range(len(r)):
            weight[t] = weight[t] if x[t] == x[t] else zero
    known, cut, kept = np.int32(0), zero, zero
    for t in range(len(r)):
        present = weight[t] > 0
        ratio, whole = weight[t] * capped[t], weight[t] * r[t] * r[t]
        response[t] = ratio if present else zero
        known += np.int32(present)
        kept += ratio if present else zero
        cut += (whole if whole < most else most) - ratio if present and ratio < most else zero
    scalars[CUT] += cut
    scalars[KEPT] += kept
    for member in range(len(slots)):
        x, observed = bank[slots[member], day, RETURN], bank[slots[member], day, VARIANCE]
        a = b = c = zero
        for t in range(len(r)):
            present, square, variance, shared = (
                weight[t] > 0,
                x[t] ** 2,
                observed[t],
                x[t] * own_return[t],
            )
            a += square if present else zero
            b += variance if present else zero
            c += shared if present else zero
        for n, value in enumerate((a, b, c)):
            scalars[SCALARS + MEMBER_SUMS * member + n] += value
    return int(known)


@compiled
def _fill_design(
    bank: Array,
    slots: Array,
    day: int,
    recipe: Array,
    rates: Array,
    products: Array,
    product: Array,
    design: Array,
) -> None:
    """Write every feature times the weight, which is row 0."""
    width, own = design.shape[1], bank[slots[0], day, RETURN]
    for n in range(len(recipe)):
        member, kind, start = recipe[n, 0], recipe[n, 1], recipe[n, 2] * width
        rows, at = bank[slots[member], day], (n + 1) * width
        if kind == PRODUCT:
            if recipe[n - 1, 1] != PRODUCT:
                other = rows[RETURN]
                for t in range(len(product)):
                    product[t] = own[t] * other[t]
                run_means(product, rates, products[member], design[n + 1 :])
            multiply(design, at, design, at, design, 0, width)
            continue
        multiply(design, at, rows, start, design, 0, width)
        if kind == SQUARED:
            multiply(design, at, rows, start, design, at, width)


@dataclass(frozen=True)
class MemoryMoments:
    """Summed contributions by name. The first axis is the equation."""

    sums: Array
    unknowns: int

    @property
    def _size(self) -> int:
        return packed_size(self.unknowns + 1)

    def _matrix(self, start: int) -> Array:
        return np.take(self.sums, start + positions(self.unknowns + 1), axis=1)

    @property
    def gram(self) -> Array:
        """Of [1, features, response], weighted by the pilot."""
        return self._matrix(0)

    @property
    def score_covariance(self) -> Array:
        """Clustered by day. NaN without enough days."""
        freedom = self.scalar(FREEDOM)
        factor = self.scalar(DAYS) / np.where(freedom >= 1, freedom, np.nan)
        return self._matrix(self._size)[:, :-1, :-1] * factor[:, None, None]

    def scalar(self, which: int) -> Array:
        return self.sums[:, 2 * self._size + which]

    @property
    def member_means(self) -> Array:
        """(kind, equation, member), in the order of the members' sums."""
        sums = self.sums[:, 2 * self._size + SCALARS :].reshape(len(self.sums), -1, MEMBER_SUMS)
        return np.moveaxis(sums, -1, 0) / np.maximum(self.scalar(MINUTES), 1)[:, None]
