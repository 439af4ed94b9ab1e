"""Pooled memory equations against those of one stock at a time, and against one for all stocks."""

import logging
import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr

import mqdist
from benchmarks.forecasts import INDEX_SPLIT, STOCK_SPLIT, nse_catalog, run_of
from benchmarks.measure import table
from mqdist.execution.cluster import connected
from mqdist.jobs.job import Job
from mqdist.jobs.observed import Observed
from mqdist.results.equations import Fitted
from mqdist.results.replay import Replay
from mqdist.schema.catalog import Catalog
from tests.stores import FIELDS
from tests.support import NSE
from tests.universes import INDEX, loss, one_equation, universe

STOCKS, WINDOW, FITTED, SCORED, SAMPLES = 24, 30, 120, 100, 4
SESSION = {"start": "09:30", "end": "10:48"}  # 78 bars, as a US session has of five minutes
MODEL = {"layout": "factor", "factors": [INDEX], "memory": True, "lags": 10}
UNIVERSES = {
    "Like stocks": {},
    "Unlike stocks, half with coarse ticks": {"unlike": True},
    "Like stocks whose β drifts": {"drift": 0.04},
}


def as_released(catalog: Catalog) -> Catalog:
    """With the settings that give the numbers of 0.2.0."""
    model = catalog.model.model_copy(update={"pooling": False})
    prepare = catalog.prepare.model_copy(update={"shape": "blurred"})
    return catalog.model_copy(update={"model": model, "prepare": prepare})


def stored(folder: Path, bars: xr.Dataset) -> Catalog:
    mqdist.write_bars(bars[FIELDS], folder, session=SESSION)
    return Catalog(store=str(folder), session=SESSION, prepare={"window": WINDOW}, model=MODEL)


def simulated(folder: Path, client) -> None:
    rows, split = [], WINDOW + FITTED
    for n, (name, options) in enumerate(UNIVERSES.items()):
        gains = []
        for seed in range(100, 100 + SAMPLES):  # others than those that guided the design
            bars = universe(STOCKS, split + SCORED, seed=seed, **options)
            catalog = stored(folder / f"{n}-{seed}", bars.isel(day=slice(split)))
            runs = (run_of(c, client) for c in (catalog, as_released(catalog)))
            found = [run.mq.forecast(bars[FIELDS])["variance"] for run in runs]
            found.append(one_equation(bars, np.arange(split + SCORED) < split))
            ours, *others = (loss(bars, h, bars["day"][split:])[1:].mean().item() for h in found)
            gains.append(np.array(others) - ours)
        mean, error = np.mean(gains, 0), np.std(gains, 0, ddof=1) / SAMPLES**0.5
        rows.append([name, *(f"{m:.4f} ± {e:.4f}" for m, e in zip(mean, error, strict=True))])
    table([f"Gain, {STOCKS} simulated stocks", "Over 0.2.0", "Over one equation for all"], rows)


def real(folder: Path, client) -> None:
    on_nifty = {"layout": "factor", "factors": ["NIFTY"]}
    cases = {
        "Stocks": (nse_catalog("nse-stocks", folder), STOCK_SPLIT),
        "Indices": (nse_catalog("nse-indices", folder, **on_nifty), INDEX_SPLIT),
    }
    rows = []
    for name, (catalog, split) in cases.items():
        with Job(catalog, client).holding() as job:
            job.ingest()
        bars = mqdist.open_bars(catalog.store).load()
        bars = bars.sel(day=slice("2014-09", None)) if name == "Stocks" else bars
        ours, before = (run_of(c, client, split) for c in (catalog, as_released(catalog)))
        assets, later = Fitted(before).targets, bars["day"].values > np.datetime64(split)
        observed = Observed.of(Replay(Fitted(before), bars, "benchmark"), assets)
        squares = np.array([each.settled for each in observed])[:, later] ** 2
        found = [run.mq.forecast(bars, assets=assets)["variance"] for run in (ours, before)]
        if name == "Stocks":
            found.append(one_equation(bars.sel(asset=assets), ~later, "NIFTY"))
        first, *others = (np.log(h.values[:, later]) + squares / h.values[:, later] for h in found)
        gains = np.nanmean(np.array(others) - first, (2, 3))
        groups = {asset: [n] for n, asset in enumerate(assets)}
        if name == "Stocks":
            groups = {f"{len(assets) - 1} stocks": np.array(assets) != "NIFTY"}
        for label, chosen in groups.items():
            cells = [f"{gain.mean():.4f}; wins {(gain > 0).sum()}" for gain in gains[:, chosen]]
            rows.append([label, *cells, ""][:3])
    table(["Gain on NSE bars", "Over 0.2.0", "Over one equation for all"], rows)


def growth(folder: Path, client) -> None:
    """CPU time for each stock and day, which should not grow with the universe."""
    rows = []
    for stocks in (50, 50, 500):  # the first compiles
        catalog = stored(folder / f"growth-{len(rows)}", universe(stocks, WINDOW + FITTED))
        rows.append([stocks])
        for each in (catalog, as_released(catalog)):
            start = time.process_time()
            run_of(each, client)
            rows[-1].append(1e6 * (time.process_time() - start) / stocks / (WINDOW + FITTED))
    table(["Stocks", "Pooled, µs a stock-day", "Unpooled"], rows[1:])


def main() -> None:
    logging.getLogger("mqdist").setLevel(logging.ERROR)  # the files' faults are known
    warnings.simplefilter("ignore", RuntimeWarning)
    with TemporaryDirectory() as folder, connected(workers=1) as client:
        if not NSE.is_dir():
            print("No real scores: ../shared/data/nse is absent.\n")
        for part in (real,) * NSE.is_dir() + (simulated, growth):
            part(Path(folder), client)
