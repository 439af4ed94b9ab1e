"""More workers, and more days."""

from pathlib import Path

from benchmarks.measure import calibration, table
from benchmarks.universe import DAYS, WINDOW, catalog


def main(folder: Path) -> None:
    rows = []
    for layout, assets in (("factor", 318), ("pairs", 32)):
        whole, tenth = (
            catalog(folder, layout, assets, days) for days in (DAYS, WINDOW + (DAYS - WINDOW) // 10)
        )
        one, two, short = calibration(whole, 1), calibration(whole, 2), calibration(tenth, 2)
        ratios = (
            one.seconds / two.seconds,
            two.seconds / short.seconds,
            two.worker_gb / short.worker_gb,
        )
        rows.append([f"`{layout}`, {assets} assets", *ratios, max(one.worker_gb, two.worker_gb)])
    header = ["Two workers' speed-up", "10 × days: time", "10 × days: memory", "Worker, GB"]
    table(["", *header], rows)
