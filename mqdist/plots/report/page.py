"""The page of one run: its parts, gathered and given to the template."""

from __future__ import annotations

import hashlib
import json
from base64 import b64encode
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import jinja2
import xarray as xr

from mqdist.plots.grids import unit_of
from mqdist.plots.report import explorer, figures, findings, health
from mqdist.results.effects import distinct, effects, judged, why_pooled
from mqdist.results.failures import failures, left_out
from mqdist.results.labels import fitted_daily, periods_of
from mqdist.results.leads import why_no_leads
from mqdist.results.opening import open_run
from mqdist.schema.errors import InputError
from mqdist.schema.section import suggest
from mqdist.schema.table import Table
from mqdist.store.location import Location
from mqdist.store.runs import Runs

ONLY_FOR = {"smooth": "paper", "solve": "paper", "jackknife": "paper", "form": "likelihood"}


def report_page(store: Location, run: str | None, assets: Sequence[str] = ()) -> str:
    """The report of the latest run, or of a named one. It opens on the chosen `assets`."""
    runs = Runs.open(store)
    reported = runs.named(run)
    kernels = open_run(runs, reported)
    chosen = _chosen(kernels, assets)
    settings = json.loads(kernels.attrs["settings"])
    within, every = not why_pooled(kernels), distinct(effects(kernels))
    sums = judged(every, within)
    links, leads = findings.links_among(sums), findings.leads_of(kernels)
    no_leads = why_no_leads(kernels)
    sentences = [*health.stopped_feeds(store, kernels), *findings.sentences(kernels, sums, leads)]
    if earlier := [run for run in runs.lineage(reported) if run.as_of < reported.as_of]:
        before = open_run(runs, earlier[-1])
        changed = health.method_change(before, kernels)
        sentences += changed or findings.movement(every, effects(before), earlier[-1].as_of)
    failed_assets, failed_cells = failures(kernels)
    quality, daily = health.quality_of(store, kernels), fitted_daily(kernels)
    dynamics, no_spillovers = figures.dynamics(kernels, chosen)
    data = explorer.universe(kernels, sums) | {
        "chosen": kernels.get_index("target").get_indexer(chosen).tolist(),
        "unit": unit_of(kernels),
        "failed": [failed_assets.get(name) for name in kernels["target"].values],
        "links": explorer.links(kernels, links),
        "leads": {"absent": no_leads} if leads is None else explorer.leads(kernels, leads),
        "coverage": None if quality is None else explorer.coverage(kernels, quality),
    }
    script = _part("page.js")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(_part("page.html")).render(
        style=_part("page.css"),
        script=script,
        script_digest=b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=explorer.packed(data),
        about=kernels.attrs,
        counted=findings.counted,
        assets=kernels.sizes["target"],
        chosen=chosen,
        daily=daily,
        periods=periods_of(kernels),
        both_ways=[] if leads is None else figures.both_ways_of(kernels, sums, chosen),
        fdr=f"{findings.FDR:.0%}",
        within=within,
        sentences=sentences,
        universe=findings.universe(kernels, sums, links, leads),
        groups=findings.group_tables(kernels, sums),
        no_links=findings.why_no_links(sums),
        links=findings.link_tables(kernels, sums),
        leads=[] if leads is None else findings.lead_tables(kernels, leads),
        no_leads=no_leads,
        large=kernels.sizes["target"] > figures.MOST_IN_MAP,
        maps=figures.maps(kernels, sums, within, chosen),
        curves=figures.curves(kernels, sums, chosen),
        dynamics=dynamics,
        no_spillovers=no_spillovers,
        quality=_quality(quality, settings["prepare"]["min_coverage"], daily),
        left_out=health.left_out_table(left_out(kernels)),
        failed_assets=len(failed_assets),
        failed_cells=len(failed_cells),
        failures=health.failure_tables(failed_assets, failed_cells),
        settings=[_settings(section, keys) for section, keys in settings.items()],
    )


def _part(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _chosen(kernels: xr.Dataset, assets: Sequence[str]) -> list[str]:
    """Commas separate names too, unless the run has a name with them."""
    known = kernels["target"].values.tolist()
    names = [name for given in assets for name in ([given] if given in known else given.split(","))]
    for name in names:
        if name not in known:
            raise InputError(f"The run has no asset {name!r}. {suggest(name, known)}")
    return list(dict.fromkeys(names))


def _quality(quality: xr.Dataset | None, min_coverage: float, daily: bool) -> dict[str, Any] | None:
    if quality is None:
        return None
    return {
        "summary": health.quality_summary(quality, min_coverage, daily),
        "table": health.quality_table(quality, min_coverage, daily),
        "faults": health.faults(quality),
        "map": figures.picture(health.coverage_map(quality, daily)),
    }


def _settings(section: str, keys: dict[str, Any]) -> Table:
    rows = [
        [key, json.dumps(value, ensure_ascii=False)]
        for key, value in keys.items()
        if value not in (None, [], {}) and (key not in ONLY_FOR or ONLY_FOR[key] == keys["method"])
    ]
    return Table(f"[{section}]", ["Key", "Value"], rows, labels=2)
