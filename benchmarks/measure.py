"""Timing, and calibrations measured in a fresh process with a fresh cluster."""

import multiprocessing
import re
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

from mqdist.execution.cluster import connected
from mqdist.jobs.job import Job
from mqdist.schema.catalog import Catalog
from mqdist.schema.session import GROUP_ASSETS
from mqdist.schema.table import Table
from mqdist.schema.upkeep import Upkeep


def seconds(task: Callable[[], object], repeats: int = 3) -> float:
    """The least wall time of a few calls, which leaves out compilation."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return min(times)


def interleaved(*tasks: Callable[[], Any], rounds: int = 3) -> list[list[Any]]:
    """Each task's results. They take turns, so that all meet the same load."""
    return [list(its) for its in zip(*([t() for t in tasks] for _ in range(rounds)), strict=True)]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    def shown(x: object) -> object:
        return format(x, ",.0f" if x >= 100 else ".3g") if isinstance(x, float) else x

    print(Table("", header, (map(shown, row) for row in rows)).markdown(), end="\n\n", flush=True)


def fresh_processes(count: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def peak_gb() -> float:
    """Of this process, on Linux. `getrusage` would include the parent's peak."""
    return int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024e-9


class Measured(NamedTuple):
    start_up: float  # of the cluster, and a first small run that loads the compiled code
    seconds: float
    stages: dict[str, float]  # wall time
    busy: dict[str, float]  # the workers' time, by kind of task
    driver_cpu: float
    tasks: int
    worker_gb: float
    driver_gb: float


def middle(runs: Sequence[Measured]) -> Measured:
    """The run of median time."""
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def calibration(
    catalog: Catalog, workers: int, until: date | None = None, full: bool = True
) -> Measured:
    with fresh_processes(1) as driver:
        return driver.submit(_calibration, catalog, workers, until, full).result()


def _busy(dask_scheduler) -> dict[str, tuple[float, int]]:
    totals = {}
    for name, kind in dask_scheduler.task_prefixes.items():
        totals[name] = kind.all_durations.get("compute", 0), kind.state_counts["memory"]
    return totals


def _calibration(catalog: Catalog, workers: int, until: date | None, full: bool) -> Measured:
    # A night needs the run before it, which the small first run must not displace.
    start, catalog = time.perf_counter(), catalog.model_copy(update={"run": Upkeep(keep=2 - full)})
    # One asset from each of three groups, so that every worker takes part.
    few = catalog.model.model_copy(update={"assets": catalog.model.assets[:48:GROUP_ASSETS]})
    with connected(workers=workers, processes=True) as client:
        with Job(catalog.model_copy(update={"model": few}), client).holding() as job:
            job.calibrate(full=True)
        start_up, before = time.perf_counter() - start, client.run_on_scheduler(_busy)
        start, cpu = time.perf_counter(), time.process_time()
        with Job(catalog, client).holding() as job:
            job.calibrate(until=until, full=full)
        elapsed, cpu = time.perf_counter() - start, time.process_time() - cpu
        spent = {
            name: (busy - before.get(name, (0, 0))[0], count - before.get(name, (0, 0))[1])
            for name, (busy, count) in client.run_on_scheduler(_busy).items()
        }
        busy, tasks = {name: s for name, (s, _) in spent.items()}, sum(n for _, n in spent.values())
        worker_gb = max(client.run(peak_gb).values())
    return Measured(start_up, elapsed, job.work.seconds, busy, cpu, tasks, worker_gb, peak_gb())


def profile(run: Measured, count: int, unit: str) -> None:
    stages = {
        "Workers: read and prepare": run.busy["prepare"],
        "Workers: moments": run.busy["moments"] + run.busy.get("stored-moments", 0.0),
        "Workers: merge": run.busy.get("merge", 0.0),
        "Workers: solve": run.busy.get("solve", 0.0),
        "Workers: encode": run.busy.get("place", 0.0),
        "Driver: schedule and write": run.driver_cpu,
    }
    table(["Stage", "s", f"µs per {unit}"], [[n, s, 1e6 * s / count] for n, s in stages.items()])
