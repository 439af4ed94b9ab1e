"""Immutable runs, and the index that says which are complete and which is the latest."""

import heapq
import json
import logging
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from functools import cache, partial
from typing import Any, NamedTuple, Self

from mqdist.schema.errors import InputError, StoreBusyError, StoreError
from mqdist.schema.section import suggest
from mqdist.store.location import Location
from mqdist.store.paths import is_another
from mqdist.store.root import mark_store, require_store
from mqdist.store.thinning import GROUP, thin

log = logging.getLogger(__name__)

INDEX, FOLDER = "runs.json", "runs"
# Written last into a run's folder: it marks the run as complete, and can restore the index.
RECORD = "run.json"
_NAME = re.compile(r"\d{8}T\d{6}\.\d{3}Z")


class Owner(NamedTuple):
    """A catalog, as a store knows it."""

    catalog: str  # its path, from the store's parent
    settings: str
    family: str  # the digest that release 0.1.0 gave its settings
    former: str  # and the one that 0.2.0 gave them


@dataclass(frozen=True)
class Run:
    name: str
    as_of: str  # the last day of data, as YYYY-MM-DD
    layout: str
    method: str
    settings: str  # runs that share this digest share constants, moments and a history
    fingerprint: str
    backfill: bool
    # Format 1 recorded neither.
    catalog: str = ""
    family: str = ""
    # Format 2 did not record these.
    former: str = ""
    thinned: bool = field(default=False, compare=False)  # whether its lag x lag cubes are gone

    @property
    def owner(self) -> Owner:
        earlier = self.family or self.settings, self.former or self.settings
        return Owner(self.catalog, self.settings, *earlier)

    def continues(self, owner: Owner) -> bool:
        """Whether it has the owner's settings, or what its own release would have made of them."""
        then = owner.settings if self.former else owner.former if self.family else owner.family
        return self.settings in (owner.settings, then)


@dataclass(frozen=True)
class Runs:
    """The index as it was read, oldest run first."""

    store: Location
    all: tuple[Run, ...]
    owner: Owner | None = None  # set if these are one catalog's runs only

    @classmethod
    def open(cls, store: Location) -> Self:
        require_store(store)
        if (listed := _index(store)) is None:
            return cls(store, tuple(filter(None, _records(store).values())))
        there = set((store / FOLDER).names())
        runs = cls(store, listed)
        # Some web servers list nothing, so a folder that seems deleted is asked for its group.
        kept = [run for run in listed if run.name in there or (runs.folder(run) / GROUP).read()]
        if len(kept) == len(listed):
            return runs
        # A run that was published since the index was read may have displaced those that are gone.
        return cls(store, tuple(_merged(kept, _records(store, but={run.name for run in listed}))))

    def of(self, owner: Owner) -> Self:
        """The runs that a catalog published, and any with its settings that no other claims."""
        foreign = cache(partial(is_another, self.store, mine=owner.catalog))
        own = (
            run
            for run in self.all
            if (run.catalog and run.catalog == owner.catalog)
            or (run.continues(owner) and not foreign(run.catalog))
        )
        return replace(self, all=tuple(own), owner=owner)

    @property
    def latest(self) -> Run | None:
        """Back-filled runs count only if there are no others."""
        published = [run for run in self.all if not run.backfill] or self.all
        return published[-1] if published else None

    def named(self, name: str | None) -> Run:
        whose = f" of {os.path.basename(self.owner.catalog)}" if self.owner else ""
        if self.latest is None:
            raise StoreError(f"{self.store} has no run{whose} yet. Run `mqdist calibrate`.")
        by_name = {run.name: run for run in self.all} | {None: self.latest}
        if name not in by_name:
            hint = suggest(str(name), [run.name for run in self.all])
            raise InputError(f"{self.store} has no run {name!r}{whose}. {hint}")
        return by_name[name]

    def history(self, settings: str) -> list[Run]:
        """The newest run for each date among those with these settings, by date."""
        return _by_date(run for run in self.all if run.settings == settings)

    def lineage(self, run: Run) -> list[Run]:
        """As `history`, but of the run's own catalog, and across an upgrade."""
        return _by_date(each for each in self.of(run.owner).all if each.continues(run.owner))

    def previous(self, owner: Owner) -> Run | None:
        """The catalog's latest run of the model that it describes now, by whatever method."""
        alike = (run for run in self.of(owner).all if run.owner.family == owner.family)
        return replace(self, all=tuple(alike)).latest

    def attributes(self, run: Run) -> dict[str, Any] | None:
        return ((self.folder(run) / GROUP).read_json() or {}).get("attributes")

    def folder(self, run: Run) -> Location:
        return self.store / FOLDER / run.name

    def next_name(self) -> str:
        return datetime.now(UTC).strftime("%Y%m%dT%H%M%S.%f")[:-3] + "Z"

    @contextmanager
    def publishing(self, run: Run, keep: int | None) -> Iterator[Location]:
        """Yield the run's folder, and list the run once the block has filled it. Needs the lock."""
        assert self.owner is None, "the index lists the runs of all catalogs"
        runs, folder = [*self.sweep(), run], self.folder(run)
        try:
            yield folder
            _flush(folder)
            mark_store(self.store)
            (folder / RECORD).write_json(asdict(run))
        except BaseException:
            with suppress(StoreError):
                _delete(folder)
            raise
        own = replace(self, all=tuple(runs)).of(run.owner).all
        expired = [old for old in own if not old.backfill][: -keep if keep else 0]
        if keep and run.backfill:  # it replaces an earlier back-fill of its date
            same = (True, run.settings, run.as_of)
            expired += [old for old in own[:-1] if (old.backfill, old.settings, old.as_of) == same]
        (self.store / INDEX).write_json({"runs": [asdict(r) for r in runs if r not in expired]})
        for old in expired:
            try:
                _delete(self.folder(old))
            except StoreError as error:  # the run is published, and the next one tries again
                log.warning("%s", error)

    def keep_full(self, owner: Owner, count: int) -> None:
        """Thin all but a catalog's latest runs. Back-filled ones count as older. Needs the lock."""
        own = self.of(owner).all
        backfilled = sorted((run for run in own if run.backfill), key=lambda run: run.as_of)
        oldest_first = [*backfilled, *(run for run in own if not run.backfill)]
        thinned = set()
        for run in (run for run in oldest_first[:-count] if not run.thinned):
            try:
                thin(self.folder(run))
                thinned.add(run)
            except StoreBusyError:
                raise
            except StoreError as error:  # the next run tries again
                log.warning("%s", error)
        if thinned:
            runs = (replace(run, thinned=True) if run in thinned else run for run in self.all)
            (self.store / INDEX).write_json({"runs": list(map(asdict, runs))})

    def sweep(self) -> list[Run]:
        """Remove what killed runs left unfinished, and return the complete runs. Needs the lock."""
        unlisted = _records(self.store, but={run.name for run in self.all})
        for name in (name for name, run in unlisted.items() if run is None):
            (self.store / FOLDER / name).remove()
        self.store.remove_matching(f"{INDEX}.*.partial")
        return _merged(self.all, unlisted)


