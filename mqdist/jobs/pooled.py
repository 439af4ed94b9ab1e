"""The memory equations of the factor layout: Dask sums each stock's moments, and they are solved
together on the driver, since each stock's weights depend on all the others'.
"""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from mqdist.estimation import memory
from mqdist.estimation.memory.pooled import Summed, pooled
from mqdist.estimation.patches import Patch, patches_of
from mqdist.estimation.pooling import pool_members
from mqdist.execution.crowd import WithCrowd
from mqdist.execution.reduce import Reduction, Series, Stored
from mqdist.execution.tasks import after, in_threads
from mqdist.model.contract import Equations, Estimate
from mqdist.model.layout import Layout
from mqdist.results.cubes import GRID, Placing, published
from mqdist.schema.arrays import blank
from mqdist.schema.memory import POOLED, memory_coordinates, memory_variables, pool_memory_variables
from mqdist.schema.progress import Progress, silent


def pooled_memory(
    layout: Layout,
    whole: Series,
    spans: list[list[int]],
    scheduler: Any,
    stored: Stored | None = None,
    progress: Progress = silent,
) -> xr.Dataset:
    """Every variable of the memory equations and of their pools, from the `whole` returns."""
    model, healthy = layout.model, ~np.isin(np.arange(len(layout.assets)), list(whole.failed))
    in_crowd = healthy & layout.stocks if (healthy & layout.stocks).any() else healthy
    series = WithCrowd(whole, np.flatnonzero(in_crowd).tolist() or [0], stored, scheduler)
    stored = stored and series.kept_in(stored)

    def summed(patch: Patch) -> list[tuple[Equations, Estimate]]:
        tasks = []
        for equations in patch.batches:
            total = Reduction.of(series, equations, spans, stored, scheduler)
            ask = memory.summed if layout.stocks[equations[0, 0]] else partial(memory.beside, {})
            tasks.append(ask(total.equations, total, model))
        return list(zip(patch.batches, after("gather", _gathered, tasks, scheduler), strict=True))

    patches, pools = list(patches_of(layout, whole.failed)), pool_members(layout)
    with threadpool_limits(1):
        found = [x for xs in in_threads(summed, patches, scheduler, "memory", progress) for x in xs]
        solved = [(equations, given) for equations, given in found if "pool_sums" not in given]
        stocks = [Summed(e, x["pool_sums"], x["pool_scores"]) for e, x in found if "pool_sums" in x]
        of_pools = None
        if stocks:
            each, of_pools = pooled(stocks, np.array([*pools.values()]), model, layout.members)
            solved += zip((batch.equations for batch in stocks), each, strict=True)
    for equations, estimate in solved:
        member = in_crowd[equations[:, 0]] & np.isfinite(estimate["memory_baseline"])
        estimate["memory_crowd_unit"] = np.where(member, 1.0, np.nan)
    return _labelled(layout, whole, solved, len(pools), of_pools)


def _gathered(*estimates: Estimate) -> tuple[Estimate, ...]:
    return estimates


def _labelled(
    layout: Layout,
    whole: Series,
    solved: list[tuple[Equations, Estimate]],
    pools: int,
    of_pools: Estimate | None,
) -> xr.Dataset:
    kinds, grid = layout.model.kinds, (len(layout.assets), len(layout.sources))
    axes, variables = memory_coordinates(kinds, whole.minutes), memory_variables(kinds) | POOLED
    cubes = {
        name: xr.Variable(
            (*GRID, *v.dims),
            blank((*grid, *(len(axes[dim]) for dim in v.dims)), v.dtype),
            {"long_name": v.meaning},
        )
        for name, _, v, _ in published(variables)
    }
    everything = Patch(
        [equations for equations, _ in solved], [(slice(0, grid[0]), slice(0, grid[1]))]
    )
    placing = Placing(layout, variables, whole.scale, axes, {}, "memory_mean_square")
    for name, where, values in placing(everything, [estimate for _, estimate in solved]):
        cubes[name].data[where] = values
    for name, v in pool_memory_variables(kinds).items() if pools else ():
        dims = "pool", *["driver"] * v.per_source, *v.dims
        shape = pools, *[layout.members] * v.per_source, *(len(axes[dim]) for dim in v.dims)
        values = blank(shape, v.dtype)
        if of_pools is not None:
            values[...] = of_pools[name.removeprefix("pool_")]
        cubes[name] = xr.Variable(dims, values, {"long_name": v.meaning})
    return xr.Dataset(cubes, axes)
