"""Every pair of 323 assets on a short history, queries on it, and estimates for the full one."""

from pathlib import Path

import mqdist
from benchmarks.measure import calibration, profile, seconds, table
from benchmarks.universe import ASSETS, DAYS, WINDOW, catalog
from mqdist.cli.plan import duration
from mqdist.jobs.calibration import cost_of
from mqdist.jobs.costs import Cost
from mqdist.jobs.scope import Scope
from mqdist.store.bars import BarStore
from mqdist.store.location import Location

SHORT, WORKERS = 60, 2


def cost(folder: Path, days: int) -> Cost:
    bars = BarStore.open(Location.of(folder / "store"))
    return cost_of(Scope.of(catalog(folder, "pairs", ASSETS, days), bars))


def main(folder: Path) -> None:
    run = calibration(catalog(folder, "pairs", ASSETS, WINDOW + SHORT), WORKERS)
    pairs, short = ASSETS * (ASSETS - 1) // 2, cost(folder, WINDOW + SHORT)
    table(
        [f"{pairs:,} pairs, {SHORT} days", "s", "Tasks", "Worker, GB", "Driver, GB"],
        [
            ["Measured", run.seconds, run.tasks, run.worker_gb, run.driver_gb],
            [
                "`mqdist plan`",
                short.seconds(WORKERS),
                short.tasks,
                short.worker_bytes / 1e9,
                short.driver_bytes(WORKERS) / 1e9,
            ],
        ],
    )
    profile(run, pairs, "pair")

    def one_pair() -> None:
        cell = mqdist.open_kernels(folder / "store").sel(target="S007", source="S300")
        cell[["phi", "k", "leverage", "K"]].load()

    query = seconds(one_pair)
    whole = seconds(lambda: mqdist.open_kernels(folder / "store")["K"].sum().compute(), 1)
    table(["Open and load one pair, s", "Read all of K, s"], [[query, whole]])
    full = cost(folder, DAYS)
    table(
        [f"Estimate for {DAYS:,} days ({full.tasks:,} tasks): workers", "Time", "Driver, GB"],
        [[n, duration(full.seconds(n)), full.driver_bytes(n) / 1e9] for n in (2, 16, 64, 256)],
    )
