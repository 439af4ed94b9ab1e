"""Series that the caller holds as NumPy or Dask arrays, as blocks for the estimators."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from mqdist.execution.tasks import task
from mqdist.model.contract import Block, too_few_days
from mqdist.model.layout import Layout
from mqdist.model.outliers import SCALE_LIMIT, ceiling
from mqdist.model.windows import days_with_a_window
from mqdist.schema.arrays import Array
from mqdist.schema.session import GROUP_ASSETS

ALL_DROPPED = ". If it had bars, their coverage was too low: name any break in the session"


def in_tiles(cube: Any, block_of_day: Array) -> Any:
    """A Dask array with one chunk for each group of assets and block of days."""
    days = np.unique(block_of_day, return_counts=True)[1]
    chunks = GROUP_ASSETS, tuple(days.tolist()), -1
    if isinstance(cube, da.Array):
        return cube.rechunk(chunks)
    return da.from_array(cube, chunks, name=False)


def _cut(cube: Any, block_of_day: Array) -> Array:
    """An (asset group, block) grid of views of a NumPy cube, or of `Delayed` Dask chunks."""
    if isinstance(cube, da.Array):
        # Optimising would fuse r's and the variance's shared tasks into each, under the same keys.
        return in_tiles(cube, block_of_day).to_delayed(optimize_graph=False)[..., 0]
    starts = np.unique(block_of_day, return_index=True)[1]
    grid = np.empty((-(-len(cube) // GROUP_ASSETS), len(starts)), dtype=object)
    for g in range(len(grid)):
        for b, view in enumerate(np.split(cube[g * GROUP_ASSETS :][:GROUP_ASSETS], starts[1:], 1)):
            grid[g, b] = view
    return grid


def given_series(
    r: Any,
    variance: Any,
    days: Array,
    block_of_day: Array,
    layout: Layout,
    scheduler: Any,
    whole: bool = False,
) -> "ArraySeries":
    """Cubes (asset, day, minute) at any scale. It takes one pass to measure them.

    `whole` is as in `from_store.prepare_store`.
    """
    model, lazy, returns = layout.model, isinstance(r, da.Array), _cut(r, block_of_day)
    variances = np.full(returns.shape, None) if variance is None else _cut(variance, block_of_day)
    lags, min_days = (0, 1) if whole else (model.lags, model.min_days)
    measure = partial(_measure, lags, model.cap < np.inf)
    measures = [
        [_call(lazy, measure, *chunks) for chunks in zip(*group, strict=True)]
        for group in zip(returns, variances, strict=True)
    ]
    if lazy:
        (measures,) = dask.compute(measures, scheduler=scheduler)
    squares, minutes, ranged, invalid = np.hstack([sum(s for s, _ in group) for group in measures])
    usable, failed = np.block([[mask for _, mask in group] for group in measures]), {}
    for asset, count in enumerate(usable.sum(1)):
        if invalid[asset]:
            failed[asset] = "invalid: an infinite value or a negative variance"
        elif count < min_days:
            failed[asset] = too_few_days(count, min_days) + ALL_DROPPED * (not minutes[asset])
        elif squares[asset] == 0:
            failed[asset] = "constant: every return is zero"
    failed, scale = layout.left_out(usable, failed), np.sqrt(squares / np.maximum(minutes, 1))
    scale[list(failed)] = 1
    blocks, starts = (x.tolist() for x in np.unique(block_of_day, return_index=True))
    dates = np.split(days, starts[1:])
    return ArraySeries(
        returns, variances, blocks, dates, r.shape[2], lazy, ranged == 0, scale, failed
    )


def _call(lazy: bool, function: Any, *chunks: Any) -> Any:
    return task("series", function, *chunks) if lazy else function(*chunks)


@dataclass
class ArraySeries:
    _r: Array  # as `_cut` gives it
    _variance: Array
    blocks: list[int]
    _days: list[Array]
    minutes: int
    _lazy: bool
    _squared: Array
    scale: Array
    failed: dict[int, str]

    def squared(self, asset: int) -> bool:
        return bool(self._squared[asset])

    def loader(self, assets: Sequence[int], block: int) -> Any:
        b, chosen = self.blocks.index(block), np.array(assets)
        groups, group = np.unique(chosen // GROUP_ASSETS, return_inverse=True)
        ranged = not self._squared[chosen].all()
        gather = partial(_gather, group, chosen % GROUP_ASSETS, self.scale[chosen], self._days[b])
        chunks = [*self._r[groups, b], *(self._variance[groups, b] if ranged else ())]
        return _call(self._lazy, partial, gather, *chunks)

    seasonal = loader


def _measure(lags: int, tame: bool, r: Array, variance: Array | None) -> tuple[Array, Array]:
    """For each asset: Σr², minutes, variances other than r² and invalid values; and usable days."""
    found, known = np.zeros((4, len(r))), np.empty(r.shape, bool)
    # In one memory order, so that the sums round alike however the caller's cube is laid out.
    for a, x in enumerate(np.ascontiguousarray(row, float) for row in r):
        squares = x * x
        if variance is not None:
            found[2, a] = np.count_nonzero(np.abs(variance[a] - squares) > 1e-5 * squares)
            found[3, a] = np.count_nonzero((variance[a] < 0) | np.isinf(variance[a]))
            squares[np.isnan(variance[a])] = np.nan
        known[a] = squares == squares
        total = squares.sum() if known[a].all() else squares.sum(where=known[a])
        found[:2, a] = total, np.count_nonzero(known[a])
        found[3, a] += np.isinf(total)
        if tame and 0 < total < np.inf:
            typical = total / found[1, a]  # as a unit, it keeps any scale within float32
            found[0, a] = (
                total * ceiling((squares / typical).astype(np.float32).ravel(), SCALE_LIMIT)[1]
            )
    return found, days_with_a_window(known, lags)


def _gather(group: Array, row: Array, scale: Array, days: Array, *chunks: Array) -> Block:
    """`chunks` are the groups' returns, and then their variances if those are not r²."""
    groups = group.max() + 1
    r = np.empty((len(row), *chunks[0].shape[1:]), np.float32)
    variance = np.empty_like(r) if len(chunks) > groups else None
    for n in range(len(r)):
        np.multiply(chunks[group[n]][row[n]], 1 / scale[n], out=r[n], casting="unsafe")
        if variance is not None:
            variance[n] = chunks[groups + group[n]][row[n]] / scale[n] ** 2
            r[n][np.isnan(variance[n])] = np.nan
            variance[n][np.isnan(r[n])] = np.nan
    return Block(r, variance, days)
