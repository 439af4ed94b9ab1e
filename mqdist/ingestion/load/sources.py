"""Read new and changed files into pieces, rebuild the tiles that they touch, commit."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any

from mqdist.execution.submit import run_calls
from mqdist.ingestion.asset_names import unmatched
from mqdist.ingestion.detect.spelling import AmbiguousDatesError
from mqdist.ingestion.load.files import Read, read_frame, split
from mqdist.ingestion.load.grid import same_session
from mqdist.ingestion.load.growth import grown
from mqdist.ingestion.load.rebuild import rebuild_tiles
from mqdist.ingestion.load.report import IngestReport
from mqdist.ingestion.load.stacks import bundled, read_bundle
from mqdist.ingestion.load.survey import Match, Survey, survey
from mqdist.ingestion.load.update import Accept, Update, updating
from mqdist.ingestion.load.versions import Version, enter
from mqdist.ingestion.notes import Note, Notes
from mqdist.ingestion.read import settled, with_date_order
from mqdist.schema.errors import InputError
from mqdist.schema.progress import Progress, silent
from mqdist.schema.session import Session
from mqdist.schema.source import Source
from mqdist.store.bars import BarStore
from mqdist.store.bars.ledger import Bookmark, Ledger, Piece, Record, mask_of, top_rank
from mqdist.store.digest import digest
from mqdist.store.location import Location

if TYPE_CHECKING:
    from distributed import Client


def ingest(
    store: Location,
    session: Session,
    sources: Sequence[Source],
    *,
    client: Client | None,
    catalog: str = "",
    full: bool = False,
    progress: Progress = silent,
    accept: Accept = None,
    surveyed: Survey | None = None,
) -> IngestReport:
    """Bring the store up to date with the sources. The caller holds the store's lock.

    `accept` sees the bars just before they are committed, and may raise to prevent that.
    """
    surveyed = surveyed or survey(store, session, sources, catalog, full)
    old, news = surveyed.old, surveyed.news
    if old is not None and not news:
        return IngestReport.of(BarStore(store, old), False, 0, Notes())
    with updating(store, session, old, surveyed.ledger) as update:
        news = _settled(news, surveyed.found.values())
        versions = _versions(update, news, {} if full else update.ledger, client, progress)
        touched = enter(update, surveyed, versions, client, progress)
        if full:
            touched += (piece for record in update.ledger.values() for piece in record.pieces)
        rebuild_tiles(update, touched, client, progress, full)
        _note_unmatched(update, sources)
        return update.commit(len(news), accept)


def ingest_table(
    store: Location, session: Session, frame: Any, source: Source, accept: Accept
) -> IngestReport:
    """Add a table's rows, as if they were a file that has since vanished."""
    with updating(store, session, *same_session(store, session)) as update:
        read = read_frame(store, session, frame, source)
        update.add_assets(read.assets)
        pieces = _pieces(update, [read])
        update.ledger[f"data #{digest(pieces)[:12]}"] = Record("", top_rank(update.ledger), pieces)
        rebuild_tiles(update, pieces)
        _note_unmatched(update, [source])
        return update.commit(0, accept)


def _note_unmatched(update: Update, sources: Sequence[Source]) -> None:
    texts = [text for source in sources for text in unmatched(source, update.assets)]
    update.notes.add("symbols that match nothing", map(Note, texts), len(texts))


def _settled(news: dict[str, Match], found: Collection[Match]) -> dict[str, Match]:
    """The news, with one reading for each source's files."""
    sources = {
        rank: settled(first.source, first.file, [m.file for m in found if m.rank == rank])
        for rank, first in {match.rank: match for match in reversed(news.values())}.items()
    }
    return {key: replace(match, source=sources[match.rank]) for key, match in news.items()}


def _versions(
    update: Update, news: dict[str, Match], known: Ledger, client: Client | None, progress: Progress
) -> dict[str, Version]:
    """Each file as it is now. One that only grew since it was `known` is read from its bookmark."""
    longer = {
        key: partial(grown, match.file, record.bookmark)
        for key, match in news.items()
        if (record := known.get(key))
        and record.bookmark
        and record.bookmark.size <= match.file.size
    }
    checked = run_calls(client, list(longer.values()), "Checking files", progress)
    digests = {key: now for key, now in zip(longer, checked, strict=True) if now is not None}
    resumed = {
        key: mark
        for key in digests
        if (mark := known[key].bookmark) and known[key].settings == news[key].settings
    }
    try:
        reads = _read(update, news, resumed, client, progress)
    except InputError:
        if not resumed:
            raise
        resumed = {}  # a few bad lines refuse a short ending, but not the whole file
        reads = _read(update, news, resumed, client, progress)

    update.add_assets(chain.from_iterable(read.assets for read in chain(*reads.values())))
    versions = {}
    for key, match in news.items():
        mark, parts = resumed.get(key), reads[key]
        before = mark.lines if mark else 0
        content = digests[key] if mark else parts[0].digest
        seconds = mark.bar_seconds if mark else parts[0].bar_seconds
        lines = before + sum(read.lines for read in parts)
        versions[key] = Version(
            _pieces(update, parts, before),
            Bookmark(match.file.size, content, lines, seconds) if content else None,
            resumed=mark is not None,
            extends=key in digests,
            ending=parts[-1].ending,
        )
    return versions


def _read(
    update: Update,
    news: dict[str, Match],
    resumed: Mapping[str, Bookmark],
    client: Client | None,
    progress: Progress,
) -> dict[str, list[Read]]:
    ended = {key for key in news if key in update.ledger and update.ledger[key].ends_lines}
    parts = {k: split(m.file, m.source, resumed.get(k), k in ended) for k, m in news.items()}
    bundles = list(bundled(chain(*parts.values())))
    calls = [partial(read_bundle, update.store, update.session, bundle) for bundle in bundles]
    try:
        reads = chain(*run_calls(client, calls, "Reading files", progress))
    except AmbiguousDatesError as error:
        unsure, sure = error.source.model_dump(), with_date_order(error)
        dated = {
            k: replace(m, source=sure) for k, m in news.items() if m.source.model_dump() == unsure
        }
        if not dated:
            raise
        return _read(update, news | dated, resumed, client, progress)
    results = dict(zip(map(id, chain(*bundles)), reads, strict=True))
    return {key: [results[id(part)] for part in of_file] for key, of_file in parts.items()}


def _pieces(update: Update, reads: Iterable[Read], lines: int = 0) -> tuple[Piece, ...]:
    """The pieces of one file's parts, with their notes and lines counted from its start."""
    pieces = []
    for read in reads:
        update.notes.absorb(read.notes, lines)
        for name, block, assets, days, contracts, share in read.pieces:
            mask = mask_of(update.assets[asset] for asset in assets)
            details = contracts, update.session.block_days, share
            pieces.append(Piece(name, block, mask, days, lines, *details))
        lines += read.lines
    return tuple(pieces)
