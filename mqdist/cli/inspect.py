"""`mqdist inspect`: how a file is read, and a catalog entry for it."""

import json
from typing import Any

import numpy as np

from mqdist.ingestion.detect.names import PRICES
from mqdist.ingestion.detect.time_columns import AmbiguousDatesError
from mqdist.ingestion.formats.files import SourceFile, find_files
from mqdist.ingestion.notes import Notes
from mqdist.ingestion.parse.cleaning import minute_bars
from mqdist.ingestion.parse.convert import Converter, NaiveStampsError, stamps_of
from mqdist.ingestion.read import Found, sample_batch, tables, with_date_order
from mqdist.schema.errors import InputError
from mqdist.schema.rows import JUNK, MINUTE, REJECTED, Rows
from mqdist.schema.session import Session
from mqdist.schema.source import Source
from mqdist.store.location import redact

_SHOWN_BARS = 5


def describe(file: str, **source_keys: Any) -> str:
    """What the file cannot tell is assumed for the preview, and marked in the entry."""
    keys = {key: value for key, value in source_keys.items() if value is not None}
    source = Source.parse({**keys, "files": file}, "mqdist inspect")
    files = find_files(source)
    needed: dict[str, str] = {}
    while True:
        try:
            report = _report(files[0], source)
            break
        except NaiveStampsError:
            needed["timezone"] = "the zone of the stamps"
            source = source.model_copy(update={"timezone": "UTC"})
        except AmbiguousDatesError as error:
            try:
                source = with_date_order(error)
            except AmbiguousDatesError:
                needed["date_order"] = " or ".join(map(json.dumps, error.orders))
                source = source.model_copy(update={"date_order": error.orders[0]})
    title = files[0].name + f" (the first of {len(files):,} files)" * (len(files) > 1)
    if needed:
        title += f"\nThis preview guesses {' and '.join(needed)}, which the file cannot tell."
    return "\n".join([title, *report, "", *_entry(source, needed, "label" in keys)])


def _report(file: SourceFile, source: Source) -> list[str]:
    with tables(file, source, Notes()) as found:
        if (first := next(found, None)) is None:
            raise InputError("it holds no bars. Choose another file.")
        aware = stamps_of(sample_batch(first), first.layout).aware.any()
        zone = source.timezone or first.layout.zone or "UTC"
        session = Session(timezone=zone)
        converter = Converter(first.table, first.layout, source, session, first.asset, "")
        names, rows = next(converter.read(), ([], Rows.join([])))
    rows = minute_bars(rows, session.max_jump)
    rows = rows.where(rows.flags & (JUNK | REJECTED) == 0)
    assets = [names[code] for code in np.unique(rows.asset)]
    seconds = converter.seconds or 0
    facts = {
        **first.table.facts,
        **_columns(first),
        "zone": "in the stamps" if aware else zone,
        "rows": f"{seconds / 60:g}-minute bars" if seconds >= 60 else "gathered into minute bars",
        "assets": ", ".join(assets[:8]) + f", ... ({len(assets):,})" * (len(assets) > 8),
    }
    return [
        *(f"  {name:<24}{value}" for name, value in facts.items()),
        "",
        f"First bars, by their start in {zone}:",
        *_preview(rows[np.argsort(rows.time, kind="stable")[:_SHOWN_BARS]], names),
        *(f"  {sentence}" for sentence in converter.notes.sentences()),
    ]


def _columns(found: Found) -> dict[str, str]:
    layout = found.layout

    def column(i: int) -> str:
        name = found.table.header.names[i]
        return f"column {i + 1}{f' ({name})' * bool(name)}: {found.table.sample[i][0]}"

    stamp = ("date", "time") if len(layout.stamp) > 1 else ("timestamp",)
    roles: dict[str, int | None] = {
        **dict(zip(stamp, layout.stamp, strict=True)),
        **next(iter(layout.prices.values())),
        "asset": layout.asset,
        "contract": layout.contract,
    }
    facts = {role: column(i) for role, i in roles.items() if i is not None}
    details = {
        "decimal mark": repr(layout.spelling.decimal),
        "implied decimals": layout.implied_decimals,
        "date order": layout.spelling.date_order,
        "date from the path": layout.spelling.date,
    }
    return facts | {name: str(value) for name, value in details.items() if value}


def _preview(rows: Rows, names: list[str]) -> list[str]:
    table = [["asset", "start", *PRICES]]
    for asset, time, *prices in zip(rows.asset, rows.time, *rows.prices, strict=True):
        start = str(np.datetime64(int(time // MINUTE), "m")).replace("T", " ")
        table.append([names[asset], start, *("-" if np.isnan(p) else str(p) for p in prices)])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(item)}' for key, item in value.items())} }}"
    return json.dumps(value, ensure_ascii=False)


def _entry(source: Source, needed: dict[str, str], label_given: bool) -> list[str]:
    lines = ["[[source]]"]
    keys = source.model_dump(exclude_defaults=True) | {"label": source.label}
    for key, value in (keys | {"files": redact(source.files)}).items():
        line = f"{key} = {_toml(value)}"
        if key in needed:
            # Commented out, so that a guess cannot slip into a catalog.
            line = f"# {line}  # REQUIRED: state {needed[key]}"
        elif key == "label" and not label_given:
            line += '  # CHECK: "end" if a stamp marks the end of its bar'
        lines.append(line)
    return lines
