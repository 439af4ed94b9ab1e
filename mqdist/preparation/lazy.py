"""The preparation of bars that the caller holds, as a Dask array."""

from collections.abc import Sequence
from functools import partial
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from mqdist.preparation.given import in_tiles
from mqdist.preparation.steps.constants import Constants, minute_sums
from mqdist.preparation.steps.returns import price_fields, raw_series
from mqdist.preparation.steps.rolling import Rolling
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Preparation

Normalised = tuple[Array, Array | None]


def prepared(
    prices: Sequence[Any], trading: Array, block_of_day: Array, settings: Preparation
) -> Any:
    """r and the variance, stacked, from the cubes of `price_fields(settings)`.

    Each block needs the days before it, so a group's blocks form a chain. They are finished once
    the whole chain has given the constants.
    """
    cubes = [in_tiles(cube, block_of_day) for cube in prices]
    groups, blocks, _ = cubes[0].chunks
    token = tokenize(*cubes, trading, settings.model_dump())
    step, state, block, sums, fitted, result = (
        f"{name}-{token}"
        for name in ("step", "window", "normalise", "sums", "constants", "prepare")
    )
    graph: dict[Any, Any] = {}
    for g, assets in enumerate(groups):
        graph[state, g, -1] = (partial(Rolling, assets, trading.shape[1], settings),)
        for b, hours in enumerate(np.split(trading, np.cumsum(blocks)[:-1])):
            chunks = [(cube.name, g, b, 0) for cube in cubes]
            graph[step, g, b] = (partial(_step, settings, hours), (state, g, b - 1), *chunks)
            graph[state, g, b] = (getitem, (step, g, b), 0)
            graph[block, g, b] = (getitem, (step, g, b), 1)
            graph[sums, g, b] = (_add_sums, (sums, g, b - 1) if b else 0, (block, g, b))
            graph[result, 0, g, b, 0] = (_finish, (fitted, g), (block, g, b))
        graph[fitted, g] = (partial(Constants.fit, settings=settings), (sums, g, len(blocks) - 1))
    layers = HighLevelGraph.from_collections(result, graph, cubes)
    return da.Array(layers, result, ((2,), *cubes[0].chunks), meta=np.empty((0, 0, 0, 0)))


def _step(
    settings: Preparation, trading: Array, rolling: Rolling, *chunks: Array
) -> tuple[Rolling, Normalised]:
    prices = dict(zip(price_fields(settings), chunks, strict=True))
    raw, rolling = raw_series(prices, trading, settings), rolling.copy()
    return rolling, rolling.normalise(raw.r, raw.variance)


def _add_sums(sums: Array, block: Normalised) -> Array:
    return sums + minute_sums(*block)


def _finish(constants: Constants, block: Normalised) -> Array:
    r, variance = constants.apply(*block)
    both = np.array([r, r if variance is None else variance], dtype=float)
    both[1, constants.squared] = both[0, constants.squared] ** 2
    return both
