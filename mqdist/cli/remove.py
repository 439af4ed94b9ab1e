"""The commands that undo mistakes: remove and restore."""

from argparse import Namespace
from datetime import UTC, date, datetime

from mqdist.cli.terminal import MOST_ROWS, abridged, log
from mqdist.ingestion.load.removals import RESTORABLE_DAYS, how_to_restore, restorable
from mqdist.ingestion.load.report import listed
from mqdist.ingestion.load.undo import Selection, manifest_of, remove, restore
from mqdist.results.locating import locate
from mqdist.schema.errors import InputError
from mqdist.schema.table import Table
from mqdist.store.location import Location
from mqdist.store.lock import locked


def run(args: Namespace) -> int:
    store, catalog = locate(args.catalog)
    wait = catalog.run.wait if catalog else 0
    if args.command == "remove":
        _remove(store, wait, args)
    elif args.number is None:
        _list(store)
    else:
        with locked(store, wait) as confirm:
            added, changed = restore(store, args.number, lambda _: confirm())
        print(f"Restored {added:,} removed bars, and the earlier prices of {changed:,} others.")
    return 0


def _remove(store: Location, wait: float, args: Namespace) -> None:
    if not (args.asset or args.file):
        raise InputError("Say what to remove, with --asset NAME or --file PATH.")
    selection = Selection(args.asset, args.file, args.start or date.min, args.until or date.max)
    with locked(store, wait) as confirm:
        removed = remove(store, selection, args.dry_run, lambda _: confirm())
    if bars := removed.bars:
        names = sorted(sorted(bars, key=bars.__getitem__)[-MOST_ROWS:])
        title = abridged("Bars that go", len(bars), "the most affected")
        Table(title, ["asset", "bars"], ([name, f"{bars[name]:,}"] for name in names)).print()
    verb = "Would remove" if args.dry_run else "Removed"
    print(f"{verb} the rows of {selection}: {sum(bars.values()):,} bars go.")
    if removed.uncovered:
        print(f"{removed.uncovered:,} other bars take their prices from the rows that remain.")
    print("Nothing was changed." if args.dry_run else how_to_restore(removed.number))
    if removed.present:
        log.warning(
            "These rows are still in %s, and come back if such a file changes or under --full. "
            "Delete or correct the file, or exclude the asset in [[source]].",
            listed(removed.present),
        )


def _list(store: Location) -> None:
    if not (removals := restorable(manifest_of(store))):
        print(f"Nothing was removed or replaced in the last {RESTORABLE_DAYS} days.")
        return

    def day(seconds: float) -> str:
        return f"{datetime.fromtimestamp(seconds, UTC):%F %H:%M}"

    Table(
        "What `mqdist restore CATALOG NUMBER` can bring back (times in UTC)",
        ["number", "when", "kept until", "what", "bars"],
        (
            [r.number, day(r.time), day(r.time + RESTORABLE_DAYS * 86400), r.what, f"{r.bars:,}"]
            for r in removals
        ),
        labels=4,
    ).print()
