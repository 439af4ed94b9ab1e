"""`mqdist init`: a catalog for some files, with marks on what they cannot tell."""

import argparse
from pathlib import Path

from mqdist.cli.source_entry import add_source_options, stated_keys
from mqdist.schema.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILES", help="files, folders, patterns or URLs")
    add(
        "-o",
        "--output",
        default="catalog.toml",
        metavar="FILE",
        help="where to write it, or - to print it (default: %(default)s)",
    )
    add("--store", default="store", help="from the catalog's folder (default: %(default)s)")
    add("--force", action="store_true", help="replace an existing catalog")
    add_source_options(parser)


def run(args: argparse.Namespace) -> int:
    from mqdist.cli.catalog_draft import draft_catalog

    output = Path(args.output)
    if args.output != "-" and output.exists() and not args.force:
        raise InputError(f"{output} exists. Choose another --output, or add --force to replace it.")
    if not output.absolute().parent.is_dir():
        raise InputError(f"{output}: its folder does not exist. Create it.")
    text = draft_catalog(args.files, stated_keys(args), args.store, output.absolute().parent)
    if args.output == "-":
        print(text, end="")
        return 0
    output.write_text(text, encoding="utf-8")
    required = sum("# REQUIRED:" in line for line in text.splitlines())
    first = f"State the {required} marked REQUIRED, and look" if required else "Look"
    print(f"{text}\nWrote {output}. {first} at the lines marked CHECK. Then: mqdist run {output}")
    return 0
