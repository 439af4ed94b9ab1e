"""Covariances against their rivals, and the calibration of books."""

import logging
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, signal

import mqdist
from benchmarks.forecasts import (
    INDEX_SPLIT,
    STOCK_SPLIT,
    liquid_stocks,
    nse_catalog,
    plus_minus,
    run_of,
)
from benchmarks.measure import table
from benchmarks.sectors import SECTORS, US_DAY, sector_catalog, stock
from mqdist.jobs.job import Job
from mqdist.jobs.observed import Observed, split
from mqdist.model.forecasts.garch import gaussian_loss
from mqdist.model.forecasts.horizons import Span
from mqdist.model.forecasts.scores import diebold_mariano
from mqdist.results.equations import Fitted
from mqdist.results.replay import Replay
from tests.support import NSE

# The plain mixture: the long-run matrix, and means of z zᵀ over these bars, with z capped.
MIXED_BARS, MIXED_WEIGHTS, MIXED_CAP = (30, 300, 3000), (0.13, 0.12, 0.35, 0.4), 4
MOST_MIXED = 20  # assets; it keeps four matrices for each minute


def mixtures(kernels: xr.Dataset, bars: xr.Dataset, assets: list[str]) -> list[str]:
    """How much worse the plain mixture is on our variances: with set weights, and fitted ones."""
    replay = Replay(Fitted(kernels), bars, "benchmark")
    training, later = split(replay)
    ours = kernels.mq.covariance(bars, assets)["covariance"].values.transpose(2, 3, 0, 1)
    spread = np.sqrt(np.einsum("dmii->dmi", ours))
    live, settled, *_ = (np.stack(x, -1) for x in zip(*Observed.of(replay, assets), strict=True))
    traded = np.isfinite(live / spread).any(2)
    day, spread, ours = traded.nonzero()[0], spread[traded], ours[traded]
    z, outcome = (live[traded] / spread).clip(-MIXED_CAP, MIXED_CAP), settled[traded] / spread
    long_run = pd.DataFrame(z[training[day]]).corr().to_numpy()
    products = np.nan_to_num(z[:, :, None] * z[:, None] - long_run, nan=0)
    means = [signal.lfilter([0, 1 / s], [1, 1 / s - 1], products, axis=0) for s in MIXED_BARS]

    def losses(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        q = long_run + sum(
            w * m[rows] for w, m in zip(weights[1:] / weights.sum(), means, strict=True)
        )
        scale = np.einsum("tii->ti", q) ** -0.5
        return gaussian_loss(q * scale[:, :, None] * scale[:, None], outcome[rows])

    some, start = np.flatnonzero(training[day])[:: len(assets) // 2], np.array(MIXED_WEIGHTS)
    fitted = optimize.minimize(lambda w: losses(w, some).mean(), start, bounds=[(0.01, 1)] * 4).x
    rows = later[day]
    best = gaussian_loss((ours / (spread[:, :, None] * spread[:, None]))[rows], outcome[rows])
    days, count = np.unique(day[rows], return_inverse=True)[1], np.isfinite(outcome[rows]).sum()
    differences = (np.bincount(days, losses(w, rows) - best) for w in (start, fitted))
    return [plus_minus(diebold_mariano(daily, count)._asdict()) for daily in differences]


def rivals(kernels: xr.Dataset, bars: xr.Dataset, assets: list[str]) -> list[str]:
    scores = mqdist.evaluate(kernels, bars, assets=assets, covariance=True)
    found = [plus_minus(row) for _, row in scores[1:].iterrows()]
    return found + (mixtures(kernels, bars, assets) if len(assets) <= MOST_MIXED else [""] * 2)


def calibration(
    name: str, kernels: xr.Dataset, bars: xr.Dataset, books: pd.DataFrame
) -> list[list]:
    """On the later minutes in which every asset of a book has a return."""
    replay = Replay(Fitted(kernels), bars, "benchmark")
    later, rows = split(replay)[1], {book: [f"{name}, {book}"] for book in books}
    settled = np.array([each.settled for each in Observed.of(replay, list(books.index))])
    for horizon in (1, 30 // replay.bar_minutes):
        found = kernels.mq.portfolio(bars, books, horizon, [0.01, 0.99]).isel(day=later)
        for book, weights in books.items():
            held, span = weights.to_numpy() != 0, Span(horizon, replay.minutes)
            bar = np.tensordot(weights[held], settled[held][:, later], 1)
            r, squares, ours = span.outcome(bar), span.outcome(bar**2), found.sel(portfolio=book)
            (low, high), h = ours["return_quantile"].values, ours["variance"].values
            known = np.isfinite(r + h)
            rows[book] += [f"{np.mean((squares / h)[known]):.2f}"]
            rows[book] += [f"{np.mean((r < low)[known]):.2%}, {np.mean((r > high)[known]):.2%}"]
    return list(rows.values())


def real(folder: Path, name: str, until: str) -> tuple[xr.Dataset, xr.Dataset]:
    with Job(catalog := nse_catalog(name, folder)).holding() as job:
        job.ingest()
    return run_of(catalog, None, until), mqdist.open_bars(catalog.store).load()


def universes(folder: Path):
    """Each one's name, kernels, bars, and the weights of its long-short book."""
    if NSE.is_dir():
        yield (
            "NIFTY and BANKNIFTY",
            *real(folder, "nse-indices", INDEX_SPLIT),
            {"NIFTY": 1.5, "BANKNIFTY": -1},
        )
        kernels, bars = real(folder, "nse-stocks", STOCK_SPLIT)
        names = liquid_stocks(kernels)
        sides = {name: (-1) ** n for n, name in enumerate(sorted(names))}
        yield f"{len(names)} NSE stocks", kernels, bars.sel(day=slice("2014-09", None)), sides
    else:
        print("No real bars: ../shared/data/nse is absent.\n")
    catalog = sector_catalog(folder / "sectors", 64, 400, US_DAY)
    bars = mqdist.open_bars(catalog.store).load()
    sides = {stock(n): [1, -1, 0, 0, 0][n % SECTORS] for n in range(64)}
    yield (
        "64 simulated stocks",
        run_of(catalog, None, str(bars["day"].values[219])[:10]),
        bars,
        sides,
    )


def main() -> None:
    logging.getLogger("mqdist").setLevel(logging.ERROR)  # the files' faults are known
    columns, books = {}, []
    with TemporaryDirectory() as folder:
        for name, kernels, bars, sides in universes(Path(folder)):
            columns[name] = rivals(kernels, bars, list(sides))
            weights = pd.DataFrame({"equal weights": 1.0, "long-short": pd.Series(sides)})
            books += calibration(name, kernels, bars, weights)
    models = [
        "Our variances, constant correlation",
        "GJR-GARCH, constant correlation",
        "GJR-GARCH, DCC",
        "Our variances, plain mixture",
        "The same, with fitted weights",
    ]
    table(["Worse by, for each asset", *columns], zip(models, *columns.values(), strict=True))
    checks = ["Mean r²/h", "Below 1%, above 99%"]
    table(["Book", *checks, *(f"{check}, 30 minutes" for check in checks)], books)
