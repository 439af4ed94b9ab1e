"""From bars to series, lazily where the bars are."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Unpack

import dask
import numpy as np
import xarray as xr

from mqdist.model.layout import Layout
from mqdist.preparation.daily import is_daily, with_previous
from mqdist.preparation.lazy import prepared
from mqdist.preparation.market import with_market
from mqdist.preparation.pipeline import Pipeline
from mqdist.preparation.steps.returns import price_fields
from mqdist.results.labels import as_names, calendar_of, checked, names_of, trading_of
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.options import PreparationOptions
from mqdist.schema.settings import DEFAULT, Model, Preparation
from mqdist.schema.variables import DIMS

MOST_NAMED = 5


def prepare(
    bars: xr.Dataset,
    *,
    method: str = DEFAULT.method,
    factors: Sequence[str] | str | None = None,
    sectors: Mapping[str, Sequence[str]] | None = None,
    **options: Unpack[PreparationOptions],
) -> xr.Dataset:
    """Turn bars into the series that `fit` takes, exactly as `calibrate` does.

    Parameters
    ----------
    bars : xarray.Dataset
        `open` and `close`, and usually `high` and `low`, as (asset, day, minute). Dask-backed
        bars give Dask-backed series, and nothing is computed. With one minute they are daily
        bars, which need only `close`.
    method : str
        The method that will fit the series. It sets the defaults of `options`.
    factors : str or list of str, optional
        For the factor layout. Every other asset is replaced by its residual on these.
        "(market)" is the equal-weighted return of those assets, and is added as the last series.
    sectors : dict, optional
        With `factors`: each sector's index, and the assets that get it as a last factor.
    **options
        The keys of a catalog's `[prepare]`. `martingalise="pair"` depends on the partner, so it
        is left to `fit`, which finds it in the attributes.

    Returns
    -------
    xarray.Dataset
        Normalised returns `r` and their observed `variance`, as (asset, day, minute). Missing
        minutes, flat stretches, dropped days and each asset's first `window` days are NaN.

    Warns
    -----
    UserWarning
        For bars in memory, if flat stretches were left out or most of an asset's days are dropped.

    Examples
    --------
    >>> bars = mqdist.simulate(mqdist.Process(0.5, [0.3, 0.2]), days=30, bars=True, seed=0)
    >>> series = mqdist.prepare(bars, window=10)
    >>> int(series["r"].notnull().any("minute").sum())
    20
    """
    factors = as_names(() if factors is None else factors)
    if sectors and not factors:
        raise InputError('prepare: sectors come after a market factor. Add factors=["NAME"].')
    roles = {"layout": "factor", "factors": factors, "sectors": sectors or {}} if factors else {}
    model = Model.parse({"method": method, **roles}, "prepare")
    if isinstance(bars, xr.Dataset) and "high" not in bars:
        options.setdefault("variance", "squared")
    settings = Preparation.parse(options, "prepare")
    if daily := is_daily(bars):
        settings, model = settings.for_daily_bars(), model.for_daily_bars()
    settings = settings.for_model(model)
    if settings.martingalise == "pair" and method != "paper":
        raise InputError('prepare: martingalise="pair" needs method="paper". Use "own" instead.')
    if factors and settings.variance == "range":
        raise InputError('prepare: a residual has no high or low. Remove variance="range".')
    bars = checked(bars, ["close"] if daily else price_fields(settings), "prepare")
    if daily:
        bars = with_previous(bars, calendar_of(bars)[0], settings.max_gap)
    if bars.sizes["day"] <= settings.warm_up:
        raise InputError(
            f"prepare: the bars have {bars.sizes['day']} days, and the first window = "
            f"{settings.window} only serve to normalise. Add days, or lower window."
        )
    layout, bar_minutes = Layout(names_of(bars), model), int(bars.attrs.get("bar_minutes", 1))
    pipeline = Pipeline(settings, layout.parent_rows, bars.sizes["minute"], bar_minutes)
    fields = pipeline.fields
    if layout.in_market:
        bars = with_market(bars, fields, names_of(bars), layout.in_market)
    prices = [bars[name].data for name in fields]
    both, days = prepared(prices, trading_of(bars), calendar_of(bars)[1], pipeline, layout)
    if not any(bars[name].chunks for name in fields):
        both, days = dask.compute(both, days, scheduler="threads")
        _warn_of_lost_bars(layout.assets, days[0], days[1], settings.min_coverage)
    else:  # Zarr takes no uneven chunks, and the blocks of the calendar are uneven
        both = both.rechunk({2: max(both.chunks[2])})
    series = {"r": (DIMS, both[0]), "variance": (DIMS, both[1])}
    return xr.Dataset(
        series, bars["close"].coords, bars.attrs | {"martingalise": settings.martingalise}
    )


def _warn_of_lost_bars(assets: list[str], coverage: Array, flat: Array, needed: float) -> None:
    def listed(counts: Array) -> str:
        worst = [a for a in np.argsort(-counts, kind="stable") if counts[a]]
        named = ", ".join(f"{counts[a]:,.0f} of {assets[a]}" for a in worst[:MOST_NAMED])
        return named + ", ..." * (len(worst) > MOST_NAMED)

    if flat.any():
        warnings.warn(
            f"Flat stretches of bars are left out as missing: {listed(flat.sum(1))}. They look "
            'like padding or a limit lock. To count them as zero returns, pass flat="keep".',
            stacklevel=3,
        )
    traded = (coverage > 0).sum(1)
    dropped = traded - (coverage >= needed).sum(1)
    if (mostly := 2 * dropped > traded).any():
        warnings.warn(
            f"Most days are dropped for a coverage below {needed:.0%}: {listed(dropped * mostly)}. "
            "Name any break in the session's breaks, or lower min_coverage.",
            stacklevel=3,
        )
