"""Ingest against Arrow's own parsing of the same CSV files, on the same cores.

python -m benchmarks ingest
python -m benchmarks.ingest [--rows 3e6 30e6] [--workers 2]
"""

import argparse
import os
import resource
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from mqdist.execution.cluster import connected
from mqdist.ingestion.load.sources import ingest
from mqdist.schema.session import Session
from mqdist.schema.source import Source
from mqdist.store.location import Location

ASSETS, MINUTES = 32, 390
LAYOUTS = ("one file", "a file per asset", "a file per day")


def bars(rng: np.random.Generator, assets: Sequence[int], days: np.ndarray) -> pa.Table:
    """Bars of the whole New York day, sorted by time and then by asset."""
    stamps = (days[:, None] + np.timedelta64(570, "m") + np.arange(MINUTES)).ravel()
    shape = (len(stamps), len(assets))
    close = 100 * np.exp(np.cumsum(rng.normal(0, 5e-4, shape), axis=0))
    opening = close * np.exp(rng.normal(0, 5e-4, shape))
    prices = {
        "open": opening,
        "high": np.maximum(opening, close) + 0.02,
        "low": np.minimum(opening, close) - 0.02,
        "close": close,
    }
    return pa.table(
        {
            "symbol": np.tile([f"S{asset:03}" for asset in assets], len(stamps)),
            "timestamp": np.repeat(stamps, len(assets)).astype("datetime64[s]"),
            **{name: values.round(2).ravel() for name, values in prices.items()},
            "volume": rng.integers(1, 10_000, close.size),
        }
    )


def write_files(folder: Path, rows: int, layout: str) -> None:
    rng = np.random.default_rng(0)
    days = np.busday_offset("2015-01-01", np.arange(round(rows / ASSETS / MINUTES)))
    if layout == "a file per asset":
        tables = ((asset, bars(rng, [asset], days)) for asset in range(ASSETS))
    else:
        tables = ((day, bars(rng, range(ASSETS), day[None])) for day in days)
    for name, table in tables:
        path = folder / f"{'all' if layout == 'one file' else name}.csv"
        options = csv.WriteOptions(include_header=not path.exists(), quoting_style="none")
        with path.open("ab") as file:
            csv.write_csv(table, file, options)


def usage() -> tuple[float, float]:
    """This process's CPU seconds, and its peak memory in GB."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, `ru_maxrss` includes the parent's peak
        peak = int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.process_time(), peak / 1e9


def parse(folder: Path, threads: int) -> tuple[float, float]:
    """The wall and CPU seconds of parsing alone: the better of two runs."""
    pa.set_cpu_count(threads)
    runs = []
    for _ in range(2):
        wall, cpu = time.perf_counter(), time.process_time()
        for path in folder.iterdir():
            csv.read_csv(path)
        runs.append((time.perf_counter() - wall, time.process_time() - cpu))
    return min(runs)


def load_readers() -> None:
    import pandas  # noqa: F401


def measure(rows: int, layout: str, workers: int) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "files")
        folder.mkdir()
        write_files(folder, rows, layout)
        parse_wall, parse_cpu = parse(folder, workers)
        source = Source(files=f"{folder}/*.csv", timezone="America/New_York")
        with connected(workers=workers, processes=True) as client:
            client.run(load_readers)
            load_readers()
            before, start = [usage(), *client.run(usage).values()], time.perf_counter()
            ingest(Location.of(Path(scratch, "store")), Session(), [source], client=client)
            wall, after = time.perf_counter() - start, [usage(), *client.run(usage).values()]
    cpu = sum(cpu for cpu, _ in after) - sum(cpu for cpu, _ in before)
    peak = max(peak for _, peak in after[1:])
    return (
        f"| {rows / 1e6:g} million | {layout} | {parse_wall:.1f} | {wall:.1f} | "
        f"{wall / parse_wall:.2f} | {cpu / parse_cpu:.2f} | {peak:.2f} |"
    )


def measure_growth(rows: int) -> str:
    """One more day at the end of one long file, against the first ingest of that file."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, seconds = Path(scratch, "files"), []
        folder.mkdir()
        write_files(folder, rows, "one file")
        source = Source(files=f"{folder}/*.csv", timezone="America/New_York")
        day = np.busday_offset("2015-01-01", [round(rows / ASSETS / MINUTES)])
        for grown in (False, True):
            if grown:
                with (folder / "all.csv").open("ab") as file:
                    options = csv.WriteOptions(include_header=False, quoting_style="none")
                    csv.write_csv(bars(np.random.default_rng(1), range(ASSETS), day), file, options)
            start = time.process_time()
            ingest(Location.of(Path(scratch, "store")), Session(), [source], client=None)
            seconds.append(time.process_time() - start)
    first, later = seconds
    return (
        f"A day appended to {rows / 1e6:g} million rows: {later:.2f} s of CPU time, "
        f"{later / first:.1%} of the first ingest."
    )


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=float, nargs="+", default=[3e6, 30e6])
    parser.add_argument("--workers", type=int, default=min(os.cpu_count() or 1, 8))
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=LAYOUTS)
    options = parser.parse_args(arguments)
    print("| Rows | Layout | Parse (s) | Ingest (s) | Ratio | Ratio of CPU time | GB per worker |")
    print("|---|---|---|---|---|---|---|")
    for rows in options.rows:
        for layout in options.layouts:
            print(measure(int(rows), layout, options.workers), flush=True)
    print(f"\n{measure_growth(int(max(options.rows)))}")


if __name__ == "__main__":
    main(sys.argv[1:])
