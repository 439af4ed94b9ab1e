"""From bars to series, lazily where the bars are."""

from collections.abc import Mapping
from functools import partial
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.graph_manipulation import bind

from mqdist.api.labels import DIMS, calendar_of, checked
from mqdist.graph.arrays import cut
from mqdist.graph.tasks import task
from mqdist.maths.estimator import Array
from mqdist.maths.preparation.constants import Constants, minute_sums
from mqdist.maths.preparation.returns import price_fields, raw_series
from mqdist.maths.preparation.rolling import Rolling
from mqdist.schema.errors import InputError
from mqdist.schema.session import GROUP_ASSETS
from mqdist.schema.settings import Model, Preparation


def prepare(bars: xr.Dataset, *, method: str = "weighted", **options: Any) -> xr.Dataset:
    """Normalised, martingalised returns `r` and their `variance`, as (asset, day, minute).

    `options` are the keys of a catalog's [prepare]; `method` sets their defaults. Missing
    minutes, dropped days and each asset's first `window` days are NaN. Dask-backed bars give
    Dask-backed series, and nothing is computed.
    """
    model = Model.parse({"method": method}, "prepare")
    if isinstance(bars, xr.Dataset) and "high" not in bars:
        options = {"variance": "squared", **options}
    settings = Preparation.parse(options, "prepare").for_model(model)
    fields = price_fields(settings)
    bars = checked(bars, fields, "prepare")
    if bars.sizes["day"] <= settings.window:
        raise InputError(
            f"prepare: the bars have {bars.sizes['day']} days, and the first window = "
            f"{settings.window} only serve to normalise. Add days, or lower window."
        )
    lazy = any(bars[name].chunks for name in fields)
    _, blocks = calendar_of(bars)
    trading = np.split(trading_of(bars), np.unique(blocks, return_index=True)[1][1:])
    call = partial(task, "prepare") if lazy else lambda function, *args: function(*args)

    def normalised(cubes: list[Any], group: int) -> list[Any]:
        """Each block needs the days before it, so a group's blocks form a chain."""
        size = min(GROUP_ASSETS, bars.sizes["asset"] - group * GROUP_ASSETS)
        rolling, chain = call(partial(Rolling, size, bars.sizes["minute"], settings)), []
        for b, hours in enumerate(trading):
            step = call(
                partial(_step, settings, hours), rolling, *(cube[group, b] for cube in cubes)
            )
            rolling = call(getitem, step, 0)
            chain.append(call(getitem, step, 1))
        return chain

    data = [(bars[name].chunk() if lazy else bars[name]).data for name in fields]
    cubes = [cut(cube, blocks) for cube in data]
    constants = []
    for group in range(len(cubes[0])):
        sums: Any = 0
        for block in normalised(cubes, group):
            sums = call(_add_sums, sums, block)
        constants.append(call(partial(Constants.fit, settings=settings), sums))
    if lazy:  # read the bars again once the constants are known, rather than hold them all
        cubes = [cut(cube, blocks) for cube in bind(data, constants)]

    rows = []
    for group, fitted in enumerate(constants):
        row = [call(_finish, fitted, block) for block in normalised(cubes, group)]
        if lazy:
            size = min(GROUP_ASSETS, bars.sizes["asset"] - group * GROUP_ASSETS)
            row = [
                da.from_delayed(block, (2, size, *hours.shape), float)
                for block, hours in zip(row, trading, strict=True)
            ]
        rows.append(np.concatenate(row, axis=2))
    r, variance = np.concatenate(rows, axis=1)
    return xr.Dataset(
        {"r": (DIMS, r), "variance": (DIMS, variance)}, bars["close"].coords, bars.attrs
    )


def trading_of(bars: xr.Dataset) -> Array:
    """(day, minute): whether the market is open. Always, unless the bars say otherwise."""
    if "trading" in bars.variables:
        return np.asarray(bars["trading"].transpose("day", "minute"), dtype=bool)
    return np.ones((bars.sizes["day"], bars.sizes["minute"]), bool)


def _step(
    settings: Preparation, trading: Array, rolling: Rolling, *chunks: Array
) -> tuple[Rolling, tuple[Array, Array | None]]:
    prices: Mapping[str, Array] = dict(zip(price_fields(settings), chunks, strict=True))
    raw, rolling = raw_series(prices, trading, settings), rolling.copy()
    return rolling, rolling.normalise(raw.r, raw.variance)


def _add_sums(sums: Array, block: tuple[Array, Array | None]) -> Array:
    return sums + minute_sums(*block)


def _finish(constants: Constants, block: tuple[Array, Array | None]) -> Array:
    r, variance = constants.apply(*block)
    both = np.array([r, r if variance is None else variance], dtype=float)
    both[1, constants.squared] = both[0, constants.squared] ** 2
    return both
