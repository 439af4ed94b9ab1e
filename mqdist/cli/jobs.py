"""The commands that need a cluster: run, ingest, calibrate and backfill."""

import json
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any

from mqdist.cli.quality import print_quality
from mqdist.cli.terminal import log
from mqdist.jobs.job import Job
from mqdist.schema.catalog import load_catalog
from mqdist.schema.errors import InputError, MqdistError
from mqdist.schema.progress import shown_progress
from mqdist.store.bars import BarStore
from mqdist.store.bars.strays import without_strays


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
        try:
            job.check_feeds(until)
        finally:
            if job.work.stopped is not None:
                summary["stopped_feeds"] = job.work.stopped
        if calibrating:
            latest, published = job.calibrate(until=until, full=args.full)
    changed = report is not None and report.changed
    if report and changed:
        print_quality(report.assets)
    if published:
        from mqdist.cli.published import describe  # slow to import

        summary |= describe(job)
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


def _backfill(args: Namespace) -> None:
    import pandas as pd

    with job_of(args) as job:
        bars = BarStore.open(job.store)
        days = pd.DatetimeIndex(bars.days[without_strays(bars.days, bars.present.max(axis=0))])
        days = days[(days.date >= args.start) & (days.date <= (args.until or date.max))]
        period_ends = days[~days.to_period(args.every[0].upper()).duplicated(keep="last")]
        runs = job.backfill(period_ends.date)
    print(f"{len(runs)} runs from {runs[0].as_of} to {runs[-1].as_of}: see mqdist.open_history.")
