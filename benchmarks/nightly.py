"""One more day on ten years of 100 assets, beside a full run from the same files."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import xarray as xr

import mqdist
from benchmarks.measure import table
from benchmarks.universe import FACTOR, NAMES
from mqdist.execution.cluster import connected
from mqdist.jobs.job import Job
from mqdist.schema.catalog import Catalog

ASSETS, DAYS, NIGHTS = 100, 2520, 3
MODELS = {"pairs": {}, "factor": {"layout": "factor", "factors": [FACTOR]}}


def write(bars: xr.Dataset, path: Path) -> None:
    rows = bars.reset_coords(drop=True).to_dataframe().reset_index()
    rows["timestamp"] = rows.pop("day") + pd.to_timedelta(600 + rows.pop("minute"), unit="min")
    rows.rename(columns={"asset": "symbol"}).to_parquet(path)


def run(catalog: Catalog, client: object, full: bool) -> tuple[float, float]:
    """Seconds in all, and of calibration alone."""
    start = time.perf_counter()
    with Job(catalog, client).holding() as job:
        job.ingest(full=full, to_calibrate=True)
        ingested = time.perf_counter()
        job.calibrate(full=full)
    return time.perf_counter() - start, time.perf_counter() - ingested


def main(folder: Path) -> None:
    bars, rows = mqdist.open_bars(folder / "store").sel(asset=NAMES[:ASSETS]), []
    with TemporaryDirectory(dir=folder) as scratch, connected(workers=2, processes=True) as client:
        for start in range(0, DAYS, 21):
            write(bars.isel(day=slice(start, start + 21)), Path(scratch, f"{start:04}.parquet"))
        source = {"files": f"{scratch}/*.parquet", "timezone": "America/New_York"}
        for n, (name, model) in enumerate(MODELS.items()):
            catalog = Catalog(
                store=f"{scratch}/{name}", source=[source], model=model, run={"keep": 1}
            )
            full, nights = run(catalog, client, True), []
            for day in range(DAYS + n * NIGHTS, DAYS + (n + 1) * NIGHTS):
                write(bars.isel(day=[day]), Path(scratch, f"{day:04}.parquet"))
                nights.append(run(catalog, client, False))
            night = pd.DataFrame(nights).mean()
            for part, label in enumerate(["with ingest", "calibration alone"]):
                rows.append(
                    [
                        f"`{name}`, {label}",
                        full[part],
                        night[part],
                        f"{night[part] / full[part]:.1%}",
                    ]
                )
    table(["", "Full run, s", f"One more day, mean of {NIGHTS}, s", "Share"], rows)
