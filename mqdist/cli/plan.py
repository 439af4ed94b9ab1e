"""Print what a catalog's run would cost."""

import os
from argparse import Namespace
from tempfile import TemporaryDirectory

from rich.filesize import decimal

from mqdist.cli.terminal import log
from mqdist.estimation.methods import checked_size
from mqdist.ingestion.load.sources import ingest
from mqdist.jobs.calibration import cost_of
from mqdist.jobs.disk import Outlook
from mqdist.jobs.scope import Scope
from mqdist.schema.catalog import Catalog, load_catalog
from mqdist.schema.errors import InputError
from mqdist.schema.progress import shown_progress
from mqdist.schema.table import Table
from mqdist.store.bars import BarStore
from mqdist.store.location import Location
from mqdist.store.root import is_store


def run(args: Namespace) -> int:
    catalog = load_catalog(args.catalog)
    scope = Scope.of(catalog, _bars(catalog), args.until)
    checked_size(scope.layout)
    try:
        scope.check_size()
    except InputError as error:  # the run may be meant for a larger machine
        log.warning("A run here would be refused. %s", error)
    cost = cost_of(scope)
    moments = cost.storage.size
    print(
        f"{len(scope.layout.assets)} assets, {cost.days:,} days: {cost.equations:,} equations "
        f"in {cost.tasks:,} tasks. Times are for a full calibration, without ingest and start-up.\n"
    )
    Table(
        "Estimate, from timing this machine",
        ["workers", "time", "memory per worker", "memory on the driver"],
        (
            [
                n,
                duration(cost.seconds(n)),
                decimal(int(cost.worker_bytes)),
                decimal(int(cost.driver_bytes(n))),
            ]
            for n in sorted({1, os.cpu_count() or 1, 16, 64, 256})
        ),
    ).print()
    Table(
        "Disk, beside the bars",
        ["what", "at most"],
        [
            ["each run", decimal(cost.run_bytes)],
            ["each run beyond keep_full", decimal(cost.run_bytes - cost.cube_bytes)],
            ["prepared series", decimal(cost.series_bytes)],
            ["stored moments", decimal(moments) if moments else "none: each run sums every day"],
        ],
    ).print()
    store, cache = Location.of(catalog.store, catalog.storage_options), cost.series_bytes + moments
    if outlook := Outlook.of(store, scope, cost.run_bytes, cost.cube_bytes, cache):
        print(outlook)
    return 0


def duration(seconds: float) -> str:
    unit, size = ("s", 1) if seconds < 120 else ("min", 60) if seconds < 7200 else ("h", 3600)
    return f"{seconds / size:.1f} {unit}"


def _bars(catalog: Catalog) -> BarStore:
    """Only their manifest is used, so it may outlive a scratch store."""
    store = Location.of(catalog.store, catalog.storage_options)
    if is_store(store):
        return BarStore.open(store)
    log.info("Reading the files to count assets and days. After `mqdist ingest` this is skipped.")
    with TemporaryDirectory(prefix="mqdist-plan-") as scratch, shown_progress() as progress:
        ingest(
            Location.of(scratch), catalog.session, catalog.source, client=None, progress=progress
        )
        return BarStore.open(Location.of(scratch))
