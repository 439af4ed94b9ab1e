"""Simulate a small universe, write it as a vendor would, run the job and compare with the truth."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.cli.jobs import job_of
from mqdist.cli.tables import with_error
from mqdist.cli.terminal import log
from mqdist.model.process import Process
from mqdist.results.effects import FDR, effects
from mqdist.results.labels import kinds_of
from mqdist.results.opening import open_kernels
from mqdist.results.simulation import simulate
from mqdist.schema.errors import InputError
from mqdist.schema.table import Table

DAYS, LAGS, LEVEL_SPREAD = 1000, 50, 0.2
CATALOG = """\
store = "store"

[[source]]
files = "bars/*.parquet"
timezone = "America/New_York"

[prepare]
window = 250
variance = "squared"  # the truth is about returns; a bar's range measures a related quantity

[model]
layout = "joint"
"""


def universe() -> Process:
    """An index that drives a bond and oil, at unit mean variances."""
    decay = 0.1 * np.exp(-0.1 * np.arange(LAGS))
    shape: dict[str, Any] = {
        "n_H": [[0.5, 0, 0], [0.12, 0.45, 0], [0, 0, 0.5]],
        "beta": 0.1,
        "n_Z": [[0.1, 0, 0], [0, 0.06, 0], [0.08, 0, 0.05]],
        "omega": 0.08,
        "leverage": np.array([[-0.15, 0, 0], [0, 0, 0], [-0.1, 0, 0]])[..., None] * decay,
        "phi_cross": np.array([[0, 0, 0], [-0.08, 0, 0], [0, 0, 0]])[..., None] * decay,
        "correlation": [[1, -0.2, 0.3], [-0.2, 1, 0], [0.3, 0, 1]],
        "assets": ["INDEX", "BOND", "OIL"],
    }
    feedback = Process.exponential(np.ones(3), **shape).phi.sum((1, 2))
    return Process.exponential(1 - feedback, **shape)


def simulated_bars(process: Process) -> xr.Dataset:
    """As in real markets, all assets share a level of volatility that changes from day to day."""
    rng, level = np.random.default_rng(0), np.zeros(DAYS)
    bars = simulate(process, days=DAYS, bars=True, seed=rng)[["open", "high", "low", "close"]]
    for day in range(1, DAYS):
        level[day] = 0.8 * level[day - 1] + 0.6 * rng.standard_normal()
    return 100 * (bars / 100) ** xr.DataArray(np.exp(LEVEL_SPREAD * level), dims="day")


def run(args: Namespace) -> int:
    with TemporaryDirectory(prefix="mqdist-demo-") as scratch:
        folder = Path(args.keep or scratch)
        if folder.exists() and any(folder.iterdir()):
            raise InputError(f"{folder} is not empty. Give --keep a new folder.")
        process = universe()
        log.info("Simulating %d days of minute bars for %s", DAYS, ", ".join(process.assets))
        args.catalog = _write_files(simulated_bars(process), folder)
        with job_of(args) as job:
            job.ingest(to_calibrate=True)
            job.calibrate()
        Table(
            "Kernel sums: the source's effect on the target",
            ["target", "source", "feedback", "true", "recovered", "significant", "pooled"],
            _comparison(process, open_kernels(folder / "store")),
            labels=3,
        ).print()
    print("Effects that are not listed are zero, and were not found significant.")
    print(
        "The assets share a daily level of volatility. Effects are recovered within days,\n"
        "which removes it. Sums that are pooled over days take it for feedback."
    )
    if args.keep:
        print(f"The files, catalog.toml and the store are in {folder}")
    return 0


def _write_files(bars: xr.Dataset, folder: Path) -> Path:
    (folder / "bars").mkdir(parents=True)
    minutes = pd.to_timedelta(600 + bars["minute"].values, unit="min").values
    stamps = (bars["day"].values[:, None] + minutes).ravel()
    for asset in bars["asset"].values:
        prices = {
            n: bars[n].sel(asset=asset).values.ravel() for n in ("open", "high", "low", "close")
        }
        pd.DataFrame({"timestamp": stamps, **prices}).to_parquet(
            folder / "bars" / f"{asset}.parquet"
        )
    (folder / "catalog.toml").write_text(CATALOG)
    return folder / "catalog.toml"


def _comparison(process: Process, kernels: xr.Dataset) -> Iterator[list[str]]:
    table = effects(kernels).set_index(["target", "source", "kind"])
    for i, target in enumerate(process.assets):
        for j, source in enumerate(process.assets):
            for kind, term in kinds_of(kernels).items():
                if (target, source, kind) not in table.index:
                    continue
                row = table.loc[target, source, kind]
                true = np.sum(getattr(process, term.kernel)[i, j] ** (1 + term.squared))
                if (significant := row["within_q"] <= FDR) or true:
                    pooled = with_error(row["strength"], row["strength_se"])
                    found = (
                        with_error(row["within"], row["within_se"]),
                        "yes" if significant else "no",
                    )
                    yield [target, source, kind, f"{true:.3f}", *found, pooled]
