"""All pairs of 32 assets, beside the plain NumPy estimator and the machine's matrix products."""

from functools import partial
from pathlib import Path

import numpy as np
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
from benchmarks.universe import DAYS, NAMES, WINDOW, catalog
from mqdist.estimation.regression.basis import Basis, unknowns_of
from mqdist.schema.settings import Model
from tests import twins

ASSETS, WORKERS, FITTED = 32, 2, DAYS - WINDOW
PILOTS = ("target", "shared")
BASIS = Basis.shape_free(Model())


def plain_fit(r: np.ndarray, variance: np.ndarray) -> list[np.ndarray]:
    """The pooled and the within-day estimates and their covariances, from one set of features."""
    days = [
        np.column_stack(twins.weighted_day(r[:, d], variance[d], BASIS, 50))
        for d in range(len(variance))
    ]
    grams = np.array([z.T @ z for z in days])
    edges = -(-np.arange(4) * len(days[0]) // 4)
    quarters, within = np.array([np.add.reduceat(z * z[:, :1], edges) for z in days]), grams.copy()
    for parts, share in {1: 8 / 3, 2: -2, 4: 1 / 3}.items():
        sums = quarters.reshape(len(days), parts, -1, quarters.shape[-1]).sum(2)
        within -= sums.swapaxes(1, 2) @ (share * sums / sums[..., :1])
    found = []
    for daily in (grams, within[:, 1:, 1:]):
        total = daily.sum(0)
        inverse = np.linalg.inv(total[:-1, :-1])
        theta = inverse @ total[:-1, -1]
        scores = daily[:, :-1] @ np.r_[-theta, 1]
        found += [theta, inverse @ scores.T @ scores @ inverse]
    return found


def plain_seconds(r: np.ndarray, variance: np.ndarray) -> list[float]:
    """For a pair, with the within-day effects and without."""
    fits = plain_fit, partial(twins.weighted_fit, basis=BASIS)
    with threadpool_limits(1):
        return [
            seconds(lambda fit=fit: [fit(r[o], variance[o[0]]) for o in ([0, 1], [1, 0])], 2)
            for fit in fits
        ]


def product_rate(size: int) -> float:
    """GFLOP/s of large float32 products on one core."""
    matrix = np.random.default_rng(0).standard_normal((size, size), np.float32)
    other = matrix.copy()
    with threadpool_limits(1):
        return 2e-9 * size**3 / seconds(lambda: matrix @ other, 10)


def main(folder: Path) -> None:
    series = mqdist.prepare(mqdist.open_bars(folder / "store").sel(asset=NAMES[:2]).compute())
    r, variance = (series[name].values[:, WINDOW:] for name in ("r", "variance"))

    def baselines() -> list[float]:
        with fresh_processes(WORKERS) as pool:
            times = list(pool.map(plain_seconds, [r] * WORKERS, [variance] * WORKERS))
            rate = np.mean(list(pool.map(product_rate, [2048] * WORKERS)))
        return [*np.mean(times, axis=0) / WORKERS, rate]

    catalogs = (catalog(folder, "pairs", ASSETS, pilot=pilot) for pilot in PILOTS)
    *studies, theirs = interleaved(*(partial(calibration, c, WORKERS) for c in catalogs), baselines)
    (*plain, rate), pairs = np.median(theirs, axis=0), ASSETS * (ASSETS - 1) // 2
    # Only the distinct entries of the Gram matrices count, as one multiplication and one addition.
    # A shared pilot has one matrix with both responses, in place of two with one each.
    columns = unknowns_of([BASIS] * 2) + 1
    flops = {"target": 2 * columns * (columns + 1), "shared": (columns + 1) * (columns + 2)}
    for pilot, run in zip(PILOTS, map(middle, studies), strict=True):
        minutes, each = pairs * FITTED * (r.shape[2] - BASIS.lags), run.seconds / pairs
        ours = 1e-9 * minutes * flops[pilot] / run.busy["moments"]
        rivals = zip(("with within-day effects", "without them"), plain, strict=True)
        table(
            [f"{pairs:,} pairs on two cores, pilot {pilot}", "mqdist", "Baseline", "Ratio"],
            [
                *([f"ms per pair; NumPy {n}", 1e3 * each, 1e3 * t, t / each] for n, t in rivals),
                ["Moment stage, GFLOP/s per core; `sgemm`", ours, rate, ours / rate],
            ],
        )
        table(["s", "Worker, GB", "Driver, GB"], [[run.seconds, run.worker_gb, run.driver_gb]])
        profile(run, pairs * FITTED, "pair-day")
