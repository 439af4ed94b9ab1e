"""The jobs that a catalog describes: ingest, calibrate, both, and back-fill.

Whatever is slow to import is imported once there is work for it, so "nothing new" is quick.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast
from zoneinfo import ZoneInfo

import numpy as np

from mqdist.ingestion.load.report import IngestReport
from mqdist.ingestion.load.survey import survey, unread_bytes
from mqdist.jobs.caches import cache_folder
from mqdist.jobs.scope import Scope
from mqdist.jobs.work import Work
from mqdist.model.layout import Layout
from mqdist.results.locating import owner_of
from mqdist.schema.catalog import Catalog, load_catalog
from mqdist.schema.errors import DamageError, InputError, StaleDataError, StoreError
from mqdist.schema.progress import Progress, silent
from mqdist.store.bars import BarStore
from mqdist.store.bars.feeds import Feeds
from mqdist.store.bars.manifest import BARS, Manifest
from mqdist.store.location import Location
from mqdist.store.lock import locked
from mqdist.store.root import is_store, mark_store
from mqdist.store.runs import Run, Runs

if TYPE_CHECKING:
    from mqdist.execution.crew import Crew
    from mqdist.results.accessor import Kernels

log = logging.getLogger(__name__)

CatalogPath = str | os.PathLike[str]
Day = str | date | np.datetime64


def ingest(catalog: CatalogPath, *, client: Any = None, full: bool = False) -> IngestReport | None:
    """Read a catalog's new and changed files into its store.

    Warnings also go to the logger ``mqdist``.

    Parameters
    ----------
    catalog : str or path
        The TOML catalog.
    client : dask.distributed.Client, optional
        The cluster to work on, which stays open. By default, threads of this process.
    full : bool
        Read every file again, and rewrite the bars that files contribute to.

    Returns
    -------
    IngestReport or None
        ``changed``, ``files_read``, ``warnings``, ``bars_removed``, ``bars_replaced``, and each
        asset's counts in ``assets``. None if no file is new or changed.

    Raises
    ------
    StaleDataError
        If the newest bars are older than ``max_age_days``. They are stored all the same.

    Examples
    --------
    >>> from pathlib import Path
    >>> rows = [f"2024-03-08 10:{minute:02}:00,100,101,99,100.5" for minute in range(60)]
    >>> _ = Path("ES.csv").write_text("\\n".join(["time,open,high,low,close", *rows]))
    >>> _ = Path("es.toml").write_text('''
    ... store = "es-store"
    ... session = { end = "11:00" }
    ... source = [{ files = "ES.csv", timezone = "America/New_York" }]
    ... ''')
    >>> mqdist.ingest("es.toml").assets["ES"]["bars"]
    60
    >>> mqdist.ingest("es.toml") is None
    True
    """
    with Job(load_catalog(catalog), client=client).holding() as job:
        report = job.ingest(full=full)
        warnings = job.check_feeds()
    return report and replace(report, warnings=report.warnings + warnings)


def calibrate(
    catalog: CatalogPath, *, client: Any = None, until: Day | None = None, full: bool = False
) -> Kernels:
    """Fit a catalog's model to the stored bars, publish the run and open it.

    A store that has no bars yet is ingested first. If nothing has changed since the catalog's
    latest run, that run is returned. Warnings go to the logger ``mqdist``.

    Parameters
    ----------
    catalog : str or path
        The TOML catalog.
    client : dask.distributed.Client, optional
        The cluster to work on, which stays open. By default, threads of this process.
    until : str or date, optional
        Use no data after this day.
    full : bool
        Reuse no stored series, sums or constants.

    Returns
    -------
    xarray.Dataset
        The kernels, as `open_kernels` gives them.

    Raises
    ------
    StaleDataError
        If the newest bars are older than ``max_age_days``, and `until` is not given.

    Examples
    --------
    >>> from pathlib import Path
    >>> process = mqdist.Process.exponential(baseline=[0.5], n_H=[[0.5]], beta=0.5)
    >>> bars = mqdist.simulate(process, days=30, bars=True, start="2024-01-02", seed=0)
    >>> _ = mqdist.write_bars(bars, "store")
    >>> _ = Path("fit.toml").write_text('store = "store"\\nprepare.window = 10\\nmodel.lags = 5')
    >>> mqdist.calibrate("fit.toml", until="2024-02-09").attrs["last_day"]
    '2024-02-09'
    """
    from mqdist.results.opening import open_run

    with Job(load_catalog(catalog), client=client).holding() as job:
        if job.catalog.source and Manifest.load(job.store) is None:
            job.ingest(until=as_date(until), to_calibrate=True)
        job.check_feeds(as_date(until))
        run, new = job.calibrate(until=as_date(until), full=full)
    return cast("Kernels", job.work.kernels) if new else open_run(Runs.open(job.store), run)


def backfill(catalog: CatalogPath, dates: Iterable[Day], *, client: Any = None) -> Kernels:
    """Publish the kernels as they stood on past dates, and open the catalog's history.

    The latest run stays the latest. A date that was made from the same bars is not made again.

    Parameters
    ----------
    catalog : str or path
        The TOML catalog, whose store has bars already.
    dates : iterable of str or date
        The last day of data for each run.
    client : dask.distributed.Client, optional
        The cluster to work on, which stays open. By default, threads of this process.

    Returns
    -------
    xarray.Dataset
        The kernels along ``as_of``, as `open_history` gives them.

    Examples
    --------
    >>> from pathlib import Path
    >>> process = mqdist.Process.exponential(baseline=[0.5], n_H=[[0.5]], beta=0.5)
    >>> bars = mqdist.simulate(process, days=30, bars=True, start="2024-01-02", seed=0)
    >>> _ = mqdist.write_bars(bars, "past")
    >>> _ = Path("past.toml").write_text('store = "past"\\nprepare.window = 10\\nmodel.lags = 5')
    >>> mqdist.backfill("past.toml", ["2024-02-02", "2024-02-09"]).sizes["as_of"]
    2
    """
    from mqdist.results.opening import history_of

    with Job(load_catalog(catalog), client=client).holding() as job:
        runs = job.backfill([day for day in map(as_date, dates) if day])
    return history_of(Runs.open(job.store), runs[-1])


def as_date(day: Day | None) -> date | None:
    try:
        return None if day is None else date.fromisoformat(str(day)[:10])
    except ValueError:
        raise InputError(f"{day!r} is not a date. Write it as YYYY-MM-DD.") from None


@dataclass
class Job:
    """Holds the store's lock, and workers from the moment that there is work for them."""

    catalog: Catalog
    client: Any = None
    scheduler: str | None = None
    workers: int | None = None
    processes: bool = False
    progress: Progress = silent
    work: Work = field(default_factory=Work)
    _compiling: bool = field(default=False, init=False)

    @cached_property
    def store(self) -> Location:
        return Location.of(self.catalog.store, self.catalog.storage_options)

    @contextmanager
    def holding(self) -> Iterator[Job]:
        with ExitStack() as self._stack:
            self._confirm = self._stack.enter_context(locked(self.store, self.catalog.run.wait))
            with suppress(DamageError):  # for the job to report or mend
                if not is_store(self.store) and Manifest.load(self.store):
                    mark_store(self.store)
            yield self

    @cached_property
    def _crew(self) -> Crew:
        from mqdist.execution.crew import Crew

        where = self.client, self.scheduler, self.workers
        return self._stack.enter_context(Crew(self.store, *where, processes=self.processes))

    def _compile_ahead(self) -> None:
        if not self._compiling and self._crew.has_spare_core():
            from mqdist.jobs.head_start import head_start

            self._stack.enter_context(head_start(self.catalog.model))
        self._compiling = True

    def ingest(
        self, *, full: bool = False, until: date | None = None, to_calibrate: bool = False
    ) -> IngestReport | None:
        """With `to_calibrate`, bars that the model cannot use are refused before the commit."""
        inputs, path = (self.store, self.catalog.session, self.catalog.source), self.catalog.path
        if full and (self.store / BARS).names():
            from mqdist.jobs.repair import repair

            repair(self.store, self._crew.for_reading(0), self.progress, lambda _: self._confirm())
            if not self.catalog.source:
                return None
        if not self.catalog.source:
            raise InputError('The catalog has no source. Add [[source]] with files = "PATTERN".')
        surveyed = survey(*inputs, path, full)
        if (size := unread_bytes(surveyed, self.catalog.session, full)) is None:
            return None
        if to_calibrate:
            self._compile_ahead()
        from mqdist.ingestion.load.sources import ingest

        def accept(bars: BarStore) -> None:
            if to_calibrate:
                Scope.of(self.catalog, bars, until).check_size()
            self._confirm()

        with self.work.timed("start-up"):
            pool = self._crew.for_reading(size)
        with self.work.timed("ingest"):
            report = ingest(
                *inputs,
                client=pool,
                full=full,
                progress=self.progress,
                accept=accept,
                surveyed=surveyed,
            )
        for warning in report.warnings:
            log.warning("%s", warning)
        if report.bars_replaced:
            text = "%s stored bars have other prices now. `mqdist restore` can undo that."
            log.info(text, f"{report.bars_replaced:,}")
        return report

    def check_feeds(self, until: date | None = None) -> list[str]:
        """Warn of stopped feeds and stray days. Unless `until` is given, fail on old bars."""
        bars, model = BarStore.open(self.store), self.catalog.model
        assets: Iterable[str] = bars.assets
        with suppress(InputError):  # an ingest may come before all of the model's assets have bars
            assets = Layout(bars.assets, model).assets
        feeds = Feeds.of(bars, set(assets), min(until or date.max, model.end or date.max))
        factors = {*model.factors, *model.sectors} if model.layout == "factor" else set()
        self.work.stopped = {name: str(end) for name, end in feeds.stopped(factors).items()}
        for warning in (warnings := list(feeds.warnings(factors))):
            log.warning("%s", warning)

        if (limit := self.catalog.run.max_age_days) is not None and until is None:
            newest = (Feeds.of(bars, set(assets)) if model.end else feeds).newest
            today = datetime.now(ZoneInfo(self.catalog.session.timezone)).date()
            if newest is not None and (age := (today - newest).days) > limit:
                raise StaleDataError(
                    f"The newest bars are of {newest}, {age:,} days ago, and [run] has "
                    f"max_age_days = {limit}. Check the feed, or raise max_age_days."
                )
        return warnings

    def calibrate(self, *, until: date | None = None, full: bool = False) -> tuple[Run, bool]:
        """The run that answers the catalog, and whether it is new."""
        scope = Scope.of(self.catalog, BarStore.open(self.store), until)
        runs = Runs.open(self.store).of(scope.owner)
        latest = runs.latest
        fresh = latest is not None and latest.fingerprint == scope.fingerprint
        if latest and fresh and not (full or latest.backfill or latest.thinned):
            return latest, False
        from mqdist.jobs.calibration import publish
        from mqdist.jobs.disk import outlook_after
        from mqdist.jobs.outcome import review

        # Read before publishing, which may delete the previous run.
        previous, made_by = runs.previous(scope.owner), None
        with suppress(StoreError):
            made_by = runs.attributes(previous) if previous else None
        run = publish(scope, self._pool(scope), self._confirm, self.work, self.progress, full=full)
        review(Runs.open(self.store), run, previous, made_by, self.work)
        self.work.disk = outlook_after(scope, runs.folder(run), self.work.kernels)
        return run, True

    def backfill(self, dates: Iterable[date]) -> list[Run]:
        """A run for each date; those that the catalog has already are not made again."""
        from mqdist.jobs.calibration import publish

        bars = BarStore.open(self.store)
        scopes = [Scope.of(self.catalog, bars, day) for day in sorted(set(dates))]
        if not scopes:
            raise InputError("There is no date to back-fill. Give at least one.")
        own = Runs.open(self.store).of(owner_of(self.catalog, self.store))
        known = {run.fingerprint: run for run in own.all if run.backfill}
        for done, scope in enumerate(scopes):
            self.progress("dates", done, len(scopes))
            if scope.fingerprint not in known:
                pool = self._pool(scope, len(scopes) - done)
                known[scope.fingerprint] = publish(
                    scope, pool, self._confirm, self.work, silent, backfill=True
                )
        self.progress("dates", len(scopes), len(scopes))
        cache_folder(self.store, scopes[0].settings_digest, backfill=True).remove()
        return [known[scope.fingerprint] for scope in scopes]

    def _pool(self, scope: Scope, runs: int = 1) -> Any:
        scope.check_size()
        with self.work.timed("start-up"):
            self._compile_ahead()
            minutes = runs * len(scope.days) * scope.bars.session.bars
            return self._crew.for_fitting(scope.layout, minutes)
