"""Kernels from series that the caller has prepared."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from mqdist.estimation.methods import checked_size
from mqdist.execution.cluster import check_workers
from mqdist.execution.reduce import SPAN_BLOCKS, spans_of
from mqdist.jobs.solve import solve_patches
from mqdist.model.layout import Layout
from mqdist.preparation.given import ArraySeries
from mqdist.results import accessor  # noqa: F401  (results come with `.mq`)
from mqdist.results.cubes import GRID, Cubes, blank, cube_variables
from mqdist.results.labels import as_names, attributes, calendar_of, checked, coordinates, names_of
from mqdist.schema.errors import InputError
from mqdist.schema.settings import Model
from mqdist.store.digest import digest


def fit(
    series: xr.Dataset,
    *,
    layout: str = "pairs",
    method: str = "weighted",
    lags: int = 50,
    factors: Sequence[str] | str | None = None,
    client: Any = None,
    **options: Any,
) -> xr.Dataset:
    """Fit kernels to `r` and `variance` (asset, day, minute), as given and at any scale.

    Without `variance`, it is r². NaN marks missing minutes. In the factor layout, the series
    other than the factors are taken as residuals already. `options` are the other keys of a
    catalog's [model].

    The work runs on `client` if one is given. Otherwise series in memory use this process's
    threads, and Dask-backed series use Dask's current scheduler.
    """
    factors = as_names(() if factors is None else factors)
    given = {"layout": layout, "method": method, "lags": lags, "factors": factors, **options}
    model = Model.parse(given, "fit")
    names = ["r", "variance"] if "variance" in getattr(series, "data_vars", ()) else ["r"]
    series = _in_range(checked(series, names, "fit")[names], model)
    if (pairwise := series.attrs.get("martingalise") == "pair") and method != "paper":
        raise InputError('fit: these series have martingalise="pair". Pass method="paper".')
    if model.lags >= series.sizes["minute"]:
        raise InputError(
            f"fit: lags={lags} does not fit days of {series.sizes['minute']} minutes. Lower lags."
        )
    universe = names_of(series)
    plan = checked_size(Layout(universe, model))
    if plan.assets != universe:
        series = series.isel(asset=[universe.index(name) for name in plan.assets])
    lazy = any(series[name].chunks for name in names)
    if client is not None:
        check_workers(client)
    scheduler = client or (None if lazy else "threads")

    r, variance, *_ = [(series[n].chunk() if lazy else series[n]).data for n in names] + [None]
    blocks = ArraySeries(r, variance, *calendar_of(series), plan, scheduler)
    variables, grid = cube_variables(plan), (len(plan.assets), len(plan.sources))
    arrays = {name: blank(v, grid, model.lags) for name, v in variables.items() if v.dims}
    cubes = Cubes(plan, blocks.failed, blocks.scale, arrays)
    spans = spans_of(blocks.blocks, SPAN_BLOCKS)
    solve_patches(plan, blocks.failed, blocks, spans, cubes, scheduler=scheduler, pairwise=pairwise)
    arrays.update(cubes.matrices)
    days, settings = series["day"].values, {"model": model.model_dump(mode="json")}
    kernels = xr.Dataset(
        {n: ((*GRID, *v.dims), arrays[n], {"long_name": v.meaning}) for n, v in variables.items()},
        coords=coordinates(plan),
        attrs=attributes(settings, days, digest(plan.assets, days.tolist(), blocks.scale)),
    )
    if (labels := series["asset"].values).dtype.kind in "iu":
        return kernels.assign_coords(target=labels, source=labels[plan.sources])
    return kernels


def _in_range(series: xr.Dataset, model: Model) -> xr.Dataset:
    if not (model.start or model.end or model.rolling_days):
        return series
    if series["day"].dtype.kind != "M":
        raise InputError("fit: a date range needs dates. Give the series a datetime64 day.")
    chosen = np.flatnonzero(model.chosen_days(series["day"].values))
    if not len(chosen):
        raise InputError("fit: no day lies between start and end. Widen the range.")
    return series.isel(day=slice(chosen[0], chosen[-1] + 1))
