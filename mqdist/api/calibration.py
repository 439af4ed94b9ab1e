"""One calibration of a store: what it covers, and the steps from bars to a published run."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import numpy as np
import xarray as xr

from mqdist.api.labels import attributes, coordinates
from mqdist.api.recorded import frozen_from, record
from mqdist.api.results import open_run
from mqdist.graph.costs import Cost, stored_spans
from mqdist.graph.cubes import GRID, Cubes, cube_variables
from mqdist.graph.reduce import Stored
from mqdist.graph.solve import solve_tiles
from mqdist.graph.stored import StoredSeries
from mqdist.maths.layouts import Layout
from mqdist.schema.catalog import Catalog
from mqdist.schema.errors import InputError
from mqdist.schema.progress import Progress
from mqdist.schema.session import block_of
from mqdist.schema.version import VERSION
from mqdist.storage.bars import BarStore
from mqdist.storage.cache import Cache
from mqdist.storage.cubes import ArraySpec, create_cubes
from mqdist.storage.digest import digest
from mqdist.storage.location import Location
from mqdist.storage.lock import Confirm
from mqdist.storage.runs import Run, Runs

CACHE = "cache"
# Intermediate results are kept for this many different settings, the most recently used.
CACHED_SETTINGS = 2


@dataclass
class Work:
    """What a job did, for its summary."""

    seconds: dict[str, float] = field(default_factory=dict)
    refitted: list[str] = field(default_factory=list)
    sums_reused: int = 0
    sums_computed: int = 0

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] = self.seconds.get(stage, 0) + time.perf_counter() - start


class Calibration:
    """Building it checks the catalog against the bars, and reads nothing but their manifest."""

    def __init__(self, catalog: Catalog, bars: BarStore, until: date | None = None) -> None:
        self.catalog, self.bars, model = catalog, bars, catalog.model
        if bars.session != catalog.session:
            raise InputError(
                f"The bars in {bars.location} were ingested with another [session]. Use `mqdist "
                "run` or `mqdist ingest` to read them again, or restore the session."
            )
        self.preparation = catalog.prepare.for_model(model)
        early = bars.days <= np.datetime64(min(until or date.max, model.end or date.max))
        traded = bars.present[:, early] > 0
        named = {*model.factors, *model.sectors, *(model.assets or ())}.union(
            *model.sectors.values(), *(model.pairs or ())
        )
        # An asset that lists after `until` is later data, unless the model asks for it.
        universe = [
            a for a, days in zip(bars.assets, traded, strict=True) if a in named or days.any()
        ]
        if not universe:
            raise InputError(f"The bars begin on {bars.days[0]}. Choose a later date.")
        self.layout = Layout(universe, model)
        traded = traded[[name in self.layout.index for name in bars.assets]]
        needed = self.preparation.window + model.min_days
        if (longest := traded.sum(1).max(initial=0)) < needed:
            raise InputError(
                f"The history has {longest} days{f' until {until}' if until else ''}, and "
                f"{needed} are needed: window = {self.preparation.window} to normalise, then "
                f"min_days = {model.min_days} to fit. Add bars, or lower window in [prepare]."
            )
        self.days = bars.days[: np.flatnonzero(traded.any(0))[-1] + 1]
        self.fitted = model.chosen_days(self.days)
        if not self.fitted.any():
            raise InputError(
                f"start = {model.start} is after the last usable day, {self.days[-1]}. Move it."
            )

        sections = {"session": catalog.session, "prepare": self.preparation, "model": model}
        self.settings = {name: part.model_dump(mode="json") for name, part in sections.items()}
        # Keys at their defaults are left out, so that a release can add one and keep a history.
        chosen = [part.model_dump(mode="json", exclude_defaults=True) for part in sections.values()]
        self.settings_digest = digest(chosen)[:16]
        blocks, assets = np.unique(block_of(self.days)).tolist(), self.layout.assets
        content = [bars.digest(asset, block) for asset in assets for block in blocks]
        self.fingerprint = digest(
            assets, content, bars.trading(self.days), self.as_of, chosen, VERSION
        )

    @property
    def as_of(self) -> str:
        return str(self.days[-1])

    @property
    def pairwise(self) -> bool:
        return self.preparation.martingalise == "pair"

    def spans(self) -> tuple[list[list[int]], int]:
        blocks = np.unique(block_of(self.days[self.fitted])).tolist()
        budget = 0 if self.pairwise else 1e9 * self.catalog.run.moments_gb
        return stored_spans(self.layout, blocks, budget)

    def cost(self) -> Cost:
        spans, _ = self.spans()
        days, minutes = int(self.fitted.sum()), self.bars.session.bars
        summed = int(self.fitted[self.preparation.window :].sum())
        return Cost(self.layout, self.preparation, days, summed, minutes, len(spans))

    def publish(
        self,
        client: Any,
        confirm: Confirm,
        work: Work,
        progress: Progress,
        *,
        full: bool = False,
        backfill: bool = False,
    ) -> Run:
        """Prepare, sum, solve and publish. The caller holds the store's lock."""
        runs, layout = Runs.open(self.bars.location), self.layout
        cache = Cache(cache_folder(runs.store, self.settings_digest, backfill))
        confirm()  # as before each step that deletes: the lock may have passed to another run
        if full:
            cache.folder.remove()
        before = [run for run in runs.history(self.settings_digest) if run.as_of <= self.as_of]
        earlier = open_run(runs, before[-1]) if before and not full else None
        with work.timed("preparation"):
            series = StoredSeries(
                self.bars,
                layout,
                self.preparation,
                self.days,
                self.fitted,
                cache=cache,
                frozen=None if earlier is None else frozen_from(earlier, layout),
                drift=self.catalog.run.drift,
                client=client,
                progress=progress,
            )
        work.refitted = [layout.assets[a] for a in np.flatnonzero(series.refitted)]

        kind = layout.model.layout, layout.model.method
        run = Run(
            runs.next_name(), self.as_of, *kind, self.settings_digest, self.fingerprint, backfill
        )
        spans, stored_bytes = self.spans()
        stored = Stored(cache, series.fingerprint, cache.names())
        confirm()
        with work.timed("kernels"), runs.publishing(run, self.catalog.run.keep) as folder:
            sinks = self._create(folder, run, record(series, layout, self.as_of, earlier))
            cubes = Cubes(layout, series.failed, np.ones(len(layout.assets)), sinks)
            solve_tiles(
                layout,
                series.failed,
                series,
                spans,
                cubes,
                scheduler=client,
                stored=stored if stored_bytes else None,
                pairwise=self.pairwise,
                progress=progress,
            )
            if np.isnan(cubes.matrices["phi_sum"]).all():
                reasons = list(dict.fromkeys(cubes.matrices["status"].ravel()))[:5]
                raise InputError(
                    f"No asset can be fitted. {'. '.join(reasons)}. Check the time zone and "
                    "[session], or lower min_coverage or window in [prepare]."
                )
            for name, matrix in cubes.matrices.items():
                sinks[name][...] = matrix
            confirm()
        work.sums_reused += len(stored.used & stored.present)
        work.sums_computed += len(stored.used - stored.present)
        cache.keep_only(series.used | stored.used)
        if not backfill:
            _forget_old_settings(runs.store, [*runs.all, run])
        return run

    def _create(self, folder: Location, run: Run, constants: xr.Dataset) -> dict[str, Any]:
        """Lay out the run, and write the variables that are known already."""
        layout = self.layout
        grid, specs = (len(layout.assets), len(layout.sources)), {}
        known = constants.assign_coords(coordinates(layout))
        known["minute"] = np.arange(self.bars.session.bars)
        linked = {"coordinates": "sector"} if "sector" in known.coords else {}
        for name, variable in cube_variables(layout).items():
            lags = (layout.model.lags,) * len(variable.dims)
            specs[name] = ArraySpec(
                (*GRID, *variable.dims),
                (*grid, *lags),
                (*layout.chunk, *lags) if lags else grid,
                variable.dtype,
                {"long_name": variable.meaning, **linked},
            )
        for key, v in known.variables.items():
            specs[str(key)] = ArraySpec(tuple(map(str, v.dims)), v.shape, v.shape, v.dtype, v.attrs)
        about = attributes(self.settings, self.days[self.fitted], self.fingerprint)
        sinks = create_cubes(folder, specs, about | {"run": run.name})
        for key, v in known.variables.items():
            sinks[str(key)][...] = v.values
        return sinks


def cache_folder(store: Location, settings: str, backfill: bool = False) -> Location:
    """Back-fills have their own, so as not to displace what the next night needs."""
    return store / CACHE / f"{VERSION}-{settings}{'-backfill' if backfill else ''}"


def _forget_old_settings(store: Location, runs: list[Run]) -> None:
    recent = list(dict.fromkeys(run.settings for run in reversed(runs) if not run.backfill))
    kept = {cache_folder(store, settings).url for settings in recent[:CACHED_SETTINGS]}
    for folder in (store / CACHE / name for name in (store / CACHE).names()):
        if folder.url not in kept:
            folder.remove()
