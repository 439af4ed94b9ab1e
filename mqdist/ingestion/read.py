"""The tables of a file or frame, each with a reader of its rows."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from itertools import chain, islice, starmap
from typing import Any

import numpy as np
import pyarrow as pa

from mqdist.ingestion.detect.agreement import guesses_of, settle
from mqdist.ingestion.detect.layout import FoundTable, Settled, TableLayout, layout_of
from mqdist.ingestion.detect.paths import NamedContract, asset_in, contract_in, date_in
from mqdist.ingestion.detect.spelling import AmbiguousDatesError, sample_days
from mqdist.ingestion.formats.containers import Member, members
from mqdist.ingestion.formats.files import SourceFile, find_files, reading
from mqdist.ingestion.formats.frames import frame_table
from mqdist.ingestion.formats.stamp_parts import with_joined_parts
from mqdist.ingestion.formats.table import Batch, NoTableError, Table
from mqdist.ingestion.notes import Note, Notes
from mqdist.ingestion.parse.clock import stamps_of
from mqdist.ingestion.parse.table_reader import TableReader
from mqdist.schema.errors import InputError
from mqdist.schema.session import Session
from mqdist.schema.source import Source, matches

# A source's layout is settled on so many of its tables, or on fewer if they are large.
_EXAMINED_TABLES, _EXAMINED_BYTES = 12, 1 << 26


@contextmanager
def table_readers(
    file: SourceFile, source: Source, session: Session, notes: Notes
) -> Iterator[Iterator[TableReader]]:
    def reader(found: FoundTable) -> TableReader:
        place = f"{file.name} ({found.member})" if found.member else file.name
        return TableReader(found, source, session, place)

    with tables(file, source, notes) as found:
        yield map(reader, found)


def frame_reader(frame: Any, source: Source, session: Session) -> TableReader:
    source = source.within(session)
    if (table := frame_table(frame, source.wide)) is None:
        raise InputError("it has no rows.")
    found = FoundTable("", *_laid_out(table, source, "", ""), "asset")
    return TableReader(found, source, session, "data")


@contextmanager
def tables(file: SourceFile, source: Source, notes: Notes) -> Iterator[Iterator[FoundTable]]:
    """Members of an archive or workbook that are no tables are passed over, unless all are."""

    def readable(inside: list[Member]) -> Iterator[tuple[str, Table, TableLayout]]:
        skipped, some = [], False
        for member in inside:
            try:
                with _within(member.name):
                    if (table := member.table()) is not None:
                        yield member.name, *_laid_out(table, source, file.path, member.name)
                        some = True
            except NoTableError as error:
                skipped.append((member.name, error))
        if skipped and not some:
            if any(matches(asset_in(file.path, source, list), name) for name in source.exclude):
                return
            raise skipped[0][1]
        texts = (Note(f"{name} holds no bars; passed over.", file.name) for name, _ in skipped)
        notes.add("members without bars", texts, len(skipped))

    def named(member: str, table: Table, layout: TableLayout) -> FoundTable:
        first_days = cache(lambda: sample_days(table, layout.stamp, layout.spelling))
        inner = f"{file.path}/{member}" if member else file.path
        path = inner if several or source.asset_pattern else file.path
        asset = asset_in(path, source, first_days)
        if layout.symbols.rivals or len(layout.prices) > 1:
            return FoundTable(member, table, layout, asset)
        symbols = [table.sample[i][0] for i in layout.symbols.symbol]
        contract = contract_in(
            inner, source.asset or "".join(symbols) or asset, several, first_days
        )
        folder, _, name = member.rpartition("/")
        if contract is None and namesakes[name] > 1:
            contract = NamedContract(folder, False)
        return FoundTable(member, table, layout, asset, contract)

    with reading(file.name), members(file, source) as inside:
        namesakes = Counter(member.name.rpartition("/")[2] for member in inside)
        found = readable(inside)
        first = list(islice(found, 2))
        several = len(first) > 1
        yield starmap(named, chain(first, found))


def _laid_out(table: Table, source: Source, path: str, member: str) -> tuple[Table, TableLayout]:
    table = with_joined_parts(table, source)
    try:
        return table, layout_of(table, source, date_in(member) or date_in(path))
    except InputError as error:
        # Vendors describe a download in JSON files beside it, which have dates and numbers too.
        if (
            member
            and table.facts.get("format") == "JSON"
            and not isinstance(error, AmbiguousDatesError)
        ):
            raise NoTableError(str(error)) from None
        raise


def settled(source: Source, first: SourceFile, files: Sequence[SourceFile]) -> Source:
    """The source, with one reading for all its `files` if the `first` to be read needs a guess."""
    own = list(islice(_legible(first, source), _EXAMINED_TABLES))
    if own and not guesses_of(*own[0], source):
        return source
    affordable = _EXAMINED_BYTES * len(files) // sum(file.size + 1 for file in files)
    step = math.ceil(len(files) / min(_EXAMINED_TABLES, max(2, affordable)))
    others = (islice(_legible(f, source), _EXAMINED_TABLES) for f in files[::step] if f != first)
    return settle(source, chain(own, *others))


def with_date_order(error: AmbiguousDatesError) -> Source:
    """The source, with the order that its other files settle. Raises the error if none does."""
    for file in find_files(error.source):
        for _, layout in _legible(file, error.source):
            if order := layout.spelling.date_order:
                return error.source.model_copy(update={"date_order": order})
    raise error


def _legible(file: SourceFile, source: Source) -> Iterator[tuple[Table, TableLayout]]:
    """The tables that can be read on their own. What is wrong with others is said later."""
    with suppress(InputError), reading(file.name), members(file, source) as inside:
        for member in inside:
            with suppress(InputError):
                if table := member.table():
                    yield _laid_out(table, source, file.path, member.name)


@contextmanager
def _within(member: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if member:
            error.args = (f"{member}: {error}",)
        raise


def sample_batch(found: FoundTable) -> Batch:
    """The table's sample, as text."""
    columns = {i: pa.array(found.table.sample[i]) for i in found.wanted}
    return Batch(columns, np.arange(len(found.table.sample[0])), (), 0)


def glance(file: SourceFile, source: Source) -> None:
    """Raise the errors that the first lines of a file show, unless its siblings explain them."""
    try:
        with tables(file, source, Notes()) as found:
            for first in islice(found, 1):
                stamps_of(sample_batch(first), first.layout)
    except AmbiguousDatesError as error:
        glance(file, with_date_order(error))
    except InputError:
        if (
            isinstance(source, Settled)
            or (sure := settled(source, file, find_files(source))) is source
        ):
            raise
        glance(file, sure)
