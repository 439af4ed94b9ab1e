"""Which files the sources match, which record belongs to each, and which are news."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import count, takewhile
from operator import eq

from mqdist.ingestion.formats.files import SourceFile, find_files
from mqdist.schema.errors import InputError
from mqdist.schema.session import Session
from mqdist.schema.source import Source
from mqdist.store.bars.ledger import Ledger, Origin, Record, load_ledger
from mqdist.store.bars.manifest import BARS, Manifest
from mqdist.store.digest import digest
from mqdist.store.location import Location
from mqdist.store.paths import absolute, is_another, relative

_CHOICE = {"symbols", "exclude", "rename", "absent_rows"}


@dataclass(frozen=True)
class Match:
    """A file that a source matches."""

    file: SourceFile
    source: Source
    rank: int
    settings: str
    origin: Origin
    key: str  # in the ledger, unless that is taken

    @property
    def signature(self) -> str:
        return f"{self.file.version} {self.settings}"


@dataclass(frozen=True)
class Survey:
    old: Manifest | None
    ledger: Ledger  # with each file that was found under its present key
    found: dict[str, Match]
    news: dict[str, Match]


def unread_bytes(surveyed: Survey, session: Session, full: bool = False) -> int | None:
    """About how much `ingest` would read, or None. Raises the errors that first lines show."""
    if news := surveyed.news:
        from mqdist.ingestion.calendars import require_calendar
        from mqdist.ingestion.read import glance

        if session.calendar is not None:
            require_calendar(session.calendar)
        for match in {match.rank: match for match in reversed(news.values())}.values():
            glance(match.file, match.source)

    def unread(key: str) -> int:
        size, record = news[key].file.size, surveyed.ledger.get(key)
        mark = record.bookmark if record and not full else None
        return size - mark.size if mark and mark.size < size else size

    return sum(map(unread, news)) if news else None


def survey(
    store: Location, session: Session, sources: Sequence[Source], catalog: str, full: bool
) -> Survey:
    catalog = relative(store, catalog)
    matches = list(_matches(store, session, sources, catalog))
    if (old := Manifest.load(store)) is None and not matches:
        raise InputError(f"There are no bars at {store}. Add a [[source]] to the catalog.")
    stored = load_ledger(store, old.ledger if old else None)
    foreign = cache(partial(is_another, store, mine=catalog))
    ledger, found = _keyed(_followed(store, stored, matches, foreign), matches, foreign)

    def is_read(key: str, match: Match) -> bool:
        if (record := ledger.get(key)) is None or record.signature != match.signature:
            return False
        # A catalog that lists a shared source in another place leaves its precedence alone.
        return foreign(record.origin.catalog) or (
            record.rank == match.rank and record.origin.name == match.origin.name
        )

    afresh = full or (old is not None and old.session != session)
    news = {key: match for key, match in found.items() if afresh or not is_read(key, match)}
    for key in found.keys() - news.keys():
        if (origin := ledger[key].origin) != found[key].origin and not foreign(origin.catalog):
            ledger[key] = ledger[key]._replace(origin=found[key].origin)
    if old is not None and old.session != session:
        for key, record in ledger.items():
            if record.history or (record.pieces and key not in found):
                raise session_refusal(store, old, shown(store, key, record))
        if any(tile.gridded for tile in old.tiles.values()):
            raise session_refusal(store, old, "write_bars")
    return Survey(old, ledger, found, news)


def session_refusal(store: Location, old: Manifest, origin: str) -> InputError:
    return InputError(
        f"[session] differs from the one that {store} was built with ({old.session}), and the "
        f"bars from {origin} cannot be read again. Restore the session or the files, or use a "
        "new store."
    )


def shown(store: Location, key: str, record: Record) -> str:
    """What messages call a record."""
    return record.origin.path or (absolute(store, key) if record.signature else key)


def parts_of(path: str) -> list[str]:
    return path.replace("\\", "/").split("/")


def shared_start(one: Sequence[str], other: Sequence[str]) -> int:
    return sum(takewhile(bool, map(eq, one, other)))


def unnumbered(key: str) -> str:
    """A file that several sources read has the keys NAME, NAME #2 and so on."""
    return re.sub(r" #\d+$", "", key) if "#" in key else key


