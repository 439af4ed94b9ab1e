"""Read new and changed files into pieces, rebuild the tiles that they touch, commit."""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from mqdist.execution.submit import run_calls
from mqdist.ingestion.calendars import require_calendar
from mqdist.ingestion.formats.files import SourceFile, find_files
from mqdist.ingestion.load.grid import same_session
from mqdist.ingestion.load.history import left_behind
from mqdist.ingestion.load.report import IngestReport
from mqdist.ingestion.load.tiles import rebuild
from mqdist.ingestion.load.update import Accept, Update, updating
from mqdist.ingestion.notes import Note, Notes
from mqdist.schema.errors import InputError, StoreError
from mqdist.schema.progress import Progress, silent
from mqdist.schema.session import BLOCK_DAYS, GROUP_ASSETS, Session
from mqdist.schema.source import Source
from mqdist.store.bars import BarStore
from mqdist.store.bars.ledger import Ledger, Piece, Record, bits, load_ledger, mask_of
from mqdist.store.bars.manifest import Manifest
from mqdist.store.digest import digest
from mqdist.store.location import Location

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client

    from mqdist.ingestion.load.files import Read

# Tables from Python overrule files, and each other in the order of writing.
_TABLE, _TABLE_RANK = "data #", 1_000_000


@dataclass(frozen=True)
class _Found:
    file: SourceFile
    source: Source
    rank: int
    signature: str


def has_news(store: Location, session: Session, sources: Sequence[Source]) -> bool:
    """Whether `ingest` has files to read. Raises the input errors that a glance can find."""
    news = _survey(store, session, sources, full=False)[2]
    if news:
        from mqdist.ingestion.read import glance

        if session.calendar is not None:
            require_calendar(session.calendar)
        for found in {found.rank: found for found in reversed(news.values())}.values():
            glance(found.file, found.source)
    return bool(news)


def ingest(
    store: Location,
    session: Session,
    sources: Sequence[Source],
    *,
    client: Client | None,
    full: bool = False,
    progress: Progress = silent,
    accept: Accept = None,
) -> IngestReport:
    """Bring the store up to date with the sources. The caller holds the store's lock.

    `accept` sees the bars just before they are committed, and may raise to prevent that.
    """
    old, ledger, news = _survey(store, session, sources, full)
    if old is not None and not news:
        return IngestReport.of(BarStore(store, old), False, 0, Notes())
    with updating(store, session, old, ledger) as update:
        reads = _read(update, news, client, progress)
        update.add_assets(a for read in chain(*reads.values()) for a in read.begins)
        records = {key: _record(update, key, found, reads[key]) for key, found in news.items()}
        _apply(update, records, client, full, progress)
        return update.commit(len(news), accept)


def ingest_table(
    store: Location, session: Session, frame: pd.DataFrame, source: Source, accept: Accept
) -> IngestReport:
    """Add a table's rows, as if they were a file that has since vanished."""
    from mqdist.ingestion.load.files import read_frame

    with updating(store, session, *same_session(store, session)) as update:
        read = read_frame(store, session, frame, source)
        update.add_assets(read.begins)
        pieces = _pieces(update, [read])
        rank = max([_TABLE_RANK, *(record.rank for record in update.ledger.values())]) + 1
        records = {f"{_TABLE}{digest(pieces)[:12]}": Record("", rank, pieces)}
        _apply(update, records, None, False, silent)
        return update.commit(0, accept)


def _survey(
    store: Location, session: Session, sources: Sequence[Source], full: bool
) -> tuple[Manifest | None, Ledger, dict[str, _Found]]:
    """The store's state, and the files that it has not read as they are now."""
    found = _find(store, sources)
    if (old := Manifest.load(store)) is None:
        if not found:
            raise InputError(f"There are no bars at {store}. Add a [[source]] to the catalog.")
        return None, {}, found
    try:
        ledger = load_ledger(store, old.ledger)
    except StoreError:
        if not full:
            raise
        ledger = {}
    if old.session != session:
        lost = [key for key, r in ledger.items() if r.history or (r.pieces and key not in found)]
        if lost or any(tile.gridded for tile in old.tiles.values()):
            raise InputError(
                f"[session] differs from the one that {store} was built with ({old.session}), "
                f"and the bars from {lost[0] if lost else 'write_bars'} cannot be read again. "
                "Restore the session or the files, or use a new store."
            )
    elif not full:
        found = {
            key: f for key, f in found.items() if ledger.get(key, ())[:2] != (f.signature, f.rank)
        }
    return old, ledger, found


def _find(store: Location, sources: Sequence[Source]) -> dict[str, _Found]:
    found, seen = {}, Counter[str]()
    folders: dict[str, str] = {}
    for rank, source in enumerate(sources):
        settings = digest(source.model_dump_json(exclude={"files"}, exclude_defaults=True))[:12]
        for file in find_files(source):
            key = file.name
            if store.is_local and file.is_local:
                if file.path.startswith(store.url + os.sep + "bars" + os.sep):
                    continue
                # Relative, so that a project's folder can move without being read again.
                folder, name = os.path.split(file.path)
                if folder not in folders:
                    folders[folder] = os.path.relpath(folder, os.path.dirname(store.url))
                key = os.path.normpath(os.path.join(folders[folder], name))
            seen[key] += 1
            key += f" #{seen[key]}" * (seen[key] > 1)
            found[key] = _Found(file, source, rank, f"{file.version} {settings}")
    return found


