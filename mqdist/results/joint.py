"""Forecasts for assets together: their covariance matrix, and the variances of books."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from mqdist.model.forecasts.ahead import members_of
from mqdist.model.forecasts.correlations.books import Books
from mqdist.model.forecasts.correlations.mixture import Correlations, Stretch
from mqdist.results.labels import as_names
from mqdist.results.replay import Replay
from mqdist.results.stream import Block, Request, Stream, chosen_assets, explain
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.progress import Progress
from mqdist.schema.section import suggest
from mqdist.schema.settings import MARKET
from mqdist.schema.variables import DIMS

Weights: TypeAlias = Mapping[Any, float] | pd.Series | pd.DataFrame
MOST_OF_MEMORY = 0.5  # that a matrix for every minute may take


def checked_weights(weights: Weights, replay: Replay) -> pd.DataFrame:
    """As (book, asset). A frame may have its assets along either axis."""
    known = replay.fitted.targets
    if isinstance(weights, Mapping | pd.Series):
        weights = pd.Series(weights, dtype=object).to_frame("portfolio").T
    elif not isinstance(weights, pd.DataFrame):
        raise InputError('weights must map assets to numbers, as in {"A": 1, "B": -1}.')
    elif len({*as_names(weights.index)} & {*known}) > len({*as_names(weights.columns)} & {*known}):
        weights = weights.T
    names = as_names(weights.columns)
    if weights.empty or len(set(names)) < len(names) or not weights.index.is_unique:
        raise InputError("weights is empty or repeats a name. Give each asset and book once.")
    _require(names, replay)
    numbers = np.asarray(pd.to_numeric(weights.to_numpy().ravel(), errors="coerce"))
    numbers = numbers.astype(float).reshape(weights.shape)
    for book, asset in np.argwhere(~np.isfinite(numbers))[:1]:
        raise InputError(
            f"The weight of {names[asset]!r} is {weights.iloc[book, asset]}. Give finite numbers, "
            "and 0 for an asset that is not held."
        )
    return pd.DataFrame(numbers, weights.index.rename("portfolio"), names)


def _require(assets: Sequence[str], replay: Replay) -> None:
    known = replay.fitted.targets
    for name in set(assets) - set(known):
        raise InputError(f"There are no kernels for {name!r}: see status. {suggest(name, known)}")
    replay.needed(assets)


def universe_of(replay: Replay, request: Request, wanted: Sequence[str]) -> list[str]:
    """The `wanted` assets and all others that can be forecast, by name.

    So neither the choice of assets nor their order changes a pair's correlation.
    """
    found = set(wanted)
    for name in set(replay.fitted.targets) - found - {MARKET}:
        with suppress(InputError):
            replay.needed(members_of(request.target(replay, name).system))
            found.add(name)
    return sorted(found)


def with_next_bar(request: Request) -> Request:
    """Correlations learn from the shocks of single bars, whatever the horizon."""
    if request.span.horizon == "tomorrow":
        raise InputError(
            'Covariances and portfolios need a horizon that starts now: bars, or "close".'
        )
    return request._replace(also=(replace(request.span, horizon=1),) * (request.span.horizon != 1))


class Joint:
    """The variances of a whole universe, of which some assets are `wanted`."""

    def __init__(self, replay: Replay, wanted: Sequence[str], request: Request) -> None:
        self.replay, self.wanted, self.span = replay, wanted, request.span
        request = with_next_bar(request)._replace(levels=np.empty(0))
        self.stream = Stream(replay, universe_of(replay, request, wanted), request)
        self.rows = pd.Index(self.stream.assets).get_indexer(pd.Index(wanted))

    def blocks(self, stop: int, progress: Progress) -> Iterator[Block]:
        """Their first span is the one that was asked for, and their last is the next bar."""
        seen = np.zeros(len(self.stream.assets), bool)
        progress("Days", 0, stop)
        with threadpool_limits(1):  # so that the sums do not depend on the number of cores
            for block in self.stream.run(stop):
                seen |= np.isfinite(block.variance[0]).any((1, 2))
                yield block
                progress("Days", block.days.stop, stop)
        asked = np.isin(np.arange(len(seen)), self.rows)
        explain(self.stream.why_none(asked & ~seen), len(self.rows))

    def stretches(
        self, stop: int, progress: Progress
    ) -> Iterator[tuple[int, slice, Stretch, Array]]:
        """A day and some of its minutes, with their correlations and h as (minute, wanted)."""
        correlations = Correlations(len(self.stream.assets), self.span.lengths)
        for block in self.blocks(stop, progress):
            z, variance = block.raw / np.sqrt(block.variance[-1]), block.variance[0, self.rows]
            for n, day in enumerate(range(stop)[block.days]):
                for minutes, stretch, _ in correlations.advance(z[:, n].T):
                    yield day, minutes, stretch, variance[:, n, minutes].T
                correlations.end_day()


def joint_assets(replay: Replay, assets: Sequence[str] | None) -> list[str]:
    """By default without the market, which is a book of the others."""
    names = [n for n in chosen_assets(replay, assets) if assets is not None or n != MARKET]
    _require(names, replay)
    return names


def covariance(
    replay: Replay, assets: Sequence[str] | None, request: Request, days: Any, progress: Progress
) -> xr.Dataset:
    assets, chosen = joint_assets(replay, assets), _chosen_days(replay, days)
    shape = len(chosen), replay.minutes, len(assets), len(assets)
    _check_size(shape)
    joint, found = Joint(replay, assets, request), np.empty(shape)
    places = {day: n for n, day in enumerate(chosen.tolist())}
    for day, minutes, stretch, variance in joint.stretches(chosen[-1] + 1, progress):
        if day in places:
            found[places[day], minutes] = stretch.covariance(joint.rows, variance)
    names = np.array(assets, dtype=object)
    coords = {"asset": names, "other": names, "day": replay.data["day"].values[chosen]}
    return xr.Dataset(
        {"covariance": (("asset", "other", *DIMS[1:]), found.transpose(2, 3, 0, 1))},
        coords | {"minute": replay.data["minute"].values},
        {"horizon": request.span.horizon},
    )


def _chosen_days(replay: Replay, days: Any) -> Array:
    places = xr.DataArray(np.arange(replay.days), {"day": replay.data["day"].values}, "day")
    try:
        chosen = np.unique(places if days is None else places.sel(day=days))
    except (KeyError, TypeError, ValueError):
        chosen = np.empty(0)
    if not len(chosen):
        raise InputError(
            f"days={days!r} is not among the days of the data. Give a day, a list or a slice."
        )
    return chosen


def _check_size(shape: tuple[int, int, int, int]) -> None:
    from distributed.system import memory_limit

    size, most = 8 * np.prod(shape, dtype=float), MOST_OF_MEMORY * memory_limit()
    if size > most:
        raise InputError(
            f"The covariances of {shape[2]:,} assets at {shape[0] * shape[1]:,} minutes need "
            f"{size / 1e9:,.1f} GB, and half of this machine's memory is {most / 1e9:,.1f} GB. "
            "Choose fewer with assets= or days=, or use portfolio(), which stores no matrix."
        )


def books_of(weights: pd.DataFrame, universe: Sequence[str], request: Request) -> Books:
    matrix = weights.reindex(columns=list(universe), fill_value=0.0).to_numpy()
    return Books(matrix, request.span, request.levels)


def portfolio(replay: Replay, given: Weights, request: Request, progress: Progress) -> xr.Dataset:
    weights = checked_weights(given, replay)
    held = list(weights.columns[(weights != 0).any()]) or list(weights.columns)
    joint = Joint(replay, held, request)
    books = books_of(weights, joint.stream.assets, request)
    cubes = np.empty((1 + len(request.levels), len(weights), replay.days, replay.minutes))
    for block in joint.blocks(replay.days, progress):
        cubes[:, :, block.days] = books.run(block.raw, block.variance[-1], block.variance[0])
    dims, labels = ("portfolio", *DIMS[1:]), weights.index.to_flat_index().to_numpy()
    found = xr.Dataset(
        {"variance": (dims, cubes[0])},
        {"portfolio": labels, **{dim: replay.data[dim].values for dim in DIMS[1:]}},
        {"horizon": request.span.horizon},
    )
    if len(request.levels):
        levels = {"probability": request.levels}
        found["return_quantile"] = xr.DataArray(cubes[1:], levels, ("probability", *dims))
    return found if isinstance(given, pd.DataFrame) else found.isel(portfolio=0, drop=True)
