"""The commands that need a cluster: run, ingest, calibrate and backfill."""

import json
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mqdist.cli import tables
from mqdist.cli.quality import print_quality
from mqdist.cli.terminal import log, shown_progress
from mqdist.jobs.job import Job
from mqdist.results.failures import failures
from mqdist.results.opening import open_run
from mqdist.schema.catalog import load_catalog
from mqdist.schema.errors import InputError, MqdistError, StoreError
from mqdist.store.bars import BarStore
from mqdist.store.runs import Run, Runs

MOST_LISTED = 20


def run(args: Namespace) -> int:
    (_backfill if args.command == "backfill" else _summarised)(args)
    return 0


@contextmanager
def job_of(args: Namespace) -> Iterator[Job]:
    catalog = load_catalog(args.catalog)
    with shown_progress() as progress:
        job = Job(catalog, None, args.scheduler, args.workers, processes=True, progress=progress)
        with job.holding():
            yield job


def _summarised(args: Namespace) -> None:
    """The summary is written first and last, so that a monitor never reads a stale one."""
    summary: dict[str, Any] = {"command": args.command, "outcome": "unfinished", "exit_code": None}
    if args.summary and not Path(args.summary).absolute().parent.is_dir():
        raise InputError(f"{args.summary}: its folder does not exist. Create it.")
    _write_summary(args.summary, summary)
    try:
        _main_job(args, summary)
        summary["exit_code"] = 0
    except MqdistError as error:
        summary.update(outcome="failed", error=str(error), exit_code=error.exit_code)
        raise
    except Exception as error:  # its text could hold credentials
        summary.update(outcome="failed", error=type(error).__name__, exit_code=1)
        raise
    finally:
        _write_summary(args.summary, summary)


def _write_summary(path: str | None, summary: dict[str, Any]) -> None:
    """A failure here must neither stop the job nor hide how it ended."""
    try:
        if path:
            Path(path).write_text(json.dumps(summary, indent=1) + "\n")
    except OSError as error:
        log.warning("Cannot write the summary %s: %s", path, error.strerror)


def _main_job(args: Namespace, summary: dict[str, Any]) -> None:
    start, report, published = time.perf_counter(), None, False
    calibrating, until = args.command != "ingest", getattr(args, "until", None)
    with job_of(args) as job:
        if args.command == "ingest" or (args.command == "run" and job.catalog.source):
            report = job.ingest(full=args.full, until=until, to_calibrate=calibrating)
        if report:
            summary["ingest"] = report.as_dict()
            for warning in report.warnings:
                log.warning("%s", warning)
        if calibrating:
            latest, published = job.calibrate(until=until, full=args.full)
    changed = report is not None and report.changed
    if report and changed:
        print_quality(report.assets)
    if published:
        summary |= _describe(job, latest)
        print(f"Published run {latest.name}, as of {latest.as_of}, in {job.store}")
    elif calibrating:
        print(f"Nothing new: run {latest.name}, as of {latest.as_of}, is up to date.")
    elif not changed:
        print("Nothing new: the bars are up to date.")
    if calibrating:
        summary.update(run=latest.name, as_of=latest.as_of)
    seconds = job.work.seconds | {"total": time.perf_counter() - start}
    outcome = "published" if published else "ingested" if changed else "nothing new"
    summary.update(outcome=outcome, seconds={k: round(v, 3) for k, v in seconds.items()})


def _describe(job: Job, latest: Run) -> dict[str, Any]:
    runs = Runs.open(job.store)
    kernels = open_run(runs, latest)
    tables.print_sums(kernels)
    assets, cells = failures(kernels)
    problems = [f"{name} was not fitted: {reason}" for name, reason in assets.items()]
    problems += ["{target} from {source}: {status}".format(**cell) for cell in cells]
    for problem in problems[:MOST_LISTED]:
        log.warning("%s", problem)
    if len(problems) > MOST_LISTED:
        log.warning("%d more are listed in the run's status", len(problems) - MOST_LISTED)

    earlier = [run for run in runs.all if run.settings == latest.settings and run != latest]
    previous = Runs(job.store, tuple(earlier)).latest
    try:
        changes = kernels.mq.change(open_run(runs, previous)) if previous else pd.DataFrame()
    except StoreError as error:  # the new run is published, and may be the remedy
        log.warning("Cannot compare with the previous run: %s", error)
        changes = pd.DataFrame()
    return {
        "cells_fitted": int(np.isfinite(kernels["phi_sum"].values).sum()),
        "failed_assets": assets,
        "failed_cells": cells[:1000],
        "constants_refitted": job.work.refitted,
        "sums_reused": job.work.sums_reused,
        "sums_computed": job.work.sums_computed,
        "previous_run": previous and previous.name,
        "largest_changes": json.loads(changes.head(MOST_LISTED).to_json(orient="records")),
    }


def _backfill(args: Namespace) -> None:
    with job_of(args) as job:
        days = pd.DatetimeIndex(BarStore.open(job.store).days)
        days = days[(days.date >= args.start) & (days.date <= (args.until or date.max))]
        period_ends = days[~days.to_period(args.every[0].upper()).duplicated(keep="last")]
        runs = job.backfill(period_ends.date)
    print(f"{len(runs)} runs from {runs[0].as_of} to {runs[-1].as_of}: see mqdist.open_history.")
