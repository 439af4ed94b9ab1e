"""The commands that only read: runs, report and inspect."""

import json
import os
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from mqdist.cli.terminal import print_table
from mqdist.schema.catalog import load_catalog
from mqdist.store.location import Location
from mqdist.store.runs import Runs


def run(args: Namespace) -> int:
    {"runs": _runs, "report": _report, "inspect": _inspect}[args.command](args)
    return 0


def _store(given: str) -> Location:
    if not (given.endswith(".toml") or os.path.isfile(given)):
        return Location.of(given)
    catalog = load_catalog(given)
    return Location.of(catalog.store, catalog.storage_options)


def _runs(args: Namespace) -> None:
    runs = Runs.open(_store(args.store))
    if args.json:
        print(
            json.dumps([asdict(run) | {"latest": run == runs.latest} for run in runs.all], indent=1)
        )
        return
    print_table(
        f"Runs in {runs.store}",
        ["run", "as of", "layout", "method", "settings", ""],
        (
            [run.name, run.as_of, run.layout, run.method, run.settings[:8], note]
            for run in runs.all
            for note in ["latest" if run == runs.latest else "back-filled" * run.backfill]
        ),
        labels=6,
    )


def _report(args: Namespace) -> None:
    from mqdist.plots.report import report_page

    Path(args.output).write_text(report_page(_store(args.store), args.run), encoding="utf-8")
    print(f"Wrote {args.output}")


def _inspect(args: Namespace) -> None:
    from mqdist.cli.inspect import describe

    stated = {key: getattr(args, key) for key in ("timezone", "label", "date_order")}
    print(describe(args.file, **{key: value for key, value in stated.items() if value}))
