"""The commands that only read: runs and report."""

import json
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from mqdist.results.locating import runs_at
from mqdist.schema.table import Table


def run(args: Namespace) -> int:
    {"runs": _runs, "report": _report}[args.command](args)
    return 0


def _runs(args: Namespace) -> None:
    runs = runs_at(args.store)
    if args.json:
        print(
            json.dumps([asdict(run) | {"latest": run == runs.latest} for run in runs.all], indent=1)
        )
        return
    Table(
        f"Runs in {runs.store}",
        ["run", "as of", "layout", "method", "settings", "catalog", ""],
        (
            [run.name, run.as_of, run.layout, run.method, run.settings[:8], run.catalog, note]
            for run in runs.all
            for note in ["latest" if run == runs.latest else "back-filled" * run.backfill]
        ),
        labels=7,
    ).print()


def _report(args: Namespace) -> None:
    from mqdist.plots.report import report_page

    runs = runs_at(args.store)
    page = report_page(runs.store, runs.named(args.run).name, args.assets)
    Path(args.output).write_text(page, encoding="utf-8")
    print(f"Wrote {args.output}")
