"""The mean r²/h at each bar of the day, after a short history: the open, lunch and the close."""

import logging
from collections.abc import Iterator
from datetime import date
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import mqdist
from benchmarks.measure import table
from mqdist.jobs.job import Job
from mqdist.model.simulation import bars_of
from mqdist.results.labels import simulated_dataset
from mqdist.schema.catalog import Catalog
from mqdist.schema.session import Session
from tests.support import NSE

WINDOW, FITTED_DAYS, SCORED_DAYS = 30, 120, 250
BAND = 0.8, 1.25
MODEL = {"memory": True, "lags": 10}
US = {"start": "09:30", "end": "16:00"}
LUNCH = US | {"breaks": [["12:00", "13:00"]]}
INDIA = {"timezone": "Asia/Kolkata", "start": "09:15", "end": "15:30"}
# In the simulation: the variance that news adds to the first minute after a night, and after lunch.
NIGHT, NOON = 40.0, 8.0


class Case(NamedTuple):
    name: str
    bars: xr.Dataset  # of one minute each
    session: dict[str, Any]
    model: dict[str, Any]
    until: date


def simulated_bars(session: dict[str, Any], stocks: int, days: int, seed: int = 0) -> xr.Dataset:
    """An index and stocks with fat tails, a wandering level, and a busy open and close.

    How busy an open is depends on that night's news, which the bars before it cannot show.
    """
    rng, trading = np.random.default_rng(seed), Session(**session).outside_breaks
    shape, t = (1 + stocks, days, len(trading)), np.arange(len(trading))

    def wandering(minutes: float) -> np.ndarray:
        shocks = rng.standard_normal((1 + stocks, days * len(t)))
        keep = 1 - 1 / minutes
        path = lfilter([np.sqrt((1 - keep**2) / 2)], [1, -keep], shocks + shocks[:1])
        return path.reshape(shape)

    busy = 1 + 0.3 * (t % 30 == 0) + 1.5 * np.exp((t - t[-1]) / 4) + 2 * (t == t[-1])
    for start in np.flatnonzero(trading & ~np.r_[False, trading[:-1]]):
        news = np.exp(0.4 * rng.standard_normal((shape[0], 1, 1)))
        news = news * np.exp(0.6 * rng.standard_normal((*shape[:2], 1)) - 0.18)
        fading = (t >= start) / (1 + np.abs(t - start)) ** 0.9
        busy = busy + (NOON if start else NIGHT) * news * fading
    variance = 3e-4**2 * busy * np.exp(0.45 * wandering(30) + 0.45 * wandering(4000))
    variance *= 4 / rng.chisquare(6, shape)
    r = np.sqrt(variance) * rng.standard_normal(shape)
    beta = np.r_[0, rng.uniform(0.4, 1.2, stocks)][:, None, None]
    prices = bars_of(r + beta * r[0], variance + beta**2 * variance[0], rng)
    names = ["INDEX", *(f"S{n}" for n in range(stocks))]
    return simulated_dataset(prices, "2020-01-02", names).where(xr.Variable("minute", trading))


def coarser(bars: xr.Dataset, minutes: int) -> xr.Dataset:
    cut = {name: cube.values.reshape(*cube.shape[:2], -1, minutes) for name, cube in bars.items()}
    traded = np.isfinite(cut["close"])
    first, last = traded.argmax(-1), minutes - 1 - traded[..., ::-1].argmax(-1)
    prices = {
        "open": np.take_along_axis(cut["open"], first[..., None], -1)[..., 0],
        "high": np.fmax.reduce(cut["high"], -1),
        "low": np.fmin.reduce(cut["low"], -1),
        "close": np.take_along_axis(cut["close"], last[..., None], -1)[..., 0],
    }
    cubes = {name: (bars["close"].dims, values) for name, values in prices.items()}
    return xr.Dataset(cubes, {"asset": bars["asset"].values, "day": bars["day"].values})


