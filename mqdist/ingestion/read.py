"""The tables of a file, each with its layout and the name that its bars fall back on."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain, islice, starmap

import numpy as np
import pyarrow as pa

from mqdist.ingestion.detect.layout import TableLayout, layout_of
from mqdist.ingestion.detect.paths import asset_in, date_in
from mqdist.ingestion.detect.time_columns import AmbiguousDatesError, sample_times
from mqdist.ingestion.formats.containers import Member, members
from mqdist.ingestion.formats.files import SourceFile, find_files, reading
from mqdist.ingestion.formats.table import Batch, NoTableError, Table
from mqdist.ingestion.notes import Note, Notes
from mqdist.ingestion.parse.convert import stamps_of
from mqdist.schema.errors import InputError
from mqdist.schema.rows import DAY
from mqdist.schema.source import Source


@dataclass(frozen=True)
class Found:
    member: str
    table: Table
    layout: TableLayout
    asset: str


@contextmanager
def tables(file: SourceFile, source: Source, notes: Notes) -> Iterator[Iterator[Found]]:
    """Members of an archive or workbook that are no tables are passed over, unless all are."""

    def readable(inside: list[Member]) -> Iterator[tuple[str, Table, TableLayout]]:
        skipped, some = [], False
        for member in inside:
            try:
                with _within(member.name):
                    if (table := member.table()) is not None:
                        date = date_in(member.name) or date_in(file.path)
                        yield member.name, table, layout_of(table, source, date)
                        some = True
            except NoTableError as error:
                skipped.append((member.name, error))
        if skipped and not some:
            raise skipped[0][1]
        texts = (Note(f"{name} holds no bars; passed over.", file.name) for name, _ in skipped)
        notes.add("members without bars", texts, len(skipped))

    def named(member: str, table: Table, layout: TableLayout) -> Found:
        path = file.path if alone else f"{file.path}/{member}"
        return Found(member, table, layout, asset_in(path, source, lambda: _years(table, layout)))

    with reading(file.name), members(file, source) as inside:
        found = readable(inside)
        first = list(islice(found, 2))
        alone = len(first) < 2 and source.asset_pattern is None
        yield starmap(named, chain(first, found))


def _years(table: Table, layout: TableLayout) -> set[int]:
    """The year of the first rows, and the next if that begins within a day."""
    times = sample_times(table, layout.stamp, layout.spelling)
    years = np.r_[times, times + DAY].astype("datetime64[ns]").astype("datetime64[Y]")
    return set((years.astype(int) + 1970).tolist())


def with_date_order(error: AmbiguousDatesError) -> Source:
    """The source, with the order that its other files settle. Raises the error if none does."""
    for file in find_files(error.source):
        with reading(file.name), members(file, error.source) as inside:
            for member in inside:
                with suppress(InputError):
                    table = member.table()
                    if table and (order := layout_of(table, error.source).spelling.date_order):
                        return error.source.model_copy(update={"date_order": order})
    raise error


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
    try:
        with tables(file, source, Notes()) as found:
            for first in islice(found, 1):
                stamps_of(sample_batch(first), first.layout)
    except AmbiguousDatesError as error:
        glance(file, with_date_order(error))
