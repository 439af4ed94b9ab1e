"""A file for each stock and day, against a pandas loop that only reads them; and a late night.

python -m benchmarks small_files
python -m benchmarks.small_files [--files 3660] [--old-files 100000]
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

import mqdist
from benchmarks.measure import table

DAYS, MINUTES, ROUNDS = 61, 375, 3
CATALOG = """\
store = "{store}"
session = {{ timezone = "Asia/Kolkata", start = "09:15", end = "15:30" }}
source = [{{ files = "files/*/*.csv", asset_pattern = '(S\\d+)_' }}]
"""


def write_files(folder: Path, stocks: int, days: range, minutes: int = MINUTES) -> None:
    """As a broker's API gives them: stamps with an offset, four prices and a volume."""
    rng = np.random.default_rng(days.start)
    clock = [f"{m // 60:02}:{m % 60:02}:00+05:30" for m in range(555, 555 + minutes)]
    for day in np.busday_offset("2020-01-01", days):
        (folder / "files" / str(day)).mkdir(parents=True)
        for stock in range(stocks):
            path = (1000 * np.exp(np.cumsum(rng.normal(0, 5e-4, minutes + 1)))).round(2).tolist()
            lines = (
                f"{day} {at},{o},{max(o, c) + 0.1:.2f},{min(o, c) - 0.1:.2f},{c},{int(c * 7)}\n"
                for at, o, c in zip(clock, path, path[1:], strict=False)
            )
            file = folder / "files" / str(day) / f"S{stock:03}_{day}.csv"
            file.write_text("date,open,high,low,close,volume\n" + "".join(lines))


def ingest(folder: Path, store: str) -> int:
    (catalog := folder / "catalog.toml").write_text(CATALOG.format(store=store))
    report = mqdist.ingest(catalog)
    return report.files_read if report else 0


def timed(task: Callable[..., object], *arguments: object) -> tuple[float, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    task(*arguments)
    return time.perf_counter() - wall, time.process_time() - cpu


def read_with_pandas(folder: Path, **options: object) -> None:
    for file in sorted(folder.glob("files/*/*.csv")):
        pd.read_csv(file, **options)


def against_pandas(folder: Path, files: int) -> None:
    write_files(folder, files // DAYS, range(DAYS))
    tasks = {
        "mqdist.ingest": lambda n: ingest(folder, f"store-{n}"),
        "pandas.read_csv, stamps left as text": lambda _: read_with_pandas(folder),
        "pandas.read_csv, stamps parsed": lambda _: read_with_pandas(folder, parse_dates=["date"]),
    }
    rounds = np.array([[timed(task, n) for task in tasks.values()] for n in range(ROUNDS)])
    ratios = np.median(rounds[:, :1] / rounds, axis=0).tolist()
    table(
        [f"{files:,} files", "s", "Ingest over this", "In CPU time"],
        ([name, median(rounds[:, n, 0]), *ratios[n]] for n, name in enumerate(tasks)),
    )


def late_night(folder: Path, files: int, stocks: int = 200) -> None:
    """The old files are short, since a night's cost must depend only on their number."""
    days, opened = files // stocks, set()
    write_files(folder, stocks, range(days), minutes=10)
    first = timed(ingest, folder, "store")[0]
    idle = timed(ingest, folder, "store")[0]
    write_files(folder, stocks, range(days, days + 1))
    sys.addaudithook(lambda event, args: opened.add(str(args[0])) if event == "open" else None)
    night = timed(ingest, folder, "store")[0]
    old = sum(path.endswith(".csv") for path in opened) - stocks
    table(
        ["Old files", "First ingest (s)", "Nothing new (s)", f"{stocks} new (s)", "Old reopened"],
        [[f"{days * stocks:,}", first, idle, night, old]],
    )


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=3660)
    parser.add_argument("--old-files", type=int, default=100_000)
    options = parser.parse_args(arguments)
    for measure, files in ((against_pandas, options.files), (late_night, options.old_files)):
        with tempfile.TemporaryDirectory() as scratch:
            if files:
                measure(Path(scratch), files)


if __name__ == "__main__":
    main(sys.argv[1:])
