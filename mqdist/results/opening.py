"""Open published runs."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mqdist.results import accessor  # noqa: F401  (results come with `.mq`)
from mqdist.store.cubes import CheckedStore, zarr_store
from mqdist.store.digest import digest
from mqdist.store.location import Location
from mqdist.store.runs import Run, Runs


def open_kernels(
    store: str | os.PathLike[str],
    run: str | None = None,
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """The latest complete run, or a named one, lazily. It stays on that run for good."""
    runs = Runs.open(Location.of(store, storage_options))
    return open_run(runs, runs.named(run))


def open_history(
    store: str | os.PathLike[str],
    run: str | None = None,
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """The runs that share the settings of the latest run, or of a named one, along `as_of`.

    Of several runs for one date, the newest counts. An asset that a run lacks is NaN there.
    """
    runs = Runs.open(Location.of(store, storage_options))
    history = runs.history(runs.named(run).settings)
    opened = [open_run(runs, each).chunk() for each in history]
    combined = xr.concat(
        [kernels.drop_vars("sector", errors="ignore") for kernels in opened],
        xr.Variable("as_of", np.array([each.as_of for each in history], "M8[ns]")),
        data_vars="all",
        join="outer",
        combine_attrs="drop_conflicts",
        fill_value={n: "" for n, v in opened[-1].data_vars.items() if v.dtype.kind in "OTU"}
        | {"days": 0},
    )
    return combined.assign_coords(run=("as_of", np.array([each.name for each in history], object)))


def open_run(runs: Runs, run: Run) -> xr.Dataset:
    """Variables with lags are Dask arrays. The others are small, and read when first used."""
    folder, changed = runs.folder(run), {}
    with folder.explained("open the run"):
        store = CheckedStore(zarr_store(folder, read_only=True))
        kernels = xr.open_zarr(store, consolidated=True, chunks=None)
    for name, variable in kernels.variables.items():
        if variable.ndim > 2:
            label = f"{name}-{digest(folder.url, name)}"
            changed[name] = variable.chunk(variable.encoding["preferred_chunks"], name=label)
        elif variable.dtype.kind == "T":  # much of xarray cannot handle NumPy's StringDType
            changed[name] = xr.Variable(
                variable.dims, variable.values.astype(object), variable.attrs
            )
    return kernels.assign(changed).drop_encoding()
