"""The jobs that a catalog describes: ingest, calibrate, both, and back-fill."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mqdist.execution.cluster import check_workers, connected
from mqdist.ingestion import load as ingestion
from mqdist.jobs.caches import cache_folder
from mqdist.jobs.calibration import publish
from mqdist.jobs.scope import Scope
from mqdist.jobs.work import Work
from mqdist.results.opening import open_history, open_run
from mqdist.schema.catalog import Catalog, load_catalog
from mqdist.schema.errors import InputError
from mqdist.schema.progress import Progress, silent
from mqdist.store.bars import BarStore
from mqdist.store.bars.manifest import MANIFEST
from mqdist.store.location import Location
from mqdist.store.lock import locked
from mqdist.store.runs import Run, Runs

CatalogPath = str | os.PathLike[str]
Day = str | date | np.datetime64


def ingest(
    catalog: CatalogPath, *, client: Any = None, full: bool = False
) -> ingestion.IngestReport | None:
    """Read the catalog's new and changed files into its store. None if there are none."""
    with Job(load_catalog(catalog), client=client).holding() as job:
        return job.ingest(full=full)


def calibrate(
    catalog: CatalogPath, *, client: Any = None, until: Day | None = None, full: bool = False
) -> xr.Dataset:
    """Fit the catalog's model to the stored bars, publish the run and open it.

    A store that has no bars yet is ingested first. If nothing has changed since the latest
    run, that run is returned. `until` hides all later days, and `full` reuses nothing.
    """
    with Job(load_catalog(catalog), client=client).holding() as job:
        if job.catalog.source and (job.store / MANIFEST).read() is None:
            job.ingest(until=as_date(until), to_calibrate=True)
        run, _ = job.calibrate(until=as_date(until), full=full)
    return open_run(Runs.open(job.store), run)


def backfill(catalog: CatalogPath, dates: Iterable[Day], *, client: Any = None) -> xr.Dataset:
    """Publish the kernels as they stood on each date, and open the history along `as_of`."""
    with Job(load_catalog(catalog), client=client).holding() as job:
        runs = job.backfill([day for day in map(as_date, dates) if day])
    return open_history(job.store.url, runs[-1].name, storage_options=job.store.options)


def as_date(day: Day | None) -> date | None:
    try:
        return None if day is None else date.fromisoformat(str(day)[:10])
    except ValueError:
        raise InputError(f"{day!r} is not a date. Write it as YYYY-MM-DD.") from None


@dataclass
class Job:
    """Holds the store's lock, and a cluster from the moment that there is work for one."""

    catalog: Catalog
    client: Any = None
    scheduler: str | None = None
    workers: int | None = None
    processes: bool = False
    progress: Progress = silent
    work: Work = field(default_factory=Work)

    @cached_property
    def store(self) -> Location:
        return Location.of(self.catalog.store, self.catalog.storage_options)

    @contextmanager
    def holding(self) -> Iterator["Job"]:
        with ExitStack() as self._stack:
            self._confirm = self._stack.enter_context(locked(self.store, self.catalog.run.wait))
            yield self

    @cached_property
    def _cluster(self) -> Any:
        with self.work.timed("start-up"):
            where = self.client, self.scheduler, self.workers
            client = self._stack.enter_context(connected(*where, processes=self.processes))
            check_workers(client, self.store)
        return client

    def ingest(
        self, *, full: bool = False, until: date | None = None, to_calibrate: bool = False
    ) -> ingestion.IngestReport | None:
        """With `to_calibrate`, bars that the model cannot use are refused before the commit."""
        inputs = self.store, self.catalog.session, self.catalog.source
        if not self.catalog.source:
            raise InputError('The catalog has no source. Add [[source]] with files = "PATTERN".')
        if not ingestion.has_news(*inputs) and not full:
            return None

        def accept(bars: BarStore) -> None:
            if to_calibrate:
                Scope.of(self.catalog, bars, until)
            self._confirm()

        client = self._cluster
        with self.work.timed("ingest"):
            return ingestion.ingest(
                *inputs, client=client, full=full, progress=self.progress, accept=accept
            )

    def calibrate(self, *, until: date | None = None, full: bool = False) -> tuple[Run, bool]:
        """The run that answers the catalog, and whether it is new."""
        scope = Scope.of(self.catalog, BarStore.open(self.store), until)
        latest = Runs.open(self.store).latest
        if latest and latest.fingerprint == scope.fingerprint and not (full or latest.backfill):
            return latest, False
        run = publish(scope, self._cluster, self._confirm, self.work, self.progress, full=full)
        return run, True

    def backfill(self, dates: Iterable[date]) -> list[Run]:
        """A run for each date; those that the store has already are not made again."""
        bars = BarStore.open(self.store)
        scopes = [Scope.of(self.catalog, bars, day) for day in sorted(set(dates))]
        if not scopes:
            raise InputError("There is no date to back-fill. Give at least one.")
        known = {run.fingerprint: run for run in Runs.open(self.store).all if run.backfill}
        for done, scope in enumerate(scopes):
            self.progress("dates", done, len(scopes))
            if scope.fingerprint not in known:
                known[scope.fingerprint] = publish(
                    scope, self._cluster, self._confirm, self.work, silent, backfill=True
                )
        self.progress("dates", len(scopes), len(scopes))
        cache_folder(self.store, scopes[0].settings_digest, backfill=True).remove()
        return [known[scope.fingerprint] for scope in scopes]
