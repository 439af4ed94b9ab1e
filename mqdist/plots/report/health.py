"""The data quality and the failures of a run, for its report."""

from __future__ import annotations

import json
from collections import defaultdict
from datetime import date
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from mqdist.plots.canvas import MOST_NAMES, label_dates, label_names, module, new_figure
from mqdist.plots.report.findings import counted
from mqdist.results.bars import open_quality
from mqdist.results.comparison import method_changed, method_changes
from mqdist.schema.table import Table
from mqdist.store.bars import BarStore
from mqdist.store.bars.feeds import Feeds
from mqdist.store.bars.manifest import Manifest
from mqdist.store.location import Location

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EXAMPLES, MOST_STOPPED = 3, 30


def stopped_feeds(store: Location, kernels: xr.Dataset) -> list[tuple[str, str]]:
    """A finding that lists the run's assets whose bars end before the others'."""
    if (manifest := Manifest.load(store)) is None:
        return []
    last_day = date.fromisoformat(kernels.attrs["last_day"])
    feeds = Feeds.of(BarStore(store, manifest), kernels["target"].values.tolist(), last_day)
    model = json.loads(kernels.attrs["settings"])["model"]
    factors = {*model["factors"], *model["sectors"]} if model["layout"] == "factor" else set()
    if not (stopped := feeds.stopped(factors)):
        return []
    by_end = defaultdict(list)
    for name in sorted(stopped, key=lambda name: (name in factors, stopped[name]), reverse=True)[
        :MOST_STOPPED
    ]:
        by_end[stopped[name]].append("the factor " * (name in factors) + name)
    ends = [f"{', '.join(names)} on {end}" for end, names in by_end.items()]
    ends += [f"and {len(stopped) - MOST_STOPPED:,} more"] * (len(stopped) > MOST_STOPPED)
    text = f"Other assets have bars until {feeds.newest}, but these end earlier: {'; '.join(ends)}."
    if factors & stopped.keys():
        text += " The assets that load on a factor are not fitted on the days after it stopped."
    return [("Stopped feeds", text)]


def method_change(before: xr.Dataset, kernels: xr.Dataset) -> list[tuple[str, str]]:
    """The finding that replaces a comparison of two runs, if they were made in different ways."""
    changes = method_changes(before.attrs, kernels.attrs)
    return [("New method", method_changed(changes, before.attrs["last_day"]))] if changes else []


def quality_of(store: Location, kernels: xr.Dataset) -> xr.Dataset | None:
    """The counts of the run's assets and days, unless the store has lost their bars."""
    quality = open_quality(store.url, storage_options=store.options)
    quality = quality.isel(asset=quality["asset"].isin(kernels["target"].values))
    quality = quality.sel(day=slice(kernels.attrs["first_day"], kernels.attrs["last_day"]))
    return quality.isel(day=quality["bars"].any("asset")) if quality["bars"].any() else None


def quality_summary(quality: xr.Dataset, min_coverage: float, daily: bool) -> str:
    held = (
        f"The store holds {counted(int(quality['bars'].sum()), 'bar')} for these assets and days."
    )
    if daily:
        return held
    coverage = quality["coverage"].values
    traded = coverage[coverage > 0]
    thin = int((traded < min_coverage).sum())
    return (
        f"{held} On days when an asset trades, {traded.mean():.1%} of its minutes have a bar. Fits "
        f"leave out an asset's day below {min_coverage:.0%}: there {'is' if thin == 1 else 'are'} "
        f"{counted(thin, 'such thin day')}."
    )


def quality_table(quality: xr.Dataset, min_coverage: float, daily: bool) -> Table:
    """Every asset, the least covered first."""
    coverage, totals = quality["coverage"].values, quality.sum("day")
    counts = {
        "Days": (coverage > 0).sum(1),
        "Thin days": ((coverage > 0) & (coverage < min_coverage)).sum(1),
    } | {name.replace("_", " ").capitalize(): totals[name].values for name in faults(quality)}
    if daily:
        del counts["Thin days"]
    assets, mean = quality["asset"].values, coverage.mean(1)
    rows = [
        [assets[a], f"{mean[a]:.1%}", *(f"{count[a]:,}" for count in counts.values())]
        for a in np.argsort(mean, kind="stable")
    ]
    return Table("Bars by asset, the least covered first", ["Asset", "Coverage", *counts], rows)


def faults(quality: xr.Dataset) -> dict[str, str]:
    """The faults that ingest met, with their meanings."""
    return {
        str(name): count.attrs["long_name"]
        for name, count in quality.items()
        if name not in ("bars", "rows", "coverage") and count.any()
    }


def coverage_map(quality: xr.Dataset, daily: bool) -> Figure:
    """Of more assets than can be named, the least covered."""
    title = "Days with a bar" if daily else "Share of minutes with a bar"
    if quality.sizes["asset"] > MOST_NAMES:
        least = np.argsort(quality["coverage"].values.mean(1), kind="stable")[:MOST_NAMES]
        quality, title = quality.isel(asset=least), f"{title}: the {MOST_NAMES} least covered"
    assets, days = quality["asset"].values, module("dates").date2num(quality["day"].values)
    figure = new_figure(7, min(1.6 + 0.2 * len(assets), 6), title)
    ax = figure.subplots()
    rows, columns = np.arange(len(assets) + 1) - 0.5, np.append(days, days[-1] + 1)
    mesh = ax.pcolormesh(columns, rows, quality["coverage"].values, cmap="YlOrRd_r", vmin=0, vmax=1)
    ax.invert_yaxis()
    label_names(ax.yaxis, assets, "Asset")
    label_dates(ax.xaxis)
    ax.tick_params(labelsize=8)
    figure.colorbar(mesh, format=lambda share, _: f"{share:.0%}").ax.tick_params(labelsize=8)
    return figure


def left_out_table(counts: dict[str, dict[str, int]]) -> Table:
    columns = {"flat_minutes": "Flat bars", "capped_minutes": "Capped bars"}
    ranked = sorted(counts.items(), key=lambda item: -sum(item[1].values()))
    rows = [[asset, *(f"{found.get(name, 0):,}" for name in columns)] for asset, found in ranked]
    caption = "Flat stretches that were left out, and bars whose variance was capped"
    return Table(caption, ["Asset", *columns.values()], rows)


def failure_tables(assets: dict[str, str], cells: list[dict[str, str]]) -> list[Table]:
    """Of `results.failures.failures`. Cells with the same status share a row."""
    by_status = defaultdict(list)
    for cell in cells:
        by_status[cell["status"]].append(f"{cell['source']} on {cell['target']}")
    grouped = [
        [status, ", ".join(names[:EXAMPLES]) + ", …" * (len(names) > EXAMPLES), f"{len(names):,}"]
        for status, names in sorted(by_status.items(), key=lambda item: -len(item[1]))
    ]
    found = [
        Table("Assets without kernels", ["Asset", "Reason"], list(map(list, assets.items())), 2),
        Table("Other cells that failed or are doubtful", ["Status", "Where", "Cells"], grouped, 2),
    ]
    return [table for table in found if table.rows]
