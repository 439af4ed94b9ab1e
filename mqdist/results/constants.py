"""The constants of the preparation, as a run records them and a later run takes them up."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from mqdist.model.layout import Layout
from mqdist.preparation.cached import Frozen
from mqdist.preparation.from_store import StoredSeries
from mqdist.preparation.steps.constants import Constants
from mqdist.preparation.steps.factors import Exposure
from mqdist.schema.variables import EXPOSURES, PER_TARGET, WHOLE


def record(
    series: StoredSeries, layout: Layout, as_of: str, earlier: xr.Dataset | None
) -> xr.Dataset:
    variables = {
        name: (("target", "minute")[: values.ndim], values)
        for name, values in series.constants._asdict().items()
    }
    since = np.full(len(layout.assets), as_of, dtype=object)
    if earlier is not None:
        kept = np.flatnonzero(~series.refitted)
        since[kept] = earlier["frozen_on"].sel(target=[layout.assets[a] for a in kept]).values
    variables["flat_minutes"] = ("target",), series.flat_minutes
    variables["frozen_on"] = ("target",), since
    labelled = {name: (*v, {"long_name": PER_TARGET[name]}) for name, v in variables.items()}
    found = xr.Dataset(labelled, {"minute": np.arange(series.minutes)})
    if layout.model.layout != "factor":
        return found
    return found.assign(recorded_exposures(series, layout, series.failed))


def recorded_exposures(
    exposure: Exposure | StoredSeries, layout: Layout, failed: Mapping[int, str]
) -> xr.Dataset:
    """`beta` and `loading` as (target, source). NaN where the source is no factor of the target."""
    found = xr.Dataset()
    for name, meaning in EXPOSURES.items():
        grid = np.full((len(layout.assets), len(layout.sources)), np.nan)
        for asset, row in enumerate(getattr(exposure, name)):
            if not failed.keys() & (parents := layout.parents[asset]):
                grid[asset, layout.column[list(parents)]] = row[: len(parents)]
        found[name] = ("target", "source"), grid, {"long_name": meaning}
    return found


def record_whole(series: StoredSeries) -> xr.Dataset:
    """Those of the whole returns, to which a pooled memory equation is fitted."""
    return xr.Dataset(
        {
            WHOLE + name: (
                ("target", "minute")[: v.ndim],
                v,
                {"long_name": PER_TARGET[WHOLE + name]},
            )
            for name, v in series.constants._asdict().items()
        }
    )


def constants_of(kernels: xr.Dataset, assets: list[str], whole: bool = False) -> Constants:
    names = [WHOLE * whole + name for name in Constants._fields]
    chosen = kernels[names].load().sel(target=assets)
    return Constants(*(chosen[name].values for name in names))


def exposures_of(kernels: xr.Dataset, layout: Layout, name: str) -> np.ndarray:
    """`beta` or `loading` as (asset, parent). NaN where the run has none."""
    values = np.zeros((len(layout.assets), max(map(len, layout.parents))))
    if values.size:
        grid = kernels[name].load().reindex(target=layout.assets, source=layout.assets).values
        for asset, parents in enumerate(layout.parents):
            values[asset, : len(parents)] = grid[asset, list(parents)]
    return values


def frozen_from(kernels: xr.Dataset, layout: Layout, whole: bool = False) -> Frozen:
    known = set(kernels["target"].values)
    stand_ins = [name if name in known else next(iter(known)) for name in layout.assets]
    loading, beta = (exposures_of(kernels, layout, name) for name in ("loading", "beta"))
    if whole:
        loading = beta = loading[:, :0]
    has = np.array([name in known for name in layout.assets]) & np.isfinite(loading).all(1)
    return Frozen(has, constants_of(kernels, stand_ins, whole), np.nan_to_num(loading), beta)
