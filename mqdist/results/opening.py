"""Open published runs."""

import os
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import xarray as xr

from mqdist.results.accessor import Kernels
from mqdist.results.locating import runs_at
from mqdist.results.saving import is_saved, open_zip
from mqdist.schema.variables import DROPPED
from mqdist.store.cubes import CheckedStore, zarr_store
from mqdist.store.digest import digest
from mqdist.store.runs import Run, Runs


def open_kernels(
    store: str | os.PathLike[str],
    run: str | None = None,
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> Kernels:
    """Open a published run lazily. The dataset stays on that run, whatever is published later.

    Parameters
    ----------
    store : str or path
        A store, or a catalog. A catalog stands for its own runs in a store that it may share.
        Or a file of `kernels.mq.save`, which is read whole.
    run : str, optional
        A name from ``mqdist runs``. By default, the latest complete run.
    storage_options : mapping, optional
        Passed to fsspec, for a store that is a URL.

    Returns
    -------
    xarray.Dataset
        The kernel cubes by ``target`` and ``source``, with the accessor ``.mq``.

    Examples
    --------
    >>> from pathlib import Path
    >>> process = mqdist.Process.exponential(baseline=[0.5], n_H=[[0.5]], beta=0.5)
    >>> _ = mqdist.write_bars(mqdist.simulate(process, days=30, bars=True, seed=0), "runs")
    >>> _ = Path("runs.toml").write_text('store = "runs"\\nprepare.window = 10\\nmodel.lags = 5')
    >>> _ = mqdist.calibrate("runs.toml")
    >>> mqdist.open_kernels("runs.toml")["phi"].dims
    ('target', 'source', 'lag')
    """
    if is_saved(store) and run is None:
        return cast("Kernels", open_zip(store))
    runs = runs_at(store, storage_options)
    return open_run(runs, runs.named(run))


def open_history(
    store: str | os.PathLike[str],
    run: str | None = None,
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> Kernels:
    """Open the runs that share a run's catalog and settings, along ``as_of``.

    Of several runs for one date, the newest counts. What a run lacks is NaN there. The history
    reaches back across an upgrade, where a step may come from the method and not from the market:
    the coordinate ``mqdist_version`` shows where. The coordinate ``full`` is False for runs whose
    lag × lag cubes ``keep_full`` has dropped.

    Parameters
    ----------
    store : str or path
        A store, or a catalog. A catalog stands for its own runs in a store that it may share.
    run : str, optional
        The name of any run of the history. By default, the latest.
    storage_options : mapping, optional
        Passed to fsspec, for a store that is a URL.

    Returns
    -------
    xarray.Dataset
        The variables of `open_kernels`, each with the dimension ``as_of``.

    Examples
    --------
    >>> from pathlib import Path
    >>> process = mqdist.Process.exponential(baseline=[0.5], n_H=[[0.5]], beta=0.5)
    >>> _ = mqdist.write_bars(mqdist.simulate(process, days=30, bars=True, seed=0), "days")
    >>> _ = Path("days.toml").write_text('store = "days"\\nprepare.window = 10\\nmodel.lags = 5')
    >>> _ = mqdist.calibrate("days.toml")
    >>> mqdist.open_history("days.toml")["phi_sum"].dims
    ('as_of', 'target', 'source')
    """
    runs = runs_at(store, storage_options)
    return history_of(runs, runs.named(run))


def history_of(runs: Runs, run: Run) -> Kernels:
    history = runs.lineage(run)
    opened = [_lazy(open_run(runs, each)) for each in history]
    combined = xr.concat(
        [kernels.drop_vars("sector", errors="ignore") for kernels in opened],
        xr.Variable("as_of", np.array([each.as_of for each in history], "M8[ns]")),
        data_vars="all",
        join="outer",
        combine_attrs="drop_conflicts",
        fill_value={
            name: 0 if variable.dtype.kind in "iu" else ""
            for kernels in opened
            for name, variable in kernels.data_vars.items()
            if variable.dtype.kind in "iuOTU"
        },
    )
    for name in ("run", "mqdist_version"):
        combined.coords[name] = "as_of", np.array([each.attrs[name] for each in opened], object)
    combined.coords["full"] = "as_of", [DROPPED not in each.attrs for each in opened]
    combined.attrs.pop(DROPPED, None)
    # Runs of different universes leave uneven chunks, which Zarr cannot write.
    lazy = {name: cube for name, cube in combined.data_vars.items() if cube.chunks}
    even = {n: c.chunk({d: max(s) for d, s in c.chunksizes.items()}) for n, c in lazy.items()}
    return cast("Kernels", combined.assign(even))


def _lazy(kernels: xr.Dataset) -> xr.Dataset:
    """Text is in memory already."""
    return kernels.assign({n: v.variable.chunk() for n, v in kernels.items() if v.dtype != object})


def open_run(runs: Runs, run: Run) -> Kernels:
    """Variables with lags are Dask arrays. The others are small, and read when first used."""
    folder, changed = runs.folder(run), {}
    with folder.explained("open the run"):
        store = CheckedStore(zarr_store(folder, read_only=True), folder)
        kernels = xr.open_zarr(store, consolidated=True, chunks=None)
    for name, variable in kernels.variables.items():
        if variable.ndim > 2:
            label = f"{name}-{digest(folder.url, name)}"
            changed[name] = variable.chunk(variable.encoding["preferred_chunks"], name=label)
        elif variable.dtype.kind == "T":  # much of xarray cannot handle NumPy's StringDType
            changed[name] = xr.Variable(
                variable.dims, variable.values.astype(object), variable.attrs
            )
    return cast("Kernels", kernels.assign(changed).drop_encoding())