def _index(store: Location) -> tuple[Run, ...] | None:
    if (index := (store / INDEX).read()) is not None:
        try:
            return tuple(Run(**entry) for entry in json.loads(index)["runs"])
        except (ValueError, KeyError, TypeError):
            log.warning("%s is damaged; reading the runs' own records", store / INDEX)
    return None


def _merged(listed: Iterable[Run], records: Mapping[str, Run | None]) -> list[Run]:
    return list(heapq.merge(listed, filter(None, records.values()), key=lambda run: run.name))


def _records(store: Location, but: Collection[str] = ()) -> dict[str, Run | None]:
    """What each run's folder says that it holds, oldest first. None if it is unfinished."""
    records: dict[str, Run | None] = {}
    for name in (n for n in (store / FOLDER).names() if _NAME.fullmatch(n) and n not in but):
        folder = store / FOLDER / name
        content = (folder / RECORD).read()
        # A driver that was cut off may deliver its record after the next one has swept its folder.
        if content is None or GROUP not in folder.names():
            records[name] = None
            continue
        try:
            records[name] = Run(**json.loads(content))
        except (ValueError, TypeError):
            log.warning(
                "%s has a damaged %s, and is left alone. You may delete it.", folder, RECORD
            )
    return records


def _by_date(runs: Iterable[Run]) -> list[Run]:
    by_date = {run.as_of: run for run in runs}
    return [by_date[date] for date in sorted(by_date)]


def _delete(folder: Location) -> None:
    """The record goes first, so that half a run never passes for a whole one."""
    (folder / RECORD).remove()
    folder.remove()


def _flush(folder: Location) -> None:
    """The record must not reach the disk before the run that it vouches for."""
    if folder.is_local and os.name == "posix":
        with folder.explained("write"):
            for parent, _, names in os.walk(folder.url):
                for name in names:
                    with open(os.path.join(parent, name), "rb") as file:
                        os.fsync(file.fileno())
