"""`forecast` and `evaluate` against a calibration, and `portfolio` at 50 and 500 assets."""

import logging
import statistics
import time
import warnings
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import mqdist
from benchmarks.forecasts import publish
from benchmarks.measure import fresh_processes, peak_gb, table
from benchmarks.sectors import US_DAY, sector_catalog, stock

REPEATS, BOOK_DAYS, BOOK_WINDOW = 3, 140, 10


def against_a_calibration(folder: Path) -> None:
    """All three start from the store, in threads. The first round only loads compiled code."""
    rows = []
    cases = {"five-minute": (64, 260, 220, US_DAY), "one-minute": (31, 500, 400, {})}
    for name, (stocks, days, fitted, session) in cases.items():
        catalog = sector_catalog(folder / name, stocks, days, session)
        bars = mqdist.open_bars(catalog.store)
        kernels = partial(mqdist.open_kernels, catalog.store)
        tasks = [
            partial(publish, catalog, None, str(bars["day"].values[fitted - 1])[:10]),
            lambda kernels=kernels, bars=bars: kernels().mq.forecast(bars, progress=False),
            lambda kernels=kernels, bars=bars: mqdist.evaluate(kernels(), bars, progress=False),
        ]
        rounds = [[timed(task) for task in tasks] for _ in range(1 + REPEATS)][1:]
        for clock, kind in enumerate(("wall", "CPU")):
            fit, *others = ([each[n][clock] for each in rounds] for n in range(len(tasks)))
            ratios = [statistics.median(map(float.__truediv__, x, fit)) for x in others]
            label = f"{stocks + 1} assets, {days} days of {name} bars, {kind} time"
            rows.append([label, statistics.median(fit), *ratios])
    table(["", "Calibration, s", "`forecast`, calibrations", "`evaluate`, calibrations"], rows)


def timed(task) -> tuple[float, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    task()
    return time.perf_counter() - wall, time.process_time() - cpu


def one_book(store: str, stocks: int, horizon: int | str) -> tuple[float, float]:
    """The CPU time of a book of all the stocks, and the peak memory of the whole process."""
    kernels, bars = mqdist.open_kernels(store), mqdist.open_bars(store)
    weights = {stock(n): (-1) ** n for n in range(stocks)}
    book = partial(kernels.mq.portfolio, horizon=horizon, quantiles=0.01, progress=False)
    few = bars.isel(asset=slice(3), day=slice(2 * BOOK_WINDOW))
    with warnings.catch_warnings(action="ignore"):  # that the crowd is absent
        book(few, {stock(0): 1})  # loads the compiled code
    return timed(partial(book, bars, weights))[1], peak_gb()


def books(folder: Path) -> None:
    rows = []
    for stocks in (50, 500):
        catalog = sector_catalog(folder / str(stocks), stocks, BOOK_DAYS, {}, BOOK_WINDOW)
        publish(catalog, None)
        for horizon in (1, 30):
            with fresh_processes(1) as process:
                cpu, peak = process.submit(one_book, catalog.store, stocks, horizon).result()
            each = 1e6 * cpu / (stocks * BOOK_DAYS * catalog.session.bars)
            rows.append([f"{stocks} stocks, `horizon={horizon}`", cpu, each, peak])
    header = [f"`portfolio`, {BOOK_DAYS} days", "CPU, s", "µs per asset-minute", "Process, GB"]
    table(header, rows)


def main() -> None:
    logging.getLogger("mqdist").setLevel(logging.ERROR)
    with TemporaryDirectory() as folder:
        against_a_calibration(Path(folder))
        books(Path(folder))
