"""Kernels from series that the caller has prepared."""

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.estimation.methods import checked_size
from mqdist.execution.pools import watched
from mqdist.execution.reduce import SPAN_BLOCKS, spans_of
from mqdist.jobs.assembly import Assembly
from mqdist.jobs.footprint import check_memory
from mqdist.jobs.pooled import pooled_memory
from mqdist.model.layout import Layout
from mqdist.preparation.daily import is_daily
from mqdist.preparation.frames import series_of_frame
from mqdist.preparation.given import given_series
from mqdist.preparation.market import residuals_of, with_market
from mqdist.results.accessor import Kernels
from mqdist.results.constants import recorded_exposures
from mqdist.results.labels import as_names, attributes, calendar_of, checked, coordinates, names_of
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.options import ModelOptions
from mqdist.schema.settings import DEFAULT, Model
from mqdist.store.cubes import ArraySpec
from mqdist.store.digest import digest

# Residuals are uncorrelated with their factors, up to what the normalisation changes.
MOST_RESIDUAL_CORRELATION = 0.25


def fit(
    series: xr.Dataset | pd.DataFrame,
    *,
    layout: str = DEFAULT.layout,
    method: str = DEFAULT.method,
    lags: int = DEFAULT.lags,
    factors: Sequence[str] | str | None = None,
    client: Any = None,
    **options: Unpack[ModelOptions],
) -> Kernels:
    """Fit kernels to series as they are given, at any scale.

    Parameters
    ----------
    series : xarray.Dataset or pandas.DataFrame
        Returns `r` and optionally their observed `variance`, as (asset, day, minute). Without
        `variance` it is r². Or a DataFrame of returns, with a time index and a column for each
        asset. NaN marks missing minutes. Seasonality is not removed here: see `prepare`. With one
        minute, or one row a day, the returns are daily, and lags count the days that have one.
    layout : {"pairs", "factor", "joint"}
        Which sources each target's equation has.
    method : {"weighted", "paper", "likelihood"}
        The estimator.
    lags : int
        The length of the kernels, in bars.
    factors : str or list of str, optional
        For the factor layout. The other series must be residuals already, as from
        `prepare(bars, factors=...)`. But if "(market)" is a factor and no series, they are taken as
        whole returns: it is their equal-weighted mean, and the factors are regressed out here.
    client : distributed.Client, optional
        Where the work runs. Without it, series in memory use this process's threads, and
        Dask-backed series use Dask's current scheduler.
    **options
        The other keys of a catalog's `[model]`.

    Returns
    -------
    xarray.Dataset
        The kernel cubes, in memory, with the `.mq` accessor.

    Examples
    --------
    >>> series = mqdist.simulate(mqdist.Process(0.5, [0.3, 0.2]), days=500, seed=0)
    >>> mqdist.fit(series, lags=2)["phi"].values.ravel().round(1)
    array([0.3, 0.2])
    """
    factors = as_names(() if factors is None else factors)
    given = {"layout": layout, "method": method, "lags": lags, "factors": factors, **options}
    model = Model.parse(given, "fit")
    if isinstance(series, pd.DataFrame):
        series = series_of_frame(series)
    if isinstance(series, xr.Dataset) and "r" not in series and "close" in series:
        raise InputError("fit takes returns, and these are bars. Pass mqdist.prepare(bars).")
    names = ["r", "variance"] if "variance" in getattr(series, "data_vars", ()) else ["r"]
    series = _in_range(checked(series, names, "fit")[names], model)
    if (pairwise := series.attrs.get("martingalise") == "pair") and method != "paper":
        raise InputError('fit: these series have martingalise="pair". Pass method="paper".')
    if is_daily(series):
        model = model.for_daily_bars()
    elif model.lags >= series.sizes["minute"]:
        raise InputError(
            f"fit: lags={lags} does not fit days of {series.sizes['minute']} minutes. Lower lags."
        )
    universe = names_of(series)
    plan = checked_size(Layout(universe, model))
    check_memory(plan, series.sizes["minute"], in_memory=True)
    if (chosen := plan.assets[:-1] if plan.in_market else plan.assets) != universe:
        series = series.isel(asset=[universe.index(name) for name in chosen])
    if plan.in_market:
        series = with_market(series, names, chosen, plan.in_market)
    lazy = any(series[name].chunks for name in names)
    r, variance, *_ = [(series[n].chunk() if lazy else series[n]).data for n in names] + [None]
    variables: dict[str, xr.Variable] = {}

    def create(specs: dict[str, ArraySpec]) -> dict[str, Array]:
        for name, (dims, shape, _, dtype, about) in specs.items():
            kept = {key: value for key, value in about.items() if key != "coordinates"}
            variables[name] = xr.Variable(
                dims, np.empty(shape, object if dtype == "str" else dtype), kept
            )
        return {name: variable.data for name, variable in variables.items()}

    with nullcontext() if client is None else watched(client) as pool:
        scheduler = pool or (None if lazy else "threads")
        calendar, known = calendar_of(series), xr.Dataset()
        # Residuals have no observed variance but their square.
        residuals, exposure = residuals_of(r, plan, scheduler) if plan.in_market else (r, None)
        observed = None if plan.in_market else variance
        blocks = given_series(residuals, observed, *calendar, plan, scheduler)
        spans = spans_of(blocks.blocks, SPAN_BLOCKS)
        if exposure is not None:
            known.update(recorded_exposures(exposure, plan, blocks.failed))
        if model.pooled:
            whole = given_series(r, variance, *calendar, plan, scheduler, whole=True)
            known.update(pooled_memory(plan, whole, spans, scheduler))
        Assembly(plan, blocks, spans, scheduler, pairwise=pairwise).write(create, known)
    days, settings = series["day"].values, {"model": model.model_dump(mode="json")}
    settings |= {"session": {"daily": True}} if is_daily(series) else {}
    fingerprint = digest(plan.assets, days.tolist(), blocks.scale)
    about = attributes(settings, days, fingerprint, plan.in_market)
    kernels = Kernels(variables, attrs=about).set_coords(list(coordinates(plan)))
    if model.layout == "factor":
        _warn_unless_residuals(kernels)
    if (labels := series["asset"].values).dtype.kind in "iu":
        return kernels.assign_coords(target=labels, source=labels[plan.sources])
    return kernels


def _warn_unless_residuals(kernels: xr.Dataset) -> None:
    spread = np.sqrt(kernels["mean_square"] * kernels["mean_square_self"])
    correlation = (kernels["covariance"] / spread).where(kernels["target"] != kernels["source"])
    size = np.abs(np.nan_to_num(correlation.values))
    if size.max() > MOST_RESIDUAL_CORRELATION:
        cell = correlation[np.unravel_index(size.argmax(), size.shape)]
        warnings.warn(
            f"{cell['target'].item()} has a correlation of {cell.item():.2f} with the factor "
            f"{cell['source'].item()}, so it is not a residual, and its kernels are not those of "
            "the factor model. Use mqdist.prepare(bars, factors=...).",
            stacklevel=3,
        )


def _in_range(series: xr.Dataset, model: Model) -> xr.Dataset:
    if not (model.start or model.end or model.rolling_days):
        return series
    if series["day"].dtype.kind != "M":
        raise InputError("fit: a date range needs dates. Give the series a datetime64 day.")
    chosen = np.flatnonzero(model.chosen_days(series["day"].values))
    if not len(chosen):
        raise InputError("fit: no day lies between start and end. Widen the range.")
    return series.isel(day=slice(chosen[0], chosen[-1] + 1))
