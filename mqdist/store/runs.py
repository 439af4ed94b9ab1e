"""Immutable runs, and the index that says which are complete and which is the latest."""

import heapq
import json
import logging
import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from typing import Self

from mqdist.schema.errors import InputError, StoreError
from mqdist.schema.section import suggest
from mqdist.store.location import Location
from mqdist.store.root import require_store

log = logging.getLogger(__name__)

INDEX, FOLDER = "runs.json", "runs"
# Written last into a run's folder: it marks the run as complete, and can restore the index.
RECORD = "run.json"
_NAME = re.compile(r"\d{8}T\d{6}\.\d{3}Z")


@dataclass(frozen=True)
class Run:
    name: str
    as_of: str  # the last day of data, as YYYY-MM-DD
    layout: str
    method: str
    settings: str  # runs that share this digest share constants, moments and a history
    fingerprint: str
    backfill: bool


@dataclass(frozen=True)
class Runs:
    """The index as it was read, oldest run first."""

    store: Location
    all: tuple[Run, ...]

    @classmethod
    def open(cls, store: Location) -> Self:
        require_store(store)
        if (index := (store / INDEX).read()) is not None:
            try:
                return cls(store, tuple(Run(**entry) for entry in json.loads(index)["runs"]))
            except (ValueError, KeyError, TypeError):
                log.warning("%s is damaged; reading the runs' own records", store / INDEX)
        return cls(store, tuple(filter(None, _records(store).values())))

    @property
    def latest(self) -> Run | None:
        """Back-filled runs count only if there are no others."""
        published = [run for run in self.all if not run.backfill] or self.all
        return published[-1] if published else None

    def named(self, name: str | None) -> Run:
        if self.latest is None:
            raise StoreError(f"{self.store} has no run yet. Run `mqdist calibrate`.")
        by_name = {run.name: run for run in self.all} | {None: self.latest}
        if name not in by_name:
            hint = suggest(str(name), [run.name for run in self.all])
            raise InputError(f"{self.store} has no run {name!r}. {hint}")
        return by_name[name]

    def history(self, settings: str) -> list[Run]:
        """The newest run for each date among those with these settings, by date."""
        by_date = {run.as_of: run for run in self.all if run.settings == settings}
        return [by_date[date] for date in sorted(by_date)]

    def folder(self, run: Run) -> Location:
        return self.store / FOLDER / run.name

    def next_name(self) -> str:
        return datetime.now(UTC).strftime("%Y%m%dT%H%M%S.%f")[:-3] + "Z"

    @contextmanager
    def publishing(self, run: Run, keep: int | None) -> Iterator[Location]:
        """Yield the run's folder, and list the run once the block has filled it. Needs the lock."""
        runs, folder = [*self.sweep(), run], self.folder(run)
        try:
            yield folder
            _flush(folder)
            (folder / RECORD).write_json(asdict(run))
        except BaseException:
            with suppress(StoreError):
                _delete(folder)
            raise
        expired = [old for old in runs if not old.backfill][: -keep if keep else 0]
        if keep and run.backfill:  # it replaces an earlier back-fill of its date
            same = (True, run.settings, run.as_of)
            expired += [old for old in runs[:-1] if (old.backfill, old.settings, old.as_of) == same]
        (self.store / INDEX).write_json({"runs": [asdict(r) for r in runs if r not in expired]})
        for old in expired:
            try:
                _delete(self.folder(old))
            except StoreError as error:  # the run is published, and the next one tries again
                log.warning("%s", error)

    def sweep(self) -> list[Run]:
        """Remove what killed runs left unfinished, and return the complete runs. Needs the lock."""
        unlisted = _records(self.store, but={run.name for run in self.all})
        for name in (name for name, run in unlisted.items() if run is None):
            (self.store / FOLDER / name).remove()
        self.store.remove_matching(f"{INDEX}.*.partial")
        return list(heapq.merge(self.all, filter(None, unlisted.values()), key=lambda r: r.name))


def _records(store: Location, but: Collection[str] = ()) -> dict[str, Run | None]:
    """What each run's folder says that it holds, oldest first. None if it is unfinished."""
    names = [n for n in (store / FOLDER).names() if _NAME.fullmatch(n) and n not in but]
    records = {name: (store / FOLDER / name / RECORD).read_json() for name in names}
    return {name: record and Run(**record) for name, record in records.items()}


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
