"""The table of bars that closes an ingest."""

from collections.abc import Mapping

from mqdist.cli.terminal import MOST_ROWS, abridged
from mqdist.schema.table import Table

FAULTS = ("duplicates", "conflicts", "unsorted", "junk", "rejected", "stale", "feed_errors")


def print_quality(assets: Mapping[str, Mapping[str, float]]) -> None:
    names = sorted(sorted(assets, key=lambda name: assets[name]["coverage"])[:MOST_ROWS])
    faults = [fault for fault in FAULTS if any(assets[name][fault] for name in names)]
    Table(
        abridged("Bars", len(assets), "the least covered"),
        ["asset", "days", "bars", "coverage", *(fault.replace("_", " ") for fault in faults)],
        (
            [name, *(f"{row[key]:,.0f}" for key in ("days", "bars")), f"{row['coverage']:.1%}"]
            + [f"{row[fault]:,.0f}" for fault in faults]
            for name in names
            for row in [assets[name]]
        ),
    ).print()
