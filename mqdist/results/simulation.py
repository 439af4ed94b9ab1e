"""Simulated series and bars."""

import warnings

import numpy as np
import xarray as xr

from mqdist.model.process import Process
from mqdist.model.simulation import FLOOR, bars_of, sample_path
from mqdist.results.labels import simulated_dataset
from mqdist.schema.errors import InputError


def simulate(
    process: Process,
    *,
    days: int = 250,
    minutes: int = 300,
    dof: float | None = None,
    bars: bool = False,
    unit: float = 5e-4,
    start: str = "2013-01-02",
    seed: int | np.random.Generator | None = None,
) -> xr.Dataset:
    """Simulate one stationary path, cut into business days from `start`.

    Shocks are Gaussian, or multivariate Student with `dof` degrees of freedom. The result has
    `r` and its conditional variance `sigma2` (asset, day, minute), and `floored`, the number of
    minutes whose variance had to be raised to stay positive. It has no `variance`, so `fit` sees
    only the returns. With `bars` it has open, high, low and close, with log returns `unit * r`.
    """
    if days < 1 or minutes < 1:
        raise InputError("days and minutes must both be at least 1.")
    if dof is not None and not dof > 2:
        raise InputError(f"Student shocks with dof = {dof} have no variance. Use dof above 2.")
    rng = np.random.default_rng(seed)
    path = sample_path(process, days * minutes, dof, rng)
    r, sigma2 = (values.reshape(-1, days, minutes) for values in (path.r, path.variance))
    if path.floored.any():
        warnings.warn(
            f"{path.floored.sum()} of {r.size} variances were floored at {FLOOR} of their mean; "
            "see `floored`. Weaken leverage or phi_cross, or raise baseline, to avoid it.",
            stacklevel=2,
        )
    cubes = {"r": r, "sigma2": sigma2} | (bars_of(unit * r, unit**2 * sigma2, rng) if bars else {})
    return simulated_dataset(cubes, start, process.assets).assign(floored=("asset", path.floored))
