"""All pairs of 60 assets, beside the plain NumPy estimator and the machine's matrix products."""

from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import mqdist
from benchmarks.measure import calibration, fresh_processes, profile, seconds, table
from benchmarks.universe import DAYS, NAMES, WINDOW, catalog
from mqdist.estimation.regression.basis import Basis, unknowns_of
from mqdist.schema.settings import Model
from tests import twins

ASSETS, WORKERS, FITTED = 60, 2, DAYS - WINDOW
BASIS = Basis.shape_free(Model())


def plain_seconds(r: np.ndarray, variance: np.ndarray) -> float:
    with threadpool_limits(1):
        both = ([0, 1], [1, 0])
        return seconds(lambda: [twins.weighted_fit(r[o], variance[o[0]], BASIS) for o in both], 2)


def product_rate(size: int) -> float:
    """GFLOP/s of large float32 products on one core."""
    matrix = np.random.default_rng(0).standard_normal((size, size), np.float32)
    other = matrix.copy()
    with threadpool_limits(1):
        return 2e-9 * size**3 / seconds(lambda: matrix @ other, 10)


def main(folder: Path) -> None:
    run, pairs = calibration(catalog(folder, "pairs", ASSETS), WORKERS), ASSETS * (ASSETS - 1) // 2
    series = mqdist.prepare(mqdist.open_bars(folder / "store").sel(asset=NAMES[:2]).compute())
    r, variance = (series[name].values[:, WINDOW:] for name in ("r", "variance"))
    with fresh_processes(WORKERS) as pool:
        plain = (
            np.mean(list(pool.map(plain_seconds, [r] * WORKERS, [variance] * WORKERS))) / WORKERS
        )
        rate = np.mean(list(pool.map(product_rate, [2048] * WORKERS)))
    # Only the distinct entries of the Gram matrix count, as one multiplication and one addition.
    columns = unknowns_of([BASIS] * 2) + 1
    ours = (
        2e-9
        * pairs
        * FITTED
        * (r.shape[2] - BASIS.lags)
        * columns
        * (columns + 1)
        / run.busy["moments"]
    )
    table(
        [f"{pairs:,} pairs on two cores", "mqdist", "Baseline", "Ratio"],
        [
            [
                "ms per pair; plain NumPy",
                1e3 * run.seconds / pairs,
                1e3 * plain,
                plain * pairs / run.seconds,
            ],
            ["Moment stage, GFLOP/s per core; `sgemm`", ours, rate, ours / rate],
        ],
    )
    table(["s", "Worker, GB", "Driver, GB"], [[run.seconds, run.worker_gb, run.driver_gb]])
    profile(run, pairs * FITTED, "pair-day")
