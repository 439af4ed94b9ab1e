"""The Gram matrices Σ w(t) x(t) x(t)ᵀ, which hold every moment that the paper uses.

x is (1, lags 0..q of each member). The weights w are 1, the products of two simultaneous
returns, and the observed variances unless these are the squared returns.
"""

from dataclasses import dataclass

import numpy as np

from mqdist.estimation.paper.martingale import Predictor
from mqdist.estimation.regression.packing import packed_size, positions, whole_tiles
from mqdist.estimation.regression.simd import LANES, TILE, aligned, gram_tile, multiply
from mqdist.model.compiled import compiled_in_order
from mqdist.model.contract import Block, Equations
from mqdist.model.windows import whole_windows
from mqdist.schema.arrays import Array


@dataclass(frozen=True)
class LaggedProducts:
    """A block's contribution, as (system, group of days, entry).

    The entries are the number of days, then the tiles of each matrix's lower triangle.
    """

    systems: Equations
    lags: int
    groups: int
    predictors: tuple[Predictor, ...] | None = None

    def __call__(self, block: Block) -> Array:
        size = group_size(self.systems.shape[1], self.lags, squared=block.variance is None)
        sums = np.zeros((len(self.systems), self.groups, size))
        if block.r.shape[-1] > self.lags:
            for n, rows in enumerate(self.systems):
                r = block.r[rows]
                if self.predictors is not None:
                    r = self.predictors[n].surprise(r)
                variance = None if block.variance is None else block.variance[rows]
                _add_days(r, variance, self.lags, block.days % self.groups, sums[n])
        return sums


def group_size(members: int, lags: int, *, squared: bool) -> int:
    """The entries of one system and group of days."""
    weights = 1 + len(products(members)) + (0 if squared else members)
    return 1 + weights * packed_size(_side(members, lags))


def products(members: int) -> list[tuple[int, int]]:
    """The members whose simultaneous returns are multiplied: each square, then the pair."""
    return [(0, 0)] if members == 1 else [(0, 0), (1, 1), (0, 1)]


def product_index(a: int, b: int) -> int:
    return a if a == b else 2


def days_in(sums: Array) -> Array:
    return np.rint(sums[..., 0]).astype(np.int32)


def gram_matrices(sums: Array, members: int, lags: int) -> Array:
    """The means of w x xᵀ, as (weight, x, x), from one system's sums over some groups."""
    side = _side(members, lags)
    tiles = sums[1:].reshape(-1, packed_size(side))
    return np.take(tiles / tiles[0, 0], positions(side), axis=1)


def _side(members: int, lags: int) -> int:
    """The length of x."""
    return 1 + members * (lags + 1)


def _add_days(r: Array, variance: Array | None, lags: int, group: Array, sums: Array) -> None:
    """Add each day of r (member, day, minute) to the row of `sums` that is its `group`."""
    present = np.isfinite(r).all(0)
    whole = whole_windows(present, lags)[:, lags:]
    r = np.where(present, r, 0)
    weights = [np.ones_like(r[0]), *(r[a] * r[b] for a, b in products(len(r)))]
    if variance is not None:
        weights.extend(variance)

    minutes = whole.shape[1]
    width = -(-minutes // LANES) * LANES
    padded = np.zeros((len(whole), len(weights), width), np.float32)
    for w, weight in enumerate(weights):
        np.copyto(padded[:, w, :minutes], weight[:, lags:], where=whole)
    returns = np.ascontiguousarray(r.swapaxes(0, 1), np.float32)
    x = aligned(whole_tiles(_side(len(r), lags)) + TILE, width)
    for day in np.flatnonzero(whole.any(-1)):
        _add_day(returns[day], padded[day], lags, x[TILE:], x[:TILE], sums[group[day]])


@compiled_in_order
def _add_day(r: Array, weights: Array, lags: int, x: Array, weighted: Array, sums: Array) -> None:
    """One day's float32 matrices, added to float64 sums. `x` and `weighted` are scratch space.

    `r` is (member, minute), and `weights` (weight, t) for the minutes that have a whole window.
    """
    x[0] = 1
    for member in range(len(r)):
        for lag in range(lags + 1):
            row, past = x[1 + member * (lags + 1) + lag], r[member, lags - lag :]
            for t in range(r.shape[1] - lags):
                row[t] = past[t]

    width, strip = x.shape[1], np.empty(len(x) * TILE, np.float32)
    sums[0] += 1
    rest = sums[1:]
    for w in range(len(weights)):
        for a in range(0, len(x), TILE):
            for n in range(TILE):
                multiply(weighted, n * width, x, (a + n) * width, weights, w * width, width)
            for b in range(0, a + 1, TILE):
                gram_tile(strip, b * TILE, weighted, 0, x, b * width, width)
            for n in range((a + TILE) * TILE):
                rest[n] += strip[n]
            rest = rest[(a + TILE) * TILE :]
