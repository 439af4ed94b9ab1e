"""From daily files to forecasts, against reading them with pandas and fitting `arch` to each."""

import shutil
import subprocess
import sys
import time
from itertools import pairwise
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.measure import table

DATA = Path(__file__).parents[2] / "shared" / "data" / "sp500_daily"
REPEATS = 3
CATALOG = """
store = "store"
session.daily = true

[[source]]
files = "data/*.csv.gz"
asset_pattern = "DA-(.+)-T"

[model]
layout = "factor"
factors = ["(market)"]
memory = true
"""
# Each script fits all days, forecasts each of them, and prints when its stages end.
OURS = """
import time
import mqdist
from mqdist import calibrate, ingest, open_bars, open_kernels
print(time.time())
ingest("catalog.toml")
print(time.time())
calibrate("catalog.toml")
print(time.time())
open_kernels("store").mq.forecast(open_bars("store")).compute()
print(time.time())
"""
RIVAL = """
import time
from glob import glob
import numpy as np, pandas as pd
from arch import arch_model
print(time.time())
frames = [pd.read_csv(f, index_col=0, parse_dates=True) for f in glob("data/*.csv.gz")]
print(time.time())
returns = [100 * np.log(frame["adjusted_close"]).diff().dropna() for frame in frames]
fits = [arch_model(r, mean="Zero", o=1, dist="t").fit(disp="off") for r in returns]
print(time.time())
forecasts = [fit.forecast(start=0).variance for fit in fits]
print(time.time())
"""


def main(data: Path = DATA) -> None:
    if not (files := sorted(data.glob("DA-*.csv.gz"))):
        print(f"Skipped: the daily stocks are not in {data}.")
        return
    with TemporaryDirectory() as scratch:
        (folder := Path(scratch)).joinpath("catalog.toml").write_text(CATALOG)
        (folder / "data").mkdir()
        for file in files:
            shutil.copyfile(file, folder / "data" / file.name)

        def stages(script: str) -> list[float]:
            shutil.rmtree(folder / "store", ignore_errors=True)
            command, start = [sys.executable, "-c", script], time.time()
            output = subprocess.run(command, cwd=folder, check=True, capture_output=True).stdout
            ends = [start, *map(float, output.split())]
            return [*(b - a for a, b in pairwise(ends)), ends[-1] - ends[1], ends[-1] - start]

        stages(OURS)  # compiles, if nothing has yet
        # Each is timed right beside its baseline, so that both meet the same load.
        rounds = [(stages(OURS), stages(RIVAL)) for _ in range(REPEATS)]
    ours, rival = (map(median, zip(*side, strict=True)) for side in zip(*rounds, strict=True))
    names = (
        "Start and import",
        "Read",
        "Fit",
        "Forecast",
        "From files to forecasts",
        "With the start",
    )
    table(
        [f"{len(files)} stocks", "mqdist, s", "pandas and `arch`, s", "Ratio"],
        [[name, a, b, b / a] for name, a, b in zip(names, ours, rival, strict=True)],
    )
