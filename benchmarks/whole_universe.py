"""Every pair of 323 assets over the whole history, and then one more day."""

from pathlib import Path

from benchmarks.all_pairs import WORKERS, cost
from benchmarks.measure import calibration, profile, table
from benchmarks.universe import ASSETS, DATES, DAYS, catalog


def main(folder: Path, days: int = DAYS) -> None:
    model, pairs = catalog(folder, "pairs", ASSETS, days), ASSETS * (ASSETS - 1) // 2
    planned = cost(folder, days)
    full = calibration(model, WORKERS, until=DATES[days - 2].item())
    profile(full, pairs, "pair")
    night = calibration(model, WORKERS, full=False)
    profile(night, pairs, "pair")
    estimate = [planned.seconds(WORKERS), planned.tasks, planned.worker_bytes / 1e9]
    table(
        [f"{pairs:,} pairs", "s", "Tasks", "Worker, GB", "Driver, GB"],
        [
            [f"{days - 1:,} days", full.seconds, full.tasks, full.worker_gb, full.driver_gb],
            ["`mqdist plan`", *estimate, planned.driver_bytes(WORKERS) / 1e9],
            ["One more day", night.seconds, night.tasks, night.worker_gb, night.driver_gb],
        ],
    )
    stored = sum(file.stat().st_size for file in folder.glob("store/cache/*/moments-*"))
    table(
        ["One more day, of a full run", "Moments, GB"],
        [[f"{night.seconds / full.seconds:.1%}", stored / 1e9]],
    )
