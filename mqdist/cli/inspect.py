"""`mqdist inspect`: how a file is read, and a catalog entry for it."""

import argparse
from typing import TYPE_CHECKING, Any

from mqdist.cli.source_entry import add_source_options, entry_lines, stated_keys
from mqdist.schema.errors import InputError

if TYPE_CHECKING:
    from mqdist.cli.preview import Preview
    from mqdist.ingestion.detect.layout import FoundTable

_SHOWN_BARS = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE")
    add_source_options(parser)


def run(args: argparse.Namespace) -> int:
    print(describe(args.file, **stated_keys(args)))
    return 0


def describe(file: str, /, **source_keys: Any) -> str:
    """What the file cannot tell is assumed for the preview, and marked in the entry."""
    from mqdist.cli.preview import Previewer
    from mqdist.ingestion.detect.time_columns import DailyBarsError
    from mqdist.ingestion.formats.files import find_files
    from mqdist.schema.session import Session
    from mqdist.schema.source import Source
    from mqdist.store.location import redact

    keys = {key: value for key, value in source_keys.items() if value is not None}
    previewer = Previewer(stated := Source.parse({**keys, "files": file}, "mqdist inspect"))
    previewer.settle(files := find_files(previewer.source))
    try:
        preview = previewer.preview(files[0])
    except DailyBarsError:
        previewer = Previewer(stated.within(Session(daily=True)))
        previewer.settle(files)
        preview = previewer.preview(files[0])
    if preview is None:
        raise InputError(f"{files[0].name}: it holds no bars. Choose another file.")
    title = files[0].name + f" (the first of {len(files):,} files)" * (len(files) > 1)
    if needed := previewer.needed:
        title += f"\nThis preview guesses {' and '.join(needed)}, which the file cannot tell."
    daily = previewer.source.daily
    entry = entry_lines(previewer.source, redact(file), needed, preview.seconds >= 60 and not daily)
    if daily:
        entry, heading = ["[session]", "daily = true", "", *entry], "First days"
        heading += ", as multiples of the close before" * bool(preview.found.layout.returns)
    else:
        heading = f"First bars, by their start in {preview.zone}"
        heading += ", if that is what the stamps mark" * entry[-1].startswith("# label")
    return "\n".join([title, *_report(preview, heading), "", *entry])


def _report(preview: "Preview", heading: str) -> list[str]:
    assets = [preview.names[code] for code in sorted(set(preview.rows.asset.tolist()))]
    seconds = preview.seconds
    facts = {
        **preview.found.table.facts,
        **_columns(preview.found),
        "zone": "in the stamps" if preview.aware else preview.zone,
        "rows": f"{seconds / 60:g}-minute bars" if seconds >= 60 else "gathered into minute bars",
        "assets": ", ".join(assets[:8]) + f", ... ({len(assets):,})" * (len(assets) > 8),
    }
    if seconds == 86400:
        facts["rows"] = "daily bars"
        del facts["zone"]
    return [
        *(f"  {name:<24}{value}" for name, value in facts.items()),
        "",
        f"{heading}:",
        *_first_bars(preview),
        *(f"  {sentence}" for sentence in preview.warnings),
    ]


def _columns(found: "FoundTable") -> dict[str, str]:
    layout = found.layout

    def column(i: int) -> str:
        name = found.table.header.names[i]
        return f"column {i + 1}{f' ({name})' * bool(name)}: {found.table.sample[i][0]}"

    stamp = ("date", "time") if len(layout.stamp) > 1 else ("timestamp",)
    roles = {
        **{role: [i] for role, i in zip(stamp, layout.stamp, strict=True)},
        **{role: [i] for role, i in next(iter(layout.prices.values())).items()},
        "symbol": [*layout.symbols.symbol, *layout.symbols.qualifiers],
        "contract": list(layout.symbols.contract),
        "volume": [i for i in found.wanted if i == layout.volume],
    }
    facts = {role: "; ".join(map(column, columns)) for role, columns in roles.items() if columns}
    details = {
        "returns are": layout.returns,
        "decimal mark": repr(layout.spelling.decimal),
        "implied decimals": layout.implied_decimals,
        "date order": layout.spelling.date_order,
        "date from the path": layout.spelling.date,
        "contract from the path": found.contract and found.contract.certain and found.contract.text,
    }
    return facts | {name: str(value) for name, value in details.items() if value}


def _first_bars(preview: "Preview") -> list[str]:
    import numpy as np

    rows = preview.rows[np.argsort(preview.rows.time, kind="stable")[:_SHOWN_BARS]]
    starts = rows.time.astype("datetime64[ns]").astype(
        "M8[D]" if preview.seconds == 86400 else "M8[m]"
    )
    table = [["asset", "start", "open", "high", "low", "close"]]
    for asset, start, *prices in zip(rows.asset, starts, *rows.prices, strict=True):
        cells = ("-" if np.isnan(price) else str(float(f"{price:.15g}")) for price in prices)
        table.append([preview.names[asset], str(start).replace("T", " "), *cells])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
