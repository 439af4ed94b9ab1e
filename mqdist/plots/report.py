"""One self-contained HTML page about a run: findings, data quality, failures and settings."""

from __future__ import annotations

import json
from base64 import b64encode
from collections.abc import Iterator
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr

from mqdist.plots import findings, health
from mqdist.plots.averages import MOST_EFFECTS, cross_section
from mqdist.plots.canvas import png
from mqdist.plots.dynamics import report_figures
from mqdist.plots.findings import counted
from mqdist.plots.heat import map_of
from mqdist.plots.kernels import kernel_grid
from mqdist.results.bars import open_quality
from mqdist.results.effects import distinct, effects, judged, strongest, why_pooled
from mqdist.results.failures import failures, left_out
from mqdist.results.labels import kinds_of
from mqdist.results.opening import open_run
from mqdist.schema.table import Table
from mqdist.store.location import Location
from mqdist.store.runs import Runs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Beyond this many assets, kernels are averaged and heat maps show the most linked assets.
MOST_IN_GRID, MOST_IN_MAP = 6, 8
ONLY_FOR = {"smooth": "paper", "solve": "paper", "jackknife": "paper", "form": "likelihood"}


def report_page(store: Location, run: str | None) -> str:
    """The report of the latest run, or of a named one."""
    runs = Runs.open(store)
    chosen = runs.named(run)
    kernels = open_run(runs, chosen)
    settings = json.loads(kernels.attrs["settings"])
    within, every = not why_pooled(kernels), distinct(effects(kernels))
    sums = judged(every, within)
    sentences = [*health.stopped_feeds(store, kernels), *findings.sentences(kernels, sums)]
    if earlier := [run for run in runs.lineage(chosen) if run.as_of < chosen.as_of]:
        before = open_run(runs, earlier[-1])
        changed = health.method_change(before, kernels)
        sentences += changed or findings.movement(every, effects(before), earlier[-1].as_of)
    failed_assets, failed_cells = failures(kernels)
    solved = np.isfinite(kernels["phi_sum"].values)
    fitted = kernels.isel(target=solved.any(1), source=solved.any(0))
    dynamics, no_spillovers = report_figures(kernels)
    template = files("mqdist.plots").joinpath("report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(template).render(
        about=kernels.attrs,
        counted=counted,
        assets=kernels.sizes["target"],
        fdr=f"{findings.FDR:.0%}",
        dynamics=[_picture(figure) for figure in dynamics],
        no_spillovers=no_spillovers,
        within=within,
        left_out=_left_out(left_out(kernels)),
        sentences=sentences,
        tables=findings.tables(kernels, sums),
        maps=[_picture(figure) for figure in _maps(fitted, sums, within)],
        abridged=fitted.sizes["target"] > MOST_IN_MAP,
        curves=[_picture(figure) for figure in _curves(fitted, sums)],
        quality=_quality(store, kernels, settings["prepare"]["min_coverage"]),
        failed_assets=len(failed_assets),
        failed_cells=len(failed_cells),
        failures=health.failure_tables(failed_assets, failed_cells),
        settings=[_settings(section, keys) for section, keys in settings.items()],
    )


def _picture(figure: Figure) -> dict[str, Any]:
    return {
        "title": figure.get_suptitle(),
        "width": round(100 * figure.get_figwidth()),
        "png": b64encode(png(figure)).decode(),
    }


def _maps(kernels: xr.Dataset, sums: pd.DataFrame, within: bool) -> Iterator[Figure]:
    """Significance is that of the whole universe, even where a map shows a part."""
    for kind in kinds_of(kernels):
        rows, part = findings.rows_of(sums, kind, "cross"), kernels
        if kernels.sizes["target"] > MOST_IN_MAP:
            links = strongest(findings.passed(rows), "value", None)
            if len(links) <= findings.LINKS_PER_KIND:  # the table of links has them all
                continue
            ends = {end: _first(links[end]) for end in ("target", "source")}
            rows, part = rows[rows[list(ends)].isin(ends).all(axis=1)], kernels.sel(ends)
        if len(rows):
            yield map_of(part, rows, kind, findings.FDR, within)


def _first(names: pd.Series) -> list[str]:
    return sorted(names.drop_duplicates().iloc[:MOST_IN_MAP])


def _curves(kernels: xr.Dataset, sums: pd.DataFrame) -> Iterator[Figure]:
    factor = kernels.attrs["layout"] == "factor"
    averaged = kernels.sizes["target"] > (kernels.sizes["source"] if factor else MOST_IN_GRID)
    if averaged and factor:  # leave room for the own effect and the sectors' indices
        beyond = json.loads(kernels.attrs["settings"])["model"]["factors"][MOST_EFFECTS - 2 :]
        kernels = kernels.drop_sel(target=beyond, source=beyond, errors="ignore")
    elif not averaged:
        kernels = kernels.isel(target=slice(MOST_IN_GRID), source=slice(MOST_IN_GRID))
    for kind, term in kinds_of(kernels).items():
        if sums.loc[sums["kind"] == kind, "value"].any():
            yield (cross_section if averaged else kernel_grid)(kernels, kernel=term.kernel)


def _quality(store: Location, kernels: xr.Dataset, min_coverage: float) -> dict[str, Any] | None:
    quality = open_quality(store.url, storage_options=store.options)
    quality = quality.isel(asset=quality["asset"].isin(kernels["target"].values))
    quality = quality.sel(day=slice(kernels.attrs["first_day"], kernels.attrs["last_day"]))
    if not quality["bars"].any():
        return None
    quality = quality.isel(day=quality["bars"].any("asset"))
    return {
        "summary": health.quality_summary(quality, min_coverage),
        "table": health.quality_table(quality, min_coverage),
        "faults": health.faults(quality),
        "map": _picture(health.coverage_map(quality)),
    }


def _left_out(counts: dict[str, dict[str, int]]) -> Table:
    columns = {"flat_minutes": "Flat bars", "capped_minutes": "Capped minutes"}
    ranked = sorted(counts.items(), key=lambda item: -sum(item[1].values()))
    rows = [[asset, *(f"{found.get(name, 0):,}" for name in columns)] for asset, found in ranked]
    caption = "Flat stretches that were left out, and minutes whose variance was capped"
    return Table(caption, ["Asset", *columns.values()], rows)


def _settings(section: str, keys: dict[str, Any]) -> Table:
    rows = [
        [key, json.dumps(value, ensure_ascii=False)]
        for key, value in keys.items()
        if value not in (None, [], {}) and (key not in ONLY_FOR or ONLY_FOR[key] == keys["method"])
    ]
    return Table(f"[{section}]", ["Key", "Value"], rows, labels=2)
