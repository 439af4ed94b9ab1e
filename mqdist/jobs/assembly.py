"""The driver: for each patch, have Dask sum the moments, and write what is solved from them.

`fit` and `calibrate` differ only in where their series come from and where their arrays go.
"""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from mqdist.estimation.endogeneity import Feedback, stability
from mqdist.estimation.methods import METHODS, axes_of, estimate, moment_bytes, variables_of
from mqdist.estimation.patches import Patch, patch_shape, patches_of
from mqdist.estimation.pooling import Pools
from mqdist.estimation.regression.spans import for_solving
from mqdist.execution.reduce import Reduction, Series, Stored
from mqdist.execution.sizing import within_memory
from mqdist.execution.tasks import after, in_threads
from mqdist.model.contract import Equations, Estimate, Pending
from mqdist.model.layout import Layout
from mqdist.results.cubes import GRID, Cubes, Placed, Placing, cube_variables
from mqdist.results.labels import coordinates
from mqdist.schema.arrays import Array
from mqdist.schema.progress import Progress, silent
from mqdist.store.cubes import ArraySpec

# Makes the arrays that are described, as anything that takes `array[region] = values`.
# One that has an `encoder(region, values)` also takes its result in place of the values.
Create = Callable[[dict[str, ArraySpec]], Mapping[str, Any]]
FOR_POOLS = ("phi_sum", "pool_sums", "pool_scores")
# For each batch, what stability and the pools need once every patch is solved.
Kept = list[tuple[Feedback, Estimate]]


@dataclass(frozen=True)
class Assembly:
    layout: Layout
    series: Series
    spans: list[list[int]]
    scheduler: Any
    stored: Stored | None = None
    pairwise: bool = False

    def write(
        self, create: Create, known: xr.Dataset | None = None, progress: Progress = silent
    ) -> Mapping[str, Array]:
        """Fill every array of the result, the `known` ones too. Gives those without lags."""
        if self.layout.model.pooled:  # `pooled_memory` has fitted that equation, which is `known`
            default = copy(self.layout)
            default.model = default.model.model_copy(update={"memory": False})
            return replace(self, layout=default).write(create, known, progress)
        layout, pools = self.layout, Pools(self.layout)
        labelled = (xr.Dataset() if known is None else known).assign_coords(coordinates(layout))
        axes = axes_of(layout.model, self.series.minutes)
        labelled = labelled.assign_coords(axes | pools.axes)
        sinks = create(_specs(layout, pools, labelled))
        encoders = {name: sink.encoder for name, sink in sinks.items() if hasattr(sink, "encoder")}
        placing = Placing(layout, variables_of(layout.model), self.series.scale, axes, encoders)
        cubes = Cubes(layout, self.series.failed, sinks)

        def solve(patch: Patch) -> Kept:
            patch = Patch([part for b in patch.batches for part in self._parts(b)], patch.regions)
            estimates = [self._estimate(equations) for equations in patch.batches]
            placed, kept = after(
                "place", partial(_place, placing, patch), estimates, self.scheduler
            )
            cubes.write(placed)
            return kept

        batches, patches = [], list(patches_of(layout, self.series.failed))
        with threadpool_limits(1):
            for solved in in_threads(solve, patches, self.scheduler, "kernels", progress):
                for feedback, found in solved:
                    batches.append(feedback)
                    pools.add(feedback.members, found)
            for feedback, found in zip(batches, stability(batches, layout.parents), strict=True):
                cubes.write_stability(feedback.members, found)
            whole = {str(name): v.values for name, v in labelled.variables.items()}
            for name, values in {**whole, **cubes.matrices, **pools.solve()}.items():
                sinks[name][...] = values
        return cubes.matrices

    def _parts(self, equations: Equations) -> list[Equations]:
        model, parts = self.layout.model, [equations]
        if METHODS[model.method].one_kind_of_variance:
            squared = np.array([self.series.squared(target) for target in equations[:, 0]])
            parts = [part for part in (equations[squared], equations[~squared]) if len(part)]
        size = moment_bytes(model, equations.shape[1])
        return [piece for part in parts for piece in within_memory(part, size, self.scheduler)]

    def _estimate(self, equations: Equations) -> Pending:
        how = self.spans, self.stored, self.scheduler, self.pairwise
        total = Reduction.of(self.series, equations, *how)
        return estimate(total.equations, total, for_solving(self.layout.model, self.series.minutes))


def _place(placing: Placing, patch: Patch, *estimates: Estimate) -> tuple[Placed, Kept]:
    kept = [
        (Feedback.of(equations, found), {k: found[k] for k in FOR_POOLS if k in found})
        for equations, found in zip(patch.batches, estimates, strict=True)
    ]
    return placing(patch, estimates), kept


def _specs(layout: Layout, pools: Pools, labelled: xr.Dataset) -> dict[str, ArraySpec]:
    def shape(dims: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(labelled.sizes[dim] for dim in dims)

    linked, specs = {"coordinates": "sector"} if "sector" in labelled.coords else {}, {}
    for name, v in cube_variables(layout).items():
        dims, about = (*GRID, *v.dims), {"long_name": v.meaning, **linked}
        chunks = (*patch_shape(layout), *shape(v.dims)) if v.dims else shape(dims)
        specs[name] = ArraySpec(dims, shape(dims), chunks, v.dtype, about)
    for name, v in pools.variables.items():
        dims, about = ("pool", *["driver"] * v.per_source, *v.dims), {"long_name": v.meaning}
        specs[name] = ArraySpec(dims, shape(dims), shape(dims), v.dtype, about)
    for key, known in labelled.variables.items():
        dims = tuple(map(str, known.dims))
        specs[str(key)] = ArraySpec(dims, known.shape, known.shape, known.dtype, known.attrs)
    return specs
