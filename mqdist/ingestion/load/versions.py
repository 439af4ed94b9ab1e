"""Entering each file's new version in the ledger, after what remains of its earlier ones."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from mqdist.execution.submit import run_calls
from mqdist.ingestion.load.daily import rescaled_remains
from mqdist.ingestion.load.history import Remains, remains
from mqdist.ingestion.load.moves import former_keys
from mqdist.ingestion.load.report import listed
from mqdist.ingestion.load.survey import Match, Survey, session_refusal
from mqdist.ingestion.load.update import Update
from mqdist.ingestion.notes import Note
from mqdist.schema.progress import Progress
from mqdist.schema.rows import NO_BAR, NO_LINE_END
from mqdist.schema.source import Source
from mqdist.store.bars.ledger import Bookmark, Piece, Record, assets_of

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Version:
    """A file as it was just read."""

    pieces: tuple[Piece, ...]
    bookmark: Bookmark | None
    resumed: bool  # whether the pieces hold only the rows after the earlier bookmark
    extends: bool  # whether the file begins with all the bytes of the version before
    ending: int  # the flaws of its last line

    def is_unfinished(self, before: Record) -> bool:
        """Whether it is empty, stops within a row, or ends worse than its writer's habit."""
        unusual = self.ending & ~(before.ending or 0)
        return bool(unusual) or self.ending == NO_LINE_END | NO_BAR or not self.pieces


def enter(
    update: Update,
    surveyed: Survey,
    versions: Mapping[str, Version],
    client: Client | None,
    progress: Progress,
) -> list[Piece]:
    """Update the ledger, and return the pieces whose assets and days must be built again."""
    news, pieces = surveyed.news, {key: version.pieces for key, version in versions.items()}
    if update.old is not None and update.old.session != update.session:
        for key, match in news.items():
            before = surveyed.ledger.get(key)
            if before and before.version != match.file.version and _loses(before, pieces[key]):
                raise session_refusal(update.store, update.old, match.file.name)
    moved = former_keys(update.store, surveyed, pieces)
    for key, former in moved.items():
        update.ledger[key] = update.ledger.pop(former)
    earlier = dict(update.ledger)
    _rename_kept_rows(update, surveyed)

    records, overwrites = {}, {}
    for key, match in news.items():
        version = versions[key]
        record = Record(match.signature, match.rank, (), 0, match.origin, version.bookmark)
        before = update.ledger.get(key, record)
        habit = version.ending & (version.ending if before.ending is None else before.ending)
        record = record._replace(ending=(before.ending or 0) if version.resumed else habit)
        edited, unfinished = before.settings != match.settings, version.is_unfinished(before)
        same_rows = version.extends or (
            # Under --full, a download may turn out to have moved on with its size and time kept.
            before.version == match.file.version
            and (edited or _first_day(before.current) in (None, _first_day(pieces[key])))
        )
        if match.source.absent_rows == "remove" and not unfinished:
            before = before.holding((), before.current if version.resumed else ())
        if version.resumed:
            records[key] = record.holding(before.earlier, before.current + pieces[key])
        elif not pieces[key] and not (edited and same_rows):
            records[key] = record.holding(before.pieces, ())._replace(ending=before.ending)
        elif not before.pieces or (same_rows and (edited or not before.history)):
            records[key] = record.holding(before.earlier, pieces[key])
        else:
            records[key] = record
            before = before.holding(before.earlier, ()) if same_rows else before
            misread = _misread(update, before, match) if edited and not unfinished else []
            compare = rescaled_remains if update.session.daily else remains
            overwrites[key] = partial(compare, update.pieces, before, pieces[key], misread)
    results = run_calls(client, list(overwrites.values()), "Comparing versions", progress)
    for key, left in zip(overwrites, results, strict=True):
        records[key] = records[key].holding(left.pieces, pieces[key])
        _note(update, news[key], left, versions[key].is_unfinished(update.ledger[key]))
    update.ledger |= records

    touched: list[Piece] = []
    for key, record in update.ledger.items():
        if (before := earlier.get(key, record._replace(pieces=()))) is not record:
            was, now = set(before.pieces), set(record.pieces)
            reordered = (before.rank, before.origin.name) != (record.rank, record.origin.name)
            touched += was | now if reordered else was ^ now
            _explain(update, before, record, was - now, now - was)
    return touched


def _misread(update: Update, before: Record, match: Match) -> list[int]:
    """All assets, unless the keys that changed only choose or rename symbols."""
    read_alike = before.origin.reading == match.origin.reading
    return [n for name, n in update.assets.items() if not (read_alike and match.source.takes(name))]


def _first_day(pieces: Iterable[Piece]) -> int | None:
    return min((piece.dates[0] for piece in pieces), default=None)


def _loses(before: Record, pieces: Sequence[Piece]) -> bool:
    """Whether a version read for another session lacks assets or days of the one before."""
    assets, dates = assets_of(pieces), {day for piece in pieces for day in piece.dates}
    return any(p.assets & ~assets or not dates.issuperset(p.dates) for p in before.pieces)


def _rename_kept_rows(update: Update, surveyed: Survey) -> None:
    """A new `rename` also reaches the rows that only the store still has."""
    edited: dict[tuple[int, str], Source] = {}
    for key, match in surveyed.news.items():
        if (before := update.ledger.get(key)) and before.settings != match.settings:
            edited[before.rank, before.settings] = match.source
    # A source whose earlier files are all gone is known by its other keys.
    alike = {(m.rank, m.origin.reading): m.source for m in surveyed.news.values()}
    for key, record in update.ledger.items():
        source = edited.get((record.rank, record.settings))
        if source is None and key not in surveyed.found:
            source = alike.get((record.rank, record.origin.reading))
        if source is None or not source.rename:
            continue
        names = {old: new for old, new in source.rename.items() if old in update.assets}
        update.add_assets(names.values())
        codes = {update.assets[a]: update.assets[b] for a, b in names.items() if a != b}
        stored = update.pieces
        earlier, current = (
            [new for piece in pieces for new in stored.renamed(piece, codes)]
            for pieces in (record.earlier, record.current)
        )
        update.ledger[key] = record.holding(earlier, current)


def _note(update: Update, match: Match, left: Remains, unfinished: bool) -> None:
    if left.lacking:
        advice = (
            "Its last line looks cut short, so fetch it again."
            if unfinished
            else 'If such rows are meant to go, add absent_rows = "remove" to [[source]], or use '
            "`mqdist remove` with --asset, --start and --until."
        )
        text = (
            f"its new version lacks {left.lacking.total():,} earlier rows of "
            f"{listed(sorted(left.lacking))}, which stay in the store. {advice}"
        )
        update.notes.add("incomplete files", [Note(text, match.file.name)])


def _explain(
    update: Update, before: Record, record: Record, gone: set[Piece], added: set[Piece]
) -> None:
    """Say in advance why bars would go, if the rebuilding removes any."""
    name, edited = record.origin.path or record.origin.name, before.settings != record.settings
    if edited or before.version == record.version:
        why = f"{name} now reads otherwise" + ", since [[source]] changed" * edited
    else:
        why = f"the new version of {name} no longer has them"
    update.removals.expect(gone, why)
    update.removals.expect(added, f"rows of {name} make them implausible", last=True)
    alike = before.origin.reading == record.origin.reading
    if edited and assets_of(record.earlier) & ~(assets_of(record.current) if alike else 0):
        text = (
            "the bars of its earlier versions stay, though [[source]] changed. If they were "
            "misread or are not wanted, take them out with `mqdist remove`."
        )
        update.notes.add("files with earlier versions", [Note(text, name)])
