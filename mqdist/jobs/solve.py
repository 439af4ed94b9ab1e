"""The driver: for each patch, have Dask sum the moments, then solve and write it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mqdist.estimation.endogeneity import Feedback, stability
from mqdist.estimation.methods import estimate, moment_bytes
from mqdist.estimation.patches import Patch, patches_of
from mqdist.execution.reduce import Reduction, Series, Stored
from mqdist.execution.sizing import within_memory
from mqdist.execution.tasks import in_threads
from mqdist.model.contract import Equations, Estimate
from mqdist.model.layout import Layout
from mqdist.results.cubes import Cubes
from mqdist.schema.progress import Progress, silent


def solve_patches(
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

    def solve_patch(patch: Patch) -> list[Feedback]:
        if layout.model.method == "likelihood":
            patch = _one_kind_of_variance(patch, series)
        batches = [
            part
            for batch in patch.batches
            for part in within_memory(batch, moment_bytes(layout.model, batch.shape[1]), scheduler)
        ]
        patch = Patch(batches, patch.regions)
        estimates = [solve_batch(equations) for equations in patch.batches]
        cubes.write(patch, estimates)
        return list(map(Feedback.of, patch.batches, estimates))

    with threadpool_limits(1):
        solved = in_threads(
            solve_patch, list(patches_of(layout, failed)), scheduler, "kernels", progress
        )
        if batches := [rows for patch in solved for rows in patch]:
            for rows, found in zip(batches, stability(batches, layout.parents), strict=True):
                cubes.write_stability(rows.members, found)


def _one_kind_of_variance(patch: Patch, series: Series) -> Patch:
    """The default likelihood follows the target's kind of variance, so a batch cannot mix them."""
    batches = []
    for equations in patch.batches:
        squared = np.array([series.squared(target) for target in equations[:, 0]])
        batches += [part for part in (equations[squared], equations[~squared]) if len(part)]
    return Patch(batches, patch.regions)