def _shown(store: Location, key: str) -> str:
    """A file's name for messages, from its key in the ledger."""
    if not store.is_local or "://" in key or key.startswith(_TABLE):
        return key
    return os.path.normpath(os.path.join(os.path.dirname(store.url), key))


def _read(
    update: Update, news: dict[str, _Found], client: Client | None, progress: Progress
) -> dict[str, list[Read]]:
    # The readers bring pyarrow, which a run with nothing new need not wait for.
    from mqdist.ingestion.detect.time_columns import AmbiguousDatesError
    from mqdist.ingestion.load.files import bundled, read_parts, split
    from mqdist.ingestion.read import with_date_order

    parts = {key: split(found.file, found.source) for key, found in news.items()}
    bundles = bundled(chain(*parts.values()))
    calls = [partial(read_parts, update.store, update.session, bundle) for bundle in bundles]
    try:
        results = chain(*run_calls(client, calls, "Reading files", progress))
    except AmbiguousDatesError as error:
        unsure, sure = error.source.model_dump(), with_date_order(error)
        settled = {
            k: replace(f, source=sure) for k, f in news.items() if f.source.model_dump() == unsure
        }
        return _read(update, news | settled, client, progress)
    return {key: [next(results) for _ in of_file] for key, of_file in parts.items()}


def _record(update: Update, key: str, found: _Found, reads: Sequence[Read]) -> Record:
    """The file as just read, after what remains of its earlier versions."""
    before = update.ledger.get(key, Record("", found.rank, ()))
    if not (pieces := _pieces(update, reads)):
        # A file that a failed download has emptied keeps its bars, like one that is gone.
        return before._replace(signature=found.signature, rank=found.rank)
    version, _, settings = before.signature.rpartition(" ")
    if version == found.file.version:
        history = before.pieces[: before.history]
    else:
        latest_first = sorted(chain(*(read.begins.items() for read in reads)), reverse=True)
        history = tuple(left_behind(update.store, tuple(update.assets), before, dict(latest_first)))
    if history and not found.signature.endswith(settings):
        text = (
            "the bars of its earlier versions stay as they were read, before [[source]] changed. "
            "If they were misread, use a new store."
        )
        update.notes.add("files with earlier versions", [Note(text, found.file.name)])
    return Record(found.signature, found.rank, history + pieces, len(history))


def _pieces(update: Update, reads: Iterable[Read]) -> tuple[Piece, ...]:
    """The pieces of one file's parts, with their notes and lines counted from its start."""
    pieces, lines = [], 0
    for read in reads:
        update.notes.absorb(read.notes, lines)
        for name, block, assets, days in read.pieces:
            mask = mask_of(update.assets[asset] for asset in assets)
            pieces.append(Piece(name, block, mask, days, lines))
        lines += read.lines
    return tuple(pieces)


def _by_group(assets: int) -> Iterator[tuple[int, int]]:
    """Split a mask of assets into the groups that it touches, and their rows."""
    while assets:
        group = (assets.bit_length() - 1) // GROUP_ASSETS
        yield group, assets >> group * GROUP_ASSETS
        assets &= (1 << group * GROUP_ASSETS) - 1


def _apply(
    update: Update, records: Ledger, client: Client | None, full: bool, progress: Progress
) -> None:
    """Enter the records, and rebuild the assets and days on which they differ from before."""
    touched: set[Piece] = set()
    for key, record in records.items():
        before = update.ledger.get(key, Record("", record.rank, ()))
        was, now = set(before.pieces), set(record.pieces)
        touched |= was | now if full or before.rank != record.rank else was ^ now
    update.ledger |= records
    if full:
        touched.update(piece for record in update.ledger.values() for piece in record.pieces)

    rows: dict[tuple[int, int], int] = defaultdict(int)
    days: dict[tuple[int, int], int] = defaultdict(int)
    for piece in touched:
        for group, mask in _by_group(piece.assets):
            rows[group, piece.block] |= mask
            days[group, piece.block] |= piece.days
    blocks = {block for _, block in rows}
    update.add_hours(blocks, afresh=full)

    inputs = defaultdict(list)
    for key, record in sorted(update.ledger.items(), key=lambda item: (item[1].rank, item[0])):
        for piece in record.pieces:
            for group, mask in _by_group(piece.assets) if piece.block in blocks else ():
                tile = (group, piece.block)
                if rows.get(tile, 0) & mask and days[tile] & piece.days:
                    inputs[tile].append((_shown(update.store, key), piece))

    calls = []
    for tile in sorted(rows):
        dates = np.array(bits(days[tile]), np.int32) + tile[1] * BLOCK_DAYS
        calls.append(partial(rebuild, update.job(*tile), bits(rows[tile]), dates, inputs[tile]))
    built = run_calls(client, calls, "Storing bars", progress)
    for tile, result in zip(sorted(rows), built, strict=True):
        update.take(*tile, bits(rows[tile]), result)
