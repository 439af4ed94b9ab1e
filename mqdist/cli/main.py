"""Parse the command line, and turn errors into messages and exit codes."""

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Sequence
from datetime import date
from importlib import import_module

from mqdist.cli import init, inspect, reproduce
from mqdist.schema.errors import InputError, MqdistError
from mqdist.schema.version import VERSION

INTERRUPTED = 130


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date. Use YYYY-MM-DD.") from None


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="mqdist", description="Calibrate quadratic Hawkes / ARCH kernels on minute bars."
    )
    top.add_argument("--version", action="version", version=f"mqdist {VERSION}")
    commands = top.add_subparsers(required=True, metavar="COMMAND")

    def command(
        name: str, module: str, about: str, subject: str | None = None
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=about, description=about)
        sub.set_defaults(command=name, module=module)
        if subject:
            sub.add_argument(subject.lower(), metavar=subject)
        return sub

    run = command("run", "jobs", "Ingest what is new, calibrate and publish.", "CATALOG")
    ingest = command("ingest", "jobs", "Read new and changed files into the store.", "CATALOG")
    calibrate = command("calibrate", "jobs", "Fit the stored bars and publish.", "CATALOG")
    backfill = command("backfill", "jobs", "Publish the kernels as of past dates.", "CATALOG")
    evaluate = command("evaluate", "evaluate", "Score forecasts against simpler models.", "CATALOG")
    plan = command("plan", "plan", "Estimate a run's time, memory and disk.", "CATALOG")
    remove = command("remove", "remove", "Take an asset or a file out of the store.", "CATALOG")
    restore = command("restore", "remove", "Bring back removed or replaced bars.", "CATALOG")
    runs = command("runs", "results", "List the runs of a catalog or store.", "STORE")
    report = command("report", "results", "Write an HTML page for a catalog or store.", "STORE")
    init.add_arguments(command("init", "init", "Write a catalog for some files."))
    inspect.add_arguments(command("inspect", "inspect", "Show how a file is read."))
    demo = command("demo", "demo", "Simulate a small universe and recover its kernels.")
    reproduce.add_arguments(command("reproduce", "reproduce", "Repeat the paper's Appendix A."))

    for sub in (run, calibrate, plan):
        sub.add_argument("--until", type=_day, metavar="DATE", help="use no later data")
    for sub in (run, ingest, calibrate):
        sub.add_argument("--full", action="store_true", help="reuse nothing")
        sub.add_argument("--summary", metavar="FILE", help="write a JSON summary here")
    for sub in (run, ingest, calibrate, backfill, evaluate, demo):
        sub.add_argument("--workers", type=int, metavar="N", help="size of the embedded cluster")
        sub.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, or its file")
    backfill.add_argument("--start", type=_day, metavar="DATE", required=True)
    backfill.add_argument("--until", type=_day, metavar="DATE", help="default: the last day")
    backfill.add_argument(
        "--every", choices=["day", "week", "month", "quarter", "year"], default="month"
    )
    evaluate.add_argument(
        "--covariance",
        action=argparse.BooleanOptionalAction,
        help="also score the covariance matrix; default: for up to 20 assets",
    )
    evaluate.add_argument(
        "--split", type=_day, metavar="DATE", help="last day to fit; default: 75%% of the way"
    )
    evaluate.add_argument("--assets", nargs="+", metavar="NAME", help="default: all")
    for flag, metavar in (("--asset", "NAME"), ("--file", "PATH")):
        remove.add_argument(
            flag, action="append", default=[], metavar=metavar, help="may be given several times"
        )
    remove.add_argument("--start", type=_day, metavar="DATE", help="remove no earlier day")
    remove.add_argument("--until", type=_day, metavar="DATE", help="remove no later day")
    remove.add_argument("--dry-run", action="store_true", help="only say what would go")
    restore.add_argument(
        "number", nargs="?", type=int, metavar="NUMBER", help="default: list what can come back"
    )
    runs.add_argument("--json", action="store_true", help="print JSON")
    report.add_argument("--run", metavar="NAME", help="default: the latest")
    report.add_argument(
        "--assets",
        nargs="+",
        default=[],
        metavar="NAME",
        help="open on these assets, and draw them",
    )
    report.add_argument("-o", "--output", metavar="FILE", default="report.html")
    demo.add_argument("--keep", metavar="FOLDER", help="keep the files, catalog and store here")
    return top


def main(argv: Sequence[str] | None = None) -> int:
    args = parser().parse_args(argv)
    if argv is None:  # as a program, whose objects are mostly modules that last until it ends
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    try:
        from mqdist.cli.terminal import logged

        with logged():
            return import_module(f"mqdist.cli.{args.module}").run(args)
    except MqdistError as error:
        print(f"mqdist: error: {error}", file=sys.stderr)
        return error.exit_code
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        if error.filename is None:
            raise
        print(
            f"mqdist: error: {error.filename}: {error.strerror}. Check the path.", file=sys.stderr
        )
        return InputError.exit_code
    except MemoryError as error:
        remedy = "Choose fewer assets or workers, or allow more memory."
        print(f"mqdist: error: {str(error) or 'Out of memory'}. {remedy}", file=sys.stderr)
        return InputError.exit_code
    except KeyboardInterrupt:
        print("mqdist: interrupted. Run again to resume.", file=sys.stderr)
        return INTERRUPTED
