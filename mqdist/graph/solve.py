"""The driver: for each tile, have Dask sum the moments, then solve and write it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mqdist.graph.cubes import Cubes
from mqdist.graph.reduce import Reduction, Series, Stored
from mqdist.graph.tasks import in_threads
from mqdist.maths.estimator import Equations, Estimate
from mqdist.maths.layouts import Layout, Tile
from mqdist.maths.methods import estimate
from mqdist.maths.systems import Rows, stability
from mqdist.schema.progress import Progress, silent

# Each tile in flight holds up to about 100 MB on the driver.
MOST_TILES_IN_FLIGHT = 24


def tiles_in_flight(cores: int) -> int:
    """Enough wait on the cluster to keep it busy while the driver solves the others."""
    return min(cores + 2, MOST_TILES_IN_FLIGHT)


def solve_tiles(
    layout: Layout,
    failed: Mapping[int, str],
    series: Series,
    spans: list[list[int]],
    cubes: Cubes,
    *,
    scheduler: Any,
    stored: Stored | None = None,
    pairwise: bool = False,
    progress: Progress = silent,
) -> None:
    def solve_batch(equations: Equations) -> Estimate:
        assets, local = np.unique(equations, return_inverse=True)
        local = local.reshape(equations.shape)
        total = Reduction(series, assets.tolist(), local, spans, stored, scheduler)
        return estimate(local, total, layout.model, pairwise)

    def solve_tile(tile: Tile) -> list[Rows]:
        if layout.model.method == "likelihood":
            tile = _one_kind_of_variance(tile, series)
        estimates = [solve_batch(equations) for equations in tile.batches]
        cubes.write(tile, estimates)
        return list(map(Rows.of, tile.batches, estimates))

    on_cluster = hasattr(scheduler, "nthreads")
    threads = tiles_in_flight(sum(scheduler.nthreads().values())) if on_cluster else 1
    with threadpool_limits(1):
        solved = in_threads(solve_tile, list(layout.tiles(failed)), threads, "kernels", progress)
        if batches := [rows for tile in solved for rows in tile]:
            for rows, found in zip(batches, stability(batches, layout.parents), strict=True):
                cubes.write_stability(rows.members, found)


def _one_kind_of_variance(tile: Tile, series: Series) -> Tile:
    """The default likelihood follows the target's kind of variance, so a batch cannot mix them."""
    batches = []
    for equations in tile.batches:
        squared = np.array([series.squared(target) for target in equations[:, 0]])
        batches += [part for part in (equations[squared], equations[~squared]) if len(part)]
    return Tile(batches, tile.regions)
