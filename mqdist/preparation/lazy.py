"""The preparation of bars that the caller holds, as Dask arrays."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from mqdist.model.layout import Layout
from mqdist.preparation.given import in_tiles
from mqdist.preparation.pipeline import Normalised, Pipeline, Seasonality
from mqdist.preparation.steps.constants import Constants
from mqdist.preparation.steps.factors import regress
from mqdist.preparation.steps.returns import Raw
from mqdist.schema.arrays import Array

STAGES = ("factors", "products", "loading", "step", "state", "normalise", "sums", "constants")


def prepared(
    prices: Sequence[Any], trading: Array, block_of_day: Array, whole: Pipeline, layout: Layout
) -> tuple[Any, Any]:
    """From the cubes of `whole.fields`: r and the variance, and each day's coverage and flat bars.

    Each block needs the days before it, so a group's blocks form a chain. They are finished once
    the whole chain has given the constants, which in the factor layout takes the chains of all
    groups.
    """
    factors, pool = [layout.index[name] for name in layout.factors], layout.stocks
    cubes = [in_tiles(cube, block_of_day) for cube in prices]
    shared = [cube[factors].rechunk({0: -1}) for cube in cubes] if factors else []
    groups, blocks, _ = cubes[0].chunks
    token = tokenize(
        *cubes, trading, whole.settings.model_dump(), whole.parents, factors, whole.bar_minutes
    )
    common, products, loading, step, state, block, sums, fitted = (
        f"{stage}-{token}" for stage in STAGES
    )
    result, days = f"prepare-{token}", f"days-{token}"
    hours, graph = np.split(trading, np.cumsum(blocks)[:-1]), dict[Any, Any]()
    for b, trades in enumerate(hours):
        graph[common, b] = (partial(_factors, whole, trades), *[(c.name, 0, b, 0) for c in shared])
    totals = [(sums, g, len(blocks) - 1) for g in range(len(groups))]
    graph[fitted, "all"] = (partial(_constants, whole, pool), *totals)
    for g, rows in enumerate(np.split(np.arange(len(pool)), np.cumsum(groups)[:-1])):
        pipeline = replace(whole, parents=whole.parents[rows])
        graph[state, g, -1] = (pipeline.start,)
        for b, trades in enumerate(hours):
            bars = [(common, b), *((cube.name, g, b, 0) for cube in cubes)]
            graph[products, g, b] = (partial(_products, pipeline, trades), *bars)
            before = (state, g, b - 1), (loading, g)
            graph[step, g, b] = (partial(_step, pipeline, trades), *before, *bars)
            graph[state, g, b] = (getitem, (step, g, b), 0)
            graph[block, g, b] = (getitem, (step, g, b), 1)
            graph[days, 0, g, b] = (getitem, (step, g, b), 2)
            graph[sums, g, b] = (
                partial(_add, pipeline),
                (sums, g, b - 1) if b else 0,
                (block, g, b),
            )
            graph[result, 0, g, b, 0] = (_finish, (fitted, g), (block, g, b))
        graph[loading, g] = (_loading, *[(products, g, b) for b in range(len(blocks)) if factors])
        if pool.any():
            graph[fitted, g] = (partial(Constants.take, assets=rows), (fitted, "all"))
        else:
            graph[fitted, g] = (partial(_constants, whole, pool[rows]), totals[g])

    def array(name: str, *chunks: Any) -> Any:
        layers = HighLevelGraph.from_collections(name, graph, [*cubes, *shared])
        return da.Array(layers, name, ((2,), *chunks), meta=np.empty((0,) * (1 + len(chunks))))

    return array(result, *cubes[0].chunks), array(days, groups, blocks)


def _returns(pipeline: Pipeline, trading: Array, chunks: Sequence[Array]) -> Raw:
    return pipeline.returns(dict(zip(pipeline.fields, chunks, strict=True)), trading)


def _factors(pipeline: Pipeline, trading: Array, *chunks: Array) -> Array | None:
    return _returns(pipeline, trading, chunks).r if chunks else None


def _products(pipeline: Pipeline, trading: Array, factors: Array, *chunks: Array) -> Array:
    return pipeline.products(_returns(pipeline, trading, chunks), factors)


def _loading(*products: Array) -> Array:
    return regress(np.sum(products, 0)).loading if products else np.empty(0)


def _step(
    pipeline: Pipeline,
    trading: Array,
    state: Seasonality,
    loading: Array,
    factors: Array | None,
    *chunks: Array,
) -> tuple[Seasonality, Normalised, Array]:
    raw = pipeline.residuals(_returns(pipeline, trading, chunks), factors, loading)
    state = deepcopy(state)  # a task may run twice
    return state, pipeline.advance(state, raw), np.array([raw.coverage, raw.flat])


def _add(pipeline: Pipeline, sums: Array, block: Normalised) -> Array:
    return sums + pipeline.sums(block)


def _constants(pipeline: Pipeline, pool: Array, *sums: Array) -> Constants:
    return Constants.fit(np.concatenate(sums), pipeline.settings, pool, pipeline.bar_minutes)


def _finish(constants: Constants, block: Normalised) -> Array:
    r, variance = constants.apply(*block)
    both = np.array([r, r if variance is None else variance], dtype=float)
    both[1, constants.squared] = both[0, constants.squared] ** 2
    return both
