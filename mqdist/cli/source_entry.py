"""A `[[source]]` on the command line, and as it is written in a catalog."""

import argparse
import json
import tomllib
from collections.abc import Mapping
from datetime import time
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mqdist.schema.source import Source


def add_source_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--timezone", help="the zone of naive stamps")
    add("--label", choices=["start", "end"], help="what a stamp marks")
    add("--date-order", choices=["dmy", "mdy", "ymd"])
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="any other key of [[source]], such as wide=true or columns.close=bid",
    )


def _setting(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:  # text whose quotes the shell has taken
        return key, value


def stated_keys(args: argparse.Namespace) -> dict[str, Any]:
    keys = {k: value for k in ("timezone", "label", "date_order") if (value := getattr(args, k))}
    for key, value in args.set:
        table, dot, inner = key.partition(".")
        keys[table] = {**keys.get(table, {}), inner: value} if dot else value
    return keys


def toml(value: Any) -> str:
    if isinstance(value, dict):
        keys = (key if key.isascii() and key.isidentifier() else toml(key) for key in value)
        return f"{{ {', '.join(map('{} = {}'.format, keys, map(toml, value.values())))} }}"
    if isinstance(value, time):
        return f'"{value:%H:%M}"'
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def entry_lines(source: "Source", files: str, needed: Mapping[str, str], bars: bool) -> list[str]:
    """`needed` says what the user must state in place of a guess, by key.

    `bars` says that the rows are bars within a day, whose stamps may mark their start or end.
    """
    lines = ["[[source]]"]
    keys = source.model_dump(exclude_defaults=True) | {"files": files}
    if source.daily:
        del keys["bar_seconds"]  # which the session says
    if "label" in source.model_fields_set:
        keys["label"] = source.label
    for key, value in keys.items():
        line = f"{key} = {toml(value)}"
        # Commented out, so that a guess cannot slip into a catalog.
        lines.append(f"# {line}  # REQUIRED: state {needed[key]}" if key in needed else line)
    if bars and "label" not in keys:
        lines.append(
            '# label = "start"  # CHECK: only assumed; "end" if a stamp marks the end of its bar'
        )
    return lines