def nse_bars(folder: Path) -> xr.Dataset:
    keys = {"timezone": INDIA["timezone"], "label": "end"}
    sources = [
        {"files": str(NSE / "index_*.csv.gz"), "asset_column": "index", **keys},
        {"files": str(NSE / "stocks_*.csv.gz"), "asset_column": "id", **keys},
    ]
    catalog = Catalog(store=str(folder / "nse"), session=INDIA, source=sources)
    with Job(catalog).holding() as job:
        job.ingest()
    return mqdist.open_bars(catalog.store).load()


def cases(nse: xr.Dataset | None, stocks: int = 31) -> Iterator[Case]:
    def after_history(bars: xr.Dataset, days: int = FITTED_DAYS) -> date:
        return bars["day"].values[WINDOW + days - 1].astype("M8[D]").item()

    for name, session in {"Simulated": US, "Simulated, with lunch": LUNCH}.items():
        bars = simulated_bars(session, stocks, WINDOW + FITTED_DAYS + SCORED_DAYS)
        with_index = [(asset, "INDEX") for asset in bars["asset"].values[1:]]
        for model in ({"layout": "factor", "factors": ["INDEX"]}, {"pairs": with_index}):
            yield Case(name, bars, session, model, after_history(bars))
    if nse is not None:
        indices = nse.sel(asset=["NIFTY", "BANKNIFTY"])
        yield Case("NSE indices", indices, INDIA, {}, after_history(indices))
        liquid = (nse["close"].notnull().mean("minute") > 0.8).sum("day") > 150
        bars = nse.sel(asset=liquid).drop_sel(asset="BANKNIFTY")
        bars = bars.sel(day=bars["close"].notnull().any("minute").sum("asset") > 1)
        model = {"layout": "factor", "factors": ["NIFTY"]}
        yield Case("NSE stocks", bars, INDIA, model, after_history(bars, 90))


def ratios(case: Case, minutes: int, folder: Path, **prepare: Any) -> xr.DataArray:
    """r²/h (asset, day, minute) on the days after the fit, for bars of so many minutes."""
    session = case.session | {"bar_minutes": minutes}
    mqdist.write_bars(coarser(case.bars, minutes), folder, session=session)
    keys = {"prepare": {"window": WINDOW} | prepare, "model": MODEL | case.model}
    with Job(Catalog(store=str(folder), session=session, **keys)).holding() as job:
        job.calibrate(until=case.until)
    bars = mqdist.open_bars(folder).load()
    h = mqdist.open_kernels(folder).load().mq.forecast(bars)["variance"]
    ratio = np.log(bars["close"] / bars["open"]) ** 2 / h
    return ratio.sel(day=ratio["day"] > np.datetime64(case.until))


def summary(ratio: xr.DataArray) -> list[object]:
    """The first bar, that after lunch and the last; the extremes; and the bars outside the band."""
    by_day = ratio.mean("asset")
    mean = by_day.mean("day").values
    error = (by_day.std("day") / np.sqrt(by_day.count("day"))).values
    resumed = np.flatnonzero(np.isnan(mean[:-1]) & np.isfinite(mean[1:])) + 1
    beyond = np.maximum(BAND[0] - mean, mean - BAND[1])
    after_lunch = f"{mean[resumed[0]]:.2f}" if len(resumed) else ""
    extremes = f"{np.nanmin(mean):.2f} to {np.nanmax(mean):.2f}"
    outside = f"{(beyond > 0).sum()} of {np.isfinite(mean).sum()}", int((beyond > 2 * error).sum())
    return [f"{mean[0]:.2f}", after_lunch, f"{mean[-1]:.2f}", extremes, *outside]


def main() -> None:
    logging.getLogger("mqdist").setLevel(logging.ERROR)  # the files' faults are known
    rows = []
    with TemporaryDirectory() as folder:
        for case in cases(nse_bars(Path(folder)) if NSE.is_dir() else None):
            for minutes, shape in product((1, 5), ("sharp", "blurred")):
                found = ratios(case, minutes, Path(folder, str(len(rows))), shape=shape)
                layout = case.model.get("layout", "pairs")
                rows.append([case.name, layout, minutes, shape, *summary(found)])
    header = ["Mean r²/h", "Layout", "Bar, min", "`shape`", "First bar", "After lunch", "Last bar"]
    table([*header, "All bars", "Outside the band", "By two errors"], rows)
