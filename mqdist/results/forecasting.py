"""The variances and quantiles of some assets over a whole history."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mqdist.results.groups import in_groups
from mqdist.results.replay import Replay
from mqdist.results.stream import Request, Stream, chosen_assets, explain
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.progress import Progress
from mqdist.schema.variables import DIMS


def forecast(
    replay: Replay, assets: Sequence[str] | None, request: Request, client: Any, progress: Progress
) -> xr.Dataset:
    if replay.from_bars and replay.days <= replay.days_to_start:
        raise InputError(
            f"The first {replay.days_to_start} days of the bars only serve to normalise, and "
            f"there are {replay.days}. Include the days before those to be forecast."
        )
    assets = chosen_assets(replay, assets)
    names = ["variance", *replay.fitted.parts, *["factors"] * replay.has_factors]
    cubes = np.empty((len(names) + len(request.levels), len(assets), replay.days, replay.minutes))
    sources: list[str] = []
    reasons: list[str] = []
    task = partial(_of_group, request, len(names))
    for group, found in in_groups(task, replay, assets, request, client, progress):
        cubes[:, group] = found[0]
        sources += found[1]
        reasons += found[2]
    explain(reasons, len(assets))
    forecasts = xr.Dataset(
        {name: (DIMS, cube) for name, cube in zip(names, cubes, strict=False)},
        coords={
            "asset": np.array(assets, dtype=object),
            "sources": ("asset", np.array(sources, dtype=object)),
            **{dim: replay.data[dim].values for dim in DIMS[1:]},
        },
        attrs={"horizon": request.span.horizon},
    )
    if len(request.levels):
        forecasts["return_quantile"] = xr.DataArray(
            cubes[len(names) :], {"probability": request.levels}, ("probability", *DIMS)
        )
    return forecasts


def _of_group(
    request: Request, variables: int, replay: Replay, assets: Sequence[str]
) -> tuple[Array, list[str], list[str]]:
    """The variance, its parts and the quantiles; the assets' sources; and why any have none."""
    stream = Stream(replay, assets, request)
    cubes = np.empty((variables + len(request.levels), len(assets), replay.days, replay.minutes))
    for block in stream.run(replay.days):
        cubes[0, :, block.days] = block.variance[0]
        cubes[1:variables, :, block.days] = block.parts[: variables - 1]
        cubes[variables:, :, block.days] = block.quantiles
    return cubes, stream.sources, stream.why_none(np.isnan(cubes[0]).all((1, 2)))
