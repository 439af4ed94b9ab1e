"""What a small job waits for: a whole run, "Nothing new", and the first run's compilation."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.measure import table

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data" / "nse"
REPEATS = 3
GARCH_SCRIPT = """
from glob import glob
import numpy as np, pandas as pd
from arch import arch_model

for file in glob("data/index_*.csv.gz"):
    bars = pd.read_csv(file)
    bars.index = pd.to_datetime(bars["date"].astype(str) + bars["time"], format="%Y%m%d%H:%M")
    bars = bars.sort_index().between_time("10:01", "15:00")
    r = np.log(bars["close"] / bars["open"]).to_numpy()
    arch_model(r / r.std(), mean="Zero", o=1).fit(disp="off")
"""


def main(data: Path = DATA) -> None:
    if not any(data.glob("index_*.csv.gz")):
        print(f"Skipped: the NSE indices are not in {data}.")
        return
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        shutil.copytree(data, folder / "data", copy_function=shutil.copyfile)
        (folder / "data").chmod(0o755)
        catalog = (ROOT / "catalogs" / "nse-indices.toml").read_text()
        (folder / "memory.toml").write_text(catalog)
        (folder / "default.toml").write_text(catalog.replace("memory = true", ""))

        def python(*arguments: str) -> float:
            own_cache = os.environ | {"NUMBA_CACHE_DIR": str(folder / "compiled")}
            command, start = [sys.executable, *arguments], time.perf_counter()
            subprocess.run(command, cwd=folder, env=own_cache, check=True, capture_output=True)
            return time.perf_counter() - start

        def run(*options: str, model: str = "memory", without: tuple[str, ...] = ()) -> float:
            for name in without:
                shutil.rmtree(folder / name, ignore_errors=True)
            return python("-m", "mqdist", "run", f"{model}.toml", *options)

        empty, cold = ("nse-indices-store",), ("nse-indices-store", "compiled")
        # Each is timed right beside its baseline, so that both meet the same load.
        rounds = [
            (
                run(model="default", without=cold),
                run(model="default", without=empty),
                run("--workers", "2", without=cold),
                run(without=cold),
                run("--workers", "2", without=empty),
                run(without=empty),
                python("-c", GARCH_SCRIPT),
                run(),
                python("-c", "import xarray, dask"),
            )
            for _ in range(REPEATS)
        ]
    first_plain, plain, first_on_two, first, on_two, whole, garch, nothing_new, imports = map(
        median, zip(*rounds, strict=True)
    )
    compared = [
        ("From an empty store", whole, "pandas and GJR-GARCH", garch),
        ("The same with `--workers 2`", on_two, "pandas and GJR-GARCH", garch),
        ("Nothing new", nothing_new, "Importing xarray and Dask", imports),
        ("The first run", first, "A later run", whole),
        ("The first run without `memory`", first_plain, "A later run", plain),
        ("The first run with `--workers 2`", first_on_two, "A later run", on_two),
    ]
    table(
        ["`mqdist run` on two indices", "s", "Baseline", "s", "Ratio", "Difference, s"],
        [[name, ours, rival, its, ours / its, ours - its] for name, ours, rival, its in compared],
    )