def _matches(
    store: Location, session: Session, sources: Sequence[Source], catalog: str
) -> Iterator[Match]:
    folder_key = cache(partial(relative, store))
    for rank, source in enumerate(sources):
        settings, reading = (
            digest(source.model_dump_json(exclude=left_out, exclude_defaults=True))[:12]
            for left_out in ({"files"}, {"files", *_CHOICE})
        )
        pattern = parts_of(str(Location.of(source.files)))
        for file in find_files(source := source.within(session)):
            key = path = file.name
            if store.is_local and file.is_local:
                if file.path.startswith(store.url + os.sep + BARS + os.sep):
                    continue
                folder, _, name = file.path.rpartition(os.sep)
                key = (folder_key(folder + os.sep) + os.sep + name).removeprefix(f".{os.sep}")
            parts = parts_of(path)
            fixed = shared_start(pattern, parts[:-1])
            origin = Origin(path, "/".join(parts[fixed:]), catalog, reading)
            yield Match(file, source, rank, settings, origin, key)


def _followed(
    store: Location, stored: Ledger, matches: Sequence[Match], foreign: Callable[[str], bool]
) -> Ledger:
    """The records, with their paths in a source's new folder if its earlier folder is gone."""
    folders = {(m.rank, m.origin.reading): m.origin.folder for m in matches if m.origin.catalog}
    is_gone = cache(
        lambda folder: bool(folder) and "://" not in folder and not os.path.isdir(folder)
    )
    followed = dict(stored)
    for key, record in stored.items():
        origin = record.origin
        folder = folders.get((record.rank, origin.reading))
        if folder and origin.catalog and is_gone(origin.folder) and not foreign(origin.catalog):
            path = folder + origin.path.removeprefix(origin.folder)
            # Unless the store moved along, the file is read again: its path may name its asset.
            version = record.version if absolute(store, unnumbered(key)) == path else ""
            signature = f"{version} {record.settings}"
            followed[key] = record._replace(signature=signature, origin=origin._replace(path=path))
    return followed


def _keyed(
    stored: Ledger, matches: Sequence[Match], foreign: Callable[[str], bool]
) -> tuple[Ledger, dict[str, Match]]:
    """The records and the matches, under keys that pair them."""
    pairs = _paired(stored, matches, foreign)
    taken, depths = set(pairs.values()), {m.rank: m.origin.name.count("/") + 1 for m in matches}
    ledger = {
        key: _named(record, "/".join(parts_of(key)[-depths.get(record.rank, 1) :]))
        for key, record in stored.items()
        if key not in taken
    }
    found: dict[str, Match] = {}
    for position, match in enumerate(matches):
        keys = (match.key + f" #{n}" * (n > 1) for n in count(1))
        key = next(key for key in keys if key not in ledger and key not in found)
        found[key] = match
        if position in pairs:
            ledger[key] = _named(stored[pairs[position]], match.origin.name)
    return ledger, found


def _named(record: Record, name: str) -> Record:
    """Format 1 ordered files by their keys, which a move changes."""
    if record.origin.name or not record.signature:
        return record
    return record._replace(origin=record.origin._replace(name=name))


def _paired(
    stored: Ledger, matches: Sequence[Match], foreign: Callable[[str], bool]
) -> dict[int, str]:
    """The key of the record that each match continues, by the match's position.

    The absolute path survives a move of the store, and the key a move of the whole project.
    """
    by_path, by_key = defaultdict(list), defaultdict(list)
    for key, record in stored.items():
        if record.signature:
            by_path[record.origin.path].append(key)
            by_key[unnumbered(key)].append(key)

    def same_keys(record: Record, match: Match) -> bool:
        return record.settings == match.settings

    def edited_keys(record: Record, match: Match) -> bool:
        # Catalogs that choose different symbols from one file each have their own record.
        return record.origin.reading != match.origin.reading or not foreign(record.origin.catalog)

    pairs: dict[int, str] = {}
    taken = set()
    for fits in (same_keys, edited_keys):
        for by_absolute_path in (True, False):
            for position, match in enumerate(matches):
                if position in pairs:
                    continue
                keys = (
                    by_path[match.origin.path]
                    if by_absolute_path
                    else by_key[unnumbered(match.key)]
                )
                if free := [key for key in keys if key not in taken and fits(stored[key], match)]:
                    pairs[position] = min(free, key=lambda key: stored[key].rank != match.rank)
                    taken.add(pairs[position])
    return pairs
