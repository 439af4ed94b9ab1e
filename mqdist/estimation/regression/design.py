"""The design matrix of one equation on one day, from its members' filtered series.

Each series is filtered once for a block of days, into a slot of the `Bank`. An equation's features
are then rows of its members' slots, products of two such rows, or filters of the product of two
members' returns. Arrays have a column for each minute that can be fitted, padded with zeros.
"""

from collections.abc import Hashable
from typing import NamedTuple, Protocol

import numpy as np

from mqdist.estimation.regression.simd import STRIDE, convolve, multiply
from mqdist.model.compiled import compiled
from mqdist.model.contract import Block
from mqdist.model.signals import run_means
from mqdist.schema.arrays import Array

# The first rows of a series' day: 1 where the minute can be fitted; its return; what is regressed;
# a measure of its variance whose means are wanted; and its part in the pilot. Filters follow.
PRESENT, RETURN, RESPONSE, MEASURE, RECENT, FILTERS = range(6)
# In `Recipe.columns`: no second row, and a filter of the product of two returns.
SINGLE = OF_PRODUCT = -1


class Bank(NamedTuple):
    rows: Array  # float32 (slot, day, row, column)
    returns: Array  # float32 (slot, day, minute): those whose products are filtered


class Recipe(NamedTuple):
    """One equation's features as compiled code reads them."""

    slots: Array  # (member,): where each lies in the bank
    # (feature, 3): a member and two of its rows, or else OF_PRODUCT and the filter's number.
    columns: Array
    pilot: Array  # (1 + member,): the pilot is a constant, plus these shares of the rows RECENT
    # A product is filtered by `taps` (member, filter, lag), of which `support` (filter, 2) gives
    # the first that is not zero and how many follow. Or, by exponential means with `rates` as in
    # `run_means`, which go on from `state` (member, filter). Those that do not apply are empty.
    taps: Array
    support: Array
    rates: Array
    state: Array


class Features(Protocol):
    """The regressors of one equation. Unknown 0 is the constant."""

    @property
    def member_of(self) -> Array:
        """(unknown,): the member that each belongs to."""

    @property
    def largest_cut(self) -> float:
        """The most pilot variances that one minute adds to the tally of what the cap cut off."""

    def filtering(self, member: int) -> Hashable:
        """Equal for members whose series are filtered alike, and so can share a slot."""

    def space(self, minutes: int) -> tuple[int, int, int]:
        """For days of so many minutes: the bank's rows, its columns, and its `returns`' length."""

    def fill(self, block: Block, asset: int, member: int, cap: float, slot: Bank) -> Array | None:
        """Write one asset's `slot`, and give what `recipe` needs of the time before the block."""

    def recipe(self, slots: Array, minutes: int, before: list[Array | None]) -> Recipe: ...


@compiled
def filter_lags(out: Array, at: int, signal: Array, taps: Array, support: Array, n: int) -> None:
    """out[at + t] = Σ_τ taps[n, τ − 1]·signal[t + lags − τ], with `out` indexed flat."""
    lags, first = taps.shape[1], support[n, 0]
    for t in range(0, len(signal) - lags, STRIDE):
        convolve(out, at + t, signal, t + lags - 1 - first, taps, n * lags + first, support[n, 1])


@compiled
def shared_minutes(rows: Array, slots: Array, day: int, present: Array) -> float:
    """Mark the minutes at which every member is present, and count them."""
    present[:] = 1
    for slot in slots:
        multiply(present, 0, present, 0, rows[slot, day], PRESENT * len(present), len(present))
    count = np.float32(0)
    for t in range(len(present)):
        count += present[t]
    return float(count)


@compiled
def pilot_weights(rows: Array, recipe: Recipe, day: int, present: Array, weight: Array) -> None:
    """1/h where `present`, for the pilot variance h."""
    weight[:] = recipe.pilot[0]
    for member in range(len(recipe.slots)):
        share, recent = (
            np.float32(recipe.pilot[1 + member]),
            rows[recipe.slots[member], day, RECENT],
        )
        for t in range(len(weight)):
            weight[t] += share * recent[t]
    for t in range(len(weight)):
        weight[t] = present[t] / weight[t]


@compiled
def fill_design(
    design: Array, weight: Array, bank: Bank, recipe: Recipe, day: int, product: Array
) -> None:
    """Write the constant and each feature, times `weight`. `product` is scratch space."""
    slots, columns, width = recipe.slots, recipe.columns, len(weight)
    for t in range(width):
        design[0, t] = weight[t]
    for n in range(len(columns)):
        member, first, second, at = columns[n, 0], columns[n, 1], columns[n, 2], (n + 1) * width
        if first == OF_PRODUCT:
            if second == 0:
                _filter_product(design[n + 1 :], bank.returns, recipe, member, day, product)
            multiply(design, at, design, at, weight, 0, width)
        else:
            start = (slots[member] * bank.rows.shape[1] + day) * bank.rows.shape[2]
            multiply(design, at, bank.rows, (start + first) * width, weight, 0, width)
            if second != SINGLE:
                multiply(design, at, bank.rows, (start + second) * width, design, at, width)


@compiled
def _filter_product(
    out: Array, returns: Array, recipe: Recipe, member: int, day: int, product: Array
) -> None:
    """Write every filter of the target's return times the member's, to the first rows of `out`."""
    own, other = returns[recipe.slots[0], day], returns[recipe.slots[member], day]
    for t in range(len(product)):
        product[t] = own[t] * other[t]
    for n in range(len(recipe.support)):
        filter_lags(out, n * out.shape[1], product, recipe.taps[member], recipe.support, n)
    run_means(product, recipe.rates, recipe.state[member], out)
