"""What went wrong in a run, by asset and by cell."""

import numpy as np
import xarray as xr

from mqdist.estimation.patches import NOT_FITTED
from mqdist.model.contract import OK


def failures(kernels: xr.Dataset) -> tuple[dict[str, str], list[dict[str, str]]]:
    """The assets that have no kernels at all, with the reason; then other cells that are not ok."""
    status = kernels["status"].values.astype(object)
    targets, sources = kernels["target"].values, kernels["source"].values
    asked, empty = status != NOT_FITTED, np.isnan(kernels["phi_sum"].values).all(1)
    assets = {
        targets[t]: status[t, asked[t]][0].removeprefix(f"{targets[t]}: ")
        for t in np.flatnonzero(empty & asked.any(1))
    }
    cells = [
        {"target": targets[t], "source": sources[s], "status": status[t, s]}
        for t, s in np.argwhere(asked & (status != OK))
        if targets[t] not in assets and sources[s] not in assets
    ]
    return assets, cells


def left_out(kernels: xr.Dataset) -> dict[str, dict[str, int]]:
    """For each asset that has any: its bars in flat stretches, and its minutes that were capped."""
    counts = {name: kernels[name] for name in ("flat_minutes", "capped_minutes") if name in kernels}
    # An asset's equations have nearly the same capped minutes, and the most stands for all.
    most = {name: c.max(set(c.dims) - {"target"}).values for name, c in counts.items()}
    found = {
        str(asset): {name: int(values[n]) for name, values in most.items() if values[n]}
        for n, asset in enumerate(kernels["target"].values)
    }
    return {asset: found for asset, found in found.items() if found}
