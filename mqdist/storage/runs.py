"""Immutable runs, and the index that says which are complete and which is the latest."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from typing import Self

from mqdist.schema.errors import InputError, StoreError
from mqdist.schema.section import suggest
from mqdist.storage.location import Location
from mqdist.storage.root import require_store

INDEX, FOLDER = "runs.json", "runs"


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
    """The index as it was read, oldest run first. A folder that it does not list is no run."""

    store: Location
    all: tuple[Run, ...]

    @classmethod
    def open(cls, store: Location) -> Self:
        require_store(store)
        index = (store / INDEX).read_json() or {"runs": []}
        return cls(store, tuple(Run(**entry) for entry in index["runs"]))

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
        self.sweep()
        try:
            yield self.folder(run)
        except BaseException:
            with suppress(StoreError):
                self.folder(run).remove()
            raise
        _flush(self.folder(run))
        runs = [*self.all, run]
        expired = [old for old in runs if not old.backfill][: -keep if keep else 0]
        kept = type(self)(self.store, tuple(old for old in runs if old not in expired))
        (self.store / INDEX).write_json({"runs": [asdict(old) for old in kept.all]})
        for old in expired:
            self.folder(old).remove()

    def sweep(self) -> None:
        """Remove what killed runs left behind. Needs the lock."""
        listed, names = {run.name for run in self.all}, (self.store / FOLDER).names()
        # With several folders and no index, it is the index that was lost.
        if len(names) > 1 and not listed:
            raise StoreError(
                f"{self.store / INDEX} is missing, yet {self.store / FOLDER} holds runs. Restore "
                "it from a backup, or move that folder away."
            )
        for name in set(names) - listed:
            (self.store / FOLDER / name).remove()


def _flush(folder: Location) -> None:
    """The index must not reach the disk before the run that it names."""
    if folder.is_local and os.name == "posix":
        with folder.explained("write"):
            for parent, _, names in os.walk(folder.url):
                for name in names:
                    with open(os.path.join(parent, name), "rb") as file:
                        os.fsync(file.fileno())
