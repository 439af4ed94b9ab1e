"""The tables of a file, each with its layout and the name that its bars fall back on."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, islice
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from mqdist.readers.containers import Member, members
from mqdist.readers.convert import stamps_of
from mqdist.readers.files import SourceFile, reading
from mqdist.readers.layout import Layout, layout_of
from mqdist.readers.names import NAMES, plain
from mqdist.readers.notes import Note, Notes
from mqdist.readers.table import Batch, NoTableError, Table
from mqdist.schema.errors import InputError
from mqdist.schema.source import Source

_EXTENSIONS = (
    r"(\.(csv|tsv|txt|dat|asc|prn|psv|parquet|pq|feather|arrow|ipc|xlsx|xlsm"
    r"|gz|zip|zstd?|bz2|xz|snappy))+$"
)
_YEAR, _MONTH, _DAY = r"(19|20)\d\d", "(0[1-9]|1[0-2])", r"[0-3]\d"
# A date or a month at either end. Six digits alone are left, as they are tickers in Asia.
_DATED = (
    rf"[-_. ]+(to[-_ ])?{_YEAR}[-_.]?{_MONTH}([-_.]?{_DAY})?$"
    rf"|^{_YEAR}([-_.]?{_MONTH}[-_.]?{_DAY}|[-_.]{_MONTH})([-_. ]+|$)"
)
_NAMELESS = rf"(sheet|feuil|tabelle|hoja)\d+|part[-.]\d.*|(date|day|month|year)=.*|{_YEAR}|\d\d?|"


@dataclass(frozen=True)
class Found:
    member: str
    table: Table
    layout: Layout
    asset: str


def asset_in(path: str, source: Source) -> str:
    """The asset that a path names. The date in the name of a daily file is not part of it."""
    parts = [part for part in re.split(r"[/\\]", path) if part]
    if source.asset_pattern is not None:
        for start in reversed(range(len(parts))):  # the name first, then with its folders
            if (match := re.search(source.asset_pattern, "/".join(parts[start:]))) and match[1]:
                return match[1]
        raise InputError("asset_pattern does not match its path. Correct it in [[source]].")
    for key, _, value in (part.partition("=") for part in parts[:-1]):
        if value and plain(key) in NAMES["asset"]:
            return unquote(value)
    for part in reversed(parts):
        name = re.sub(_EXTENSIONS, "", part, flags=re.IGNORECASE)
        undated = re.sub(_DATED, "", re.sub(_DATED, "", name))
        # A year or a month alone is a folder; as a file's name, it is a ticker such as 2020.
        ticker = part is parts[-1] and re.fullmatch(r"\d{4}", name)
        if ticker or not re.fullmatch(_NAMELESS, undated, re.IGNORECASE):
            return undated
    return parts[-1]


@contextmanager
def tables(file: SourceFile, source: Source, notes: Notes) -> Iterator[Iterator[Found]]:
    """Members of an archive or workbook that are no tables are passed over, unless all are."""

    def readable(inside: list[Member]) -> Iterator[Found]:
        skipped, some = [], False
        for member in inside:
            try:
                with _within(member.name):
                    if (table := member.table()) is not None:
                        yield Found(member.name, table, layout_of(table, source), "")
                        some = True
            except NoTableError as error:
                skipped.append((member.name, error))
        if skipped and not some:
            raise skipped[0][1]
        texts = (Note(f"{name} holds no bars; passed over.", file.name) for name, _ in skipped)
        notes.add("members without bars", texts, len(skipped))

    with reading(file.name), members(file, source) as inside:
        found = readable(inside)
        first = list(islice(found, 2))
        alone = len(first) < 2 and source.asset_pattern is None
        yield (
            replace(
                f,
                asset=asset_in(
                    file.path if alone else f"{file.path}/{f.member}".rstrip("/"), source
                ),
            )
            for f in chain(first, found)
        )


@contextmanager
def _within(member: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if member:
            error.args = (f"{member}: {error}",)
        raise


def sample_batch(found: Found) -> Batch:
    """The table's sample, as text."""
    columns = {i: pa.array(found.table.sample[i]) for i in found.layout.wanted}
    return Batch(columns, np.arange(len(found.table.sample[0])), (), 0)


def glance(file: SourceFile, source: Source) -> None:
    """Raise the errors that the first lines of a file show."""
    with tables(file, source, Notes()) as found:
        for first in islice(found, 1):
            stamps_of(sample_batch(first), first.layout)
