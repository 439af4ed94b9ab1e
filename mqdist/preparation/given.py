"""Series that the caller holds as NumPy or Dask arrays, as blocks for the estimators."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from mqdist.execution.tasks import task
from mqdist.model.contract import Block, too_few_days
from mqdist.model.layout import Layout
from mqdist.model.windows import days_with_a_window
from mqdist.schema.arrays import Array
from mqdist.schema.session import GROUP_ASSETS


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


class ArraySeries:
    """Cubes (asset, day, minute) at any scale. Building it takes one pass, to measure them."""

    def __init__(
        self,
        r: Any,
        variance: Any,
        days: Array,
        block_of_day: Array,
        layout: Layout,
        scheduler: Any,
    ) -> None:
        self._lazy = isinstance(r, da.Array)
        self._r = _cut(r, block_of_day)
        self._variance = (
            np.full(self._r.shape, None) if variance is None else _cut(variance, block_of_day)
        )
        self.blocks, starts = (x.tolist() for x in np.unique(block_of_day, return_index=True))
        self._days = np.split(days, starts[1:])

        measures = [
            [
                self._call(_measure, *chunks, layout.model.lags)
                for chunks in zip(*group, strict=True)
            ]
            for group in zip(self._r, self._variance, strict=True)
        ]
        if self._lazy:
            (measures,) = dask.compute(measures, scheduler=scheduler)
        squares, minutes, ranged, invalid = np.hstack(
            [sum(s for s, _ in group) for group in measures]
        )
        usable = np.block([[mask for _, mask in group] for group in measures])
        self._squared, failed = ranged == 0, {}
        for asset, count in enumerate(usable.sum(1)):
            if invalid[asset]:
                failed[asset] = "invalid: an infinite value or a negative variance"
            elif count < layout.model.min_days:
                failed[asset] = too_few_days(count, layout.model.min_days)
            elif squares[asset] == 0:
                failed[asset] = "constant: every return is zero"
        self.failed = layout.left_out(usable, failed)
        self.scale = np.sqrt(squares / np.maximum(minutes, 1))
        self.scale[list(self.failed)] = 1

    def _call(self, function: Any, *chunks: Any) -> Any:
        return task("series", function, *chunks) if self._lazy else function(*chunks)

    def squared(self, asset: int) -> bool:
        return bool(self._squared[asset])

    def loader(self, assets: Sequence[int], block: int) -> Any:
        b, chosen = self.blocks.index(block), np.array(assets)
        groups, group = np.unique(chosen // GROUP_ASSETS, return_inverse=True)
        ranged = not self._squared[chosen].all()
        gather = partial(_gather, group, chosen % GROUP_ASSETS, self.scale[chosen], self._days[b])
        chunks = [*self._r[groups, b], *(self._variance[groups, b] if ranged else ())]
        return self._call(partial, gather, *chunks)


def _measure(r: Array, variance: Array | None, lags: int) -> tuple[Array, Array]:
    """For each asset: Σr², minutes, variances other than r² and invalid values; and usable days."""
    found, known = np.zeros((4, len(r))), np.empty(r.shape, bool)
    for a, x in enumerate(np.asarray(row, float) for row in r):
        squares = x * x
        if variance is not None:
            found[2, a] = np.count_nonzero(np.abs(variance[a] - squares) > 1e-5 * squares)
            found[3, a] = np.count_nonzero((variance[a] < 0) | np.isinf(variance[a]))
            squares[np.isnan(variance[a])] = np.nan
        known[a] = squares == squares
        total = squares.sum() if known[a].all() else squares.sum(where=known[a])
        found[:2, a] = total, np.count_nonzero(known[a])
        found[3, a] += np.isinf(total)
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
