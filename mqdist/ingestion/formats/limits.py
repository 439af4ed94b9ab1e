"""Limits far above real use, past which a file is refused before it exhausts a worker."""

from mqdist.schema.errors import InputError

LINE_BYTES = 1 << 20
COLUMNS = 20_000
ASSETS = 100_000
UNPACKED_BYTES = 1 << 40
WORKBOOK_BYTES = 1 << 32
# A JSON document is parsed whole, into about ten times its size.
JSON_BYTES = 1 << 27
# Bars compress about tenfold. A file may exceed this ratio only while it is small.
EXPANSION, SMALL_BYTES = 300, 1 << 25


def long_line() -> InputError:
    return InputError(
        f"a line is longer than the limit of {LINE_BYTES >> 20} MiB. "
        "Check that the file is a table with one bar on each line."
    )


def check_columns(count: int) -> None:
    if count > COLUMNS:
        raise InputError(f"it has {count:,} columns, and the limit is {COLUMNS:,}. Split the file.")


def check_unpacked(size: int, packed: int, most: int = UNPACKED_BYTES) -> None:
    if size > most or size > max(SMALL_BYTES, EXPANSION * packed):
        raise InputError(
            f"it unpacks to more than the limit of {most >> 30:,} GiB or {EXPANSION} times its "
            "size. If it really holds bars, unpack or split it first."
        )
