"""The steps from stored bars to a published run."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mqdist.execution.reduce import Stored
from mqdist.jobs.assembly import Assembly
from mqdist.jobs.caches import cache_folder, forget_old_settings
from mqdist.jobs.costs import Cost, Storage, planned_storage
from mqdist.jobs.pooled import pooled_memory
from mqdist.jobs.scope import Scope
from mqdist.jobs.work import Work
from mqdist.preparation.from_store import StoredSeries, prepare_store
from mqdist.results.constants import frozen_from, record, record_whole
from mqdist.results.labels import attributes
from mqdist.results.opening import open_run
from mqdist.schema.errors import InputError
from mqdist.schema.progress import Progress
from mqdist.schema.session import fitted_block_of
from mqdist.schema.settings import Preparation
from mqdist.store.cache import Cache
from mqdist.store.cubes import create_cubes
from mqdist.store.lock import Confirm
from mqdist.store.runs import Run, Runs


def planned_spans(scope: Scope) -> Storage:
    session = scope.bars.session
    blocks = np.unique(fitted_block_of(scope.days[scope.fitted], session.bars)).tolist()
    reusable = scope.preparation.martingalise != "pair" and not session.daily
    budget = 1e9 * scope.catalog.run.moments_gb * reusable
    return planned_storage(scope.layout, blocks, budget)


def cost_of(scope: Scope) -> Cost:
    storage = planned_spans(scope)
    days, minutes = int(scope.fitted.sum()), scope.bars.session.bars
    summed = int(scope.fitted[scope.preparation.warm_up :].sum())
    return Cost(scope.layout, scope.preparation, days, summed, minutes, storage).measured()


def publish(
    scope: Scope,
    client: Any,
    confirm: Confirm,
    work: Work,
    progress: Progress,
    *,
    full: bool = False,
    backfill: bool = False,
) -> Run:
    """Prepare, sum, solve and publish. The caller holds the store's lock."""
    runs, layout = Runs.open(scope.bars.location), scope.layout
    cache = Cache(cache_folder(runs.store, scope.settings_digest, backfill))
    confirm()  # as before each step that deletes: the lock may have passed to another run
    if full:
        cache.folder.remove()
    before = [run for run in runs.history(scope.settings_digest) if run.as_of <= scope.as_of]
    afresh = full or scope.bars.session.daily  # whose one block is summed again anyway
    earlier = open_run(runs, before[-1]) if before and not afresh else None

    def prepared(settings: Preparation, whole: bool) -> StoredSeries:
        return prepare_store(
            scope.bars,
            layout,
            settings,
            scope.days,
            scope.fitted,
            cache=cache,
            frozen=None if earlier is None else frozen_from(earlier, layout, whole),
            drift=scope.catalog.run.drift,
            client=client,
            progress=progress,
            whole=whole,
        )

    with work.timed("preparation"):
        series = whole = prepared(scope.preparation, False)
        if layout.model.pooled:
            whole = prepared(scope.preparation.model_copy(update={"variance": "range"}), True)
    work.refitted = [layout.assets[a] for a in np.flatnonzero(series.refitted)]

    run = scope.new_run(runs.next_name(), backfill)
    spans, stored_bytes, settled = planned_spans(scope)
    stored = Stored(cache, series.fingerprint, cache.names(), settled)
    confirm()
    with work.timed("kernels"), runs.publishing(run, scope.catalog.run.keep) as folder:
        days = scope.days[scope.fitted]
        about = attributes(scope.settings, days, scope.fingerprint, layout.in_market)
        create = partial(create_cubes, folder, attributes=about | {"run": run.name})
        pairwise = scope.preparation.martingalise == "pair"
        assembly = Assembly(
            layout, series, spans, client, stored if stored_bytes else None, pairwise
        )
        known = record(series, layout, scope.as_of, earlier)
        if layout.model.pooled:
            kept = replace(stored, fingerprint=whole.fingerprint) if stored_bytes else None
            known.update(record_whole(whole))
            known.update(pooled_memory(layout, whole, spans, client, kept, progress))
        matrices = assembly.write(create, known, progress)
        if np.isnan(matrices["phi_sum"]).all():
            reasons = list(dict.fromkeys(matrices["status"].ravel()))[:5]
            raise InputError(
                f"No asset can be fitted. {'. '.join(reasons)}. Check the time zone and "
                "[session], or lower min_coverage or window in [prepare]."
            )
        confirm()
    work.sums_reused += len(stored.used & stored.present)
    work.sums_computed += len(stored.used - stored.present)
    cache.keep_only(series.used | whole.used | stored.used)
    if (count := scope.catalog.run.keep_full) is not None:
        Runs.open(runs.store).keep_full(scope.owner, count)
    if not backfill:
        forget_old_settings(runs.store, [*runs.all, run])
    return run
