"""From bars to series, lazily where the bars are."""

from typing import Any

import xarray as xr

from mqdist.preparation.lazy import prepared
from mqdist.preparation.steps.returns import price_fields
from mqdist.results.labels import calendar_of, checked, trading_of
from mqdist.schema.errors import InputError
from mqdist.schema.settings import Model, Preparation
from mqdist.schema.variables import DIMS


def prepare(bars: xr.Dataset, *, method: str = "weighted", **options: Any) -> xr.Dataset:
    """Normalised, martingalised returns `r` and their `variance`, as (asset, day, minute).

    `options` are the keys of a catalog's [prepare]; `method` sets their defaults. Missing
    minutes, dropped days and each asset's first `window` days are NaN. Dask-backed bars give
    Dask-backed series, and nothing is computed. `martingalise="pair"` depends on the partner, so
    it is left to `fit`, which finds it in the attributes.
    """
    model = Model.parse({"method": method}, "prepare")
    if isinstance(bars, xr.Dataset) and "high" not in bars:
        options = {"variance": "squared", **options}
    settings = Preparation.parse(options, "prepare").for_model(model)
    if settings.martingalise == "pair" and method != "paper":
        raise InputError('prepare: martingalise="pair" needs method="paper". Use "own" instead.')
    fields = price_fields(settings)
    bars = checked(bars, fields, "prepare")
    if bars.sizes["day"] <= settings.window:
        raise InputError(
            f"prepare: the bars have {bars.sizes['day']} days, and the first window = "
            f"{settings.window} only serve to normalise. Add days, or lower window."
        )
    prices = [bars[name].data for name in fields]
    both = prepared(prices, trading_of(bars), calendar_of(bars)[1], settings)
    r, variance = (
        both if any(bars[name].chunks for name in fields) else both.compute(scheduler="threads")
    )
    series = {"r": (DIMS, r), "variance": (DIMS, variance)}
    return xr.Dataset(
        series, bars["close"].coords, bars.attrs | {"martingalise": settings.martingalise}
    )
