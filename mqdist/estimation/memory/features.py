"""Which exponential means enter the memory equation, and one asset's means over a block."""

from functools import cache
from typing import NamedTuple

import numpy as np

from mqdist.estimation.regression.simd import LANES
from mqdist.model.compiled import compiled
from mqdist.model.contract import Block
from mqdist.model.forecasts.means import PILOT_FLOOR, PILOT_SCALES, cap_series, run_means
from mqdist.schema.arrays import Array
from mqdist.schema.memory import KIND_OF, SCALES, scales_of
from mqdist.schema.settings import Model

# The places in the scales at which each term is fitted. A source gets fewer, since every unknown
# adds noise. `run_means` works in fours, which is the number of SQUARES and of PRODUCTS.
# The counts fill the Gram matrix's tiles, so one more scale would cost a fifth more time.
SQUARES, PRODUCTS = (0, 1, 3, 5), (0, 2, 3, 5)
OWN = {
    "variance": tuple(range(SCALES)),
    "square": SQUARES,
    "trend": (1, 2, 3, 4, 5, 6),
    "leverage": (1, 3, 4, 6),
}
SOURCE = {
    "variance": (0, 1, 2, 4, 6),
    "square": (1,),
    "trend": (2,),
    "leverage": (3,),
    "cross": PRODUCTS,
}

# The rows of an asset's day: those of `cap_series`, then the means of the first three.
RETURN, SQUARE, VARIANCE, PILOT = range(4)
RETURN_MEANS, VARIANCE_MEANS, SQUARE_MEANS = 4, 4 + SCALES, 4 + 2 * SCALES
ROWS = SQUARE_MEANS + len(SQUARES)


class Column(NamedTuple):
    member: int
    term: str
    scale: int  # a place in the scales

    @property
    def row(self) -> int:
        """Where its mean lies among an asset's rows."""
        if self.term == "square":
            return SQUARE_MEANS + SQUARES.index(self.scale)
        return self.scale + (VARIANCE_MEANS if self.term == "variance" else RETURN_MEANS)


def columns_of(model: Model, members: int) -> list[Column]:
    """The unknowns that follow the baseline."""
    return [
        Column(member, term, scale)
        for member in range(members)
        for term, scales in (SOURCE if member else OWN).items()
        if model.has(KIND_OF[term])
        for scale in scales
    ]


def padded(minutes: int) -> int:
    return -(-minutes // LANES) * LANES


def fill_rows(block: Block, asset: int, cap: float, rows: Array) -> Array:
    """Write the asset's `rows` (day, row, minute), and give its capped returns of the block before.

    The means warm up on that block. Anything older has under 5% of the slowest mean's weight, and
    counts as the long-run value, so that no block waits for another.
    """
    minutes = block.r.shape[2]
    rates = 1 / scales_of(minutes)
    pilot, state = np.ones(len(PILOT_SCALES)), np.outer([0.0, 1, 1], np.ones(SCALES))
    before = np.empty((4, 0), np.float32)
    if block.before is not None:
        r, variance = (x.ravel() for x in _series(block.before, asset))
        before = np.empty((4, len(r)), np.float32)
        cap_series(r, variance, rates[PILOT_SCALES], PILOT_FLOOR, cap, pilot, before)
        state = _warmed(before[:PILOT], state, minutes)
    means = np.concatenate(
        [state[RETURN], state[VARIANCE], state[SQUARE, SQUARES]], dtype=np.float32
    )
    each = np.concatenate([rates, rates, rates[list(SQUARES)]], dtype=np.float32)
    _fill(*_series(block, asset), rates[PILOT_SCALES], cap, pilot, each, means, rows)
    return before[RETURN]


def _warmed(values: Array, start: Array, minutes: int) -> Array:
    """The means (series, scale) after `values` (series, minute), which share their gaps."""
    known = np.isfinite(values[0])
    values = values if known.all() else values.compress(known, axis=1)
    count = values.shape[1]
    weights = _weights(minutes, 2 ** count.bit_length())
    left = (1 - 1 / scales_of(minutes)) ** count
    return values @ weights[:, weights.shape[1] - count :].T + left * start


@cache
def _weights(minutes: int, length: int) -> Array:
    """(scale, minute), oldest first. Those too small to count are zero, as denormals are slow."""
    rates = 1 / scales_of(minutes)[:, None]
    weights = rates * (1 - rates) ** np.arange(length)[::-1]
    return np.where(weights > 1e-15, weights, 0).astype(np.float32)


def _series(block: Block, asset: int) -> tuple[Array, Array]:
    r = block.r[asset]
    variance = r * r if block.variance is None else block.variance[asset]
    return np.require(r, requirements=["C", "W"]), np.require(variance, requirements=["C", "W"])


@compiled
def _fill(
    r: Array,
    variance: Array,
    pilot_rates: Array,
    cap: float,
    pilot: Array,
    rates: Array,
    state: Array,
    rows: Array,
) -> None:
    minutes = r.shape[1]
    inputs, starts = (RETURN, VARIANCE, SQUARE), (RETURN_MEANS, VARIANCE_MEANS, SQUARE_MEANS, ROWS)
    for day in range(len(r)):
        out = rows[day]
        cap_series(r[day], variance[day], pilot_rates, PILOT_FLOOR, cap, pilot, out)
        for n in range(len(inputs)):
            a, b = starts[n] - RETURN_MEANS, starts[n + 1] - RETURN_MEANS
            run_means(out[inputs[n], :minutes], rates[a:b], state[a:b], out[starts[n] :])
