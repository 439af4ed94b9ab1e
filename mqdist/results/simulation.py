"""Simulated series and bars."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from mqdist.model.process import Process
from mqdist.model.simulation import FLOOR, Path, bars_of, sample_path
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

    Parameters
    ----------
    process : Process
        The kernels and baselines.
    days, minutes : int
        How many days, and how many minutes in each.
    dof : float, optional
        Shocks are multivariate Student with these degrees of freedom. By default they are Gaussian.
    bars : bool
        Whether to add open, high, low and close, whose log returns are `unit * r`.
    unit : float
        The size of a log return, for `bars`.
    start : str
        The first day.
    seed : int or numpy.random.Generator, optional
        For the same path each time.

    Returns
    -------
    xarray.Dataset
        `r` and its conditional variance `sigma2` (asset, day, minute), and `floored`, the number
        of minutes whose variance had to be raised to stay positive. It has no `variance`, so
        `fit` sees only the returns.

    Examples
    --------
    >>> mqdist.simulate(mqdist.Process(0.5, [0.3, 0.2]), days=5, seed=0)["r"].shape
    (1, 5, 300)
    """
    sample = partial(sample_path, process)
    return simulated(sample, process.assets, days, minutes, dof, bars, unit, start, seed)


def simulated(
    sample: Callable[[int, float | None, np.random.Generator], Path],
    assets: Sequence[str],
    days: int,
    minutes: int,
    dof: float | None,
    bars: bool,
    unit: float,
    start: str,
    seed: int | np.random.Generator | None,
) -> xr.Dataset:
    """`sample` draws a path of so many steps."""
    if days < 1 or minutes < 1:
        raise InputError("days and minutes must both be at least 1.")
    if dof is not None and not dof > 2:
        raise InputError(f"Student shocks with dof = {dof} have no variance. Use dof above 2.")
    rng = np.random.default_rng(seed)
    path = sample(days * minutes, dof, rng)
    r, sigma2 = (values.reshape(-1, days, minutes) for values in (path.r, path.variance))
    if path.floored.any():
        warnings.warn(
            f"{path.floored.sum()} of {r.size} variances were floored at {FLOOR} of their mean; "
            "see `floored`. Weaken leverage or phi_cross, or raise baseline, to avoid it.",
            stacklevel=3,
        )
    cubes = {"r": r, "sigma2": sigma2} | (bars_of(unit * r, unit**2 * sigma2, rng) if bars else {})
    return simulated_dataset(cubes, start, assets).assign(floored=("asset", path.floored))
