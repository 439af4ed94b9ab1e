"""The paper's 317 stocks against one factor, beside GJR-GARCH from `arch`."""

from functools import partial
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from arch import arch_model
from threadpoolctl import threadpool_limits

import mqdist
from benchmarks.measure import (
    calibration,
    fresh_processes,
    interleaved,
    middle,
    profile,
    seconds,
    table,
)
from benchmarks.universe import DAYS, FACTOR, NAMES, catalog
from tests.stores import bars_with

ASSETS, WORKERS, IN_MEMORY, GARCH_FITS = 318, 2, 32, 4


def garch_seconds(r: np.ndarray) -> float:
    with threadpool_limits(1):
        arch_model(r[np.isfinite(r)][:1000], mean="Zero", o=1).fit(disp="off")  # loads its code
        return seconds(lambda: arch_model(r[np.isfinite(r)], mean="Zero", o=1).fit(disp="off"), 1)


def residuals(folder: Path) -> xr.Dataset:
    """The prepared returns that the calibration saw, for the first assets."""
    bars = mqdist.open_bars(folder / "store").sel(asset=NAMES[:IN_MEMORY])
    beta = mqdist.open_kernels(folder / "store")["beta"].values[:IN_MEMORY, 0]
    r = np.log(bars["close"] / bars["open"]).compute()
    r.values -= np.nan_to_num(beta)[:, None, None] * r.values[0]
    return mqdist.prepare(bars_with(r), variance="squared")[["r"]]


def main(folder: Path) -> None:
    study = partial(calibration, catalog(folder, "factor", ASSETS), WORKERS)
    study()  # for the β of the residuals
    series = residuals(folder)
    sample = series["r"].values[1 : 1 + GARCH_FITS].reshape(GARCH_FITS, -1)

    def garch_together() -> float:
        with fresh_processes(WORKERS) as pool:
            return np.mean(list(pool.map(garch_seconds, sample))) / WORKERS

    def fit_alone() -> float:
        with dask.config.set(num_workers=1):
            return seconds(lambda: mqdist.fit(series, layout="factor", factors=[FACTOR]), 1)

    def garch_alone() -> float:
        return np.mean([garch_seconds(r) for r in sample])

    runs, *others = interleaved(study, garch_together, fit_alone, garch_alone)
    run, (together, in_memory, alone) = middle(runs), np.median(others, axis=1)
    compared = [
        ("Stored bars to published kernels, two cores", run.seconds / ASSETS, together),
        ("`fit` in memory, one core", in_memory / IN_MEMORY, alone),
    ]
    table(
        [f"Per asset, {DAYS:,} days", "mqdist, ms", "GJR-GARCH, ms", "Ratio"],
        [[name, 1e3 * ours, 1e3 * theirs, theirs / ours] for name, ours, theirs in compared],
    )
    table(
        [f"{ASSETS} assets, s", "Start-up, s", "Tasks", "Worker, GB", "Driver, GB"],
        [[run.seconds, run.start_up, run.tasks, run.worker_gb, run.driver_gb]],
    )
    profile(run, ASSETS * DAYS, "asset-day")
