"""The data quality and the failures of a run, for its report."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from mqdist.plots.canvas import label_dates, label_names, module, new_figure
from mqdist.plots.findings import Listing, counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EXAMPLES = 3


def quality_summary(quality: xr.Dataset, min_coverage: float) -> str:
    coverage = quality["coverage"].values
    traded = coverage[coverage > 0]
    thin = int((traded < min_coverage).sum())
    return (
        f"The store holds {counted(int(quality['bars'].sum()), 'bar')} for these assets and days. "
        f"On days when an asset trades, {traded.mean():.1%} of its minutes have a bar. Fits leave "
        f"out an asset's day below {min_coverage:.0%}: there {'is' if thin == 1 else 'are'} "
        f"{counted(thin, 'such thin day')}."
    )


def quality_table(quality: xr.Dataset, min_coverage: float) -> Listing:
    """Every asset, the least covered first."""
    coverage, totals = quality["coverage"].values, quality.sum("day")
    counts = {
        "Days": (coverage > 0).sum(1),
        "Thin days": ((coverage > 0) & (coverage < min_coverage)).sum(1),
    } | {name.replace("_", " ").capitalize(): totals[name].values for name in faults(quality)}
    assets, mean = quality["asset"].values, coverage.mean(1)
    rows = [
        [assets[a], f"{mean[a]:.1%}", *(f"{count[a]:,}" for count in counts.values())]
        for a in np.argsort(mean, kind="stable")
    ]
    return Listing("Bars by asset, the least covered first", ["Asset", "Coverage", *counts], rows)


def faults(quality: xr.Dataset) -> dict[str, str]:
    """The faults that ingest met, with their meanings."""
    return {
        str(name): count.attrs["long_name"]
        for name, count in quality.items()
        if name not in ("bars", "rows", "coverage") and count.any()
    }


def coverage_map(quality: xr.Dataset) -> Figure:
    assets, days = quality["asset"].values, module("dates").date2num(quality["day"].values)
    figure = new_figure(7, min(1.6 + 0.2 * len(assets), 6), "Share of minutes with a bar")
    ax = figure.subplots()
    rows, columns = np.arange(len(assets) + 1) - 0.5, np.append(days, days[-1] + 1)
    mesh = ax.pcolormesh(columns, rows, quality["coverage"].values, cmap="YlOrRd_r", vmin=0, vmax=1)
    ax.invert_yaxis()
    label_names(ax.yaxis, assets, "Asset")
    label_dates(ax.xaxis)
    ax.tick_params(labelsize=8)
    figure.colorbar(mesh, format=lambda share, _: f"{share:.0%}").ax.tick_params(labelsize=8)
    return figure


def failure_tables(assets: dict[str, str], cells: list[dict[str, str]]) -> list[Listing]:
    """Of `api.failures.failures`. Cells with the same status share a row."""
    by_status = defaultdict(list)
    for cell in cells:
        by_status[cell["status"]].append(f"{cell['source']} on {cell['target']}")
    grouped = [
        [status, ", ".join(names[:EXAMPLES]) + ", …" * (len(names) > EXAMPLES), f"{len(names):,}"]
        for status, names in sorted(by_status.items(), key=lambda item: -len(item[1]))
    ]
    found = [
        Listing("Assets without kernels", ["Asset", "Reason"], list(map(list, assets.items())), 2),
        Listing(
            "Other cells that failed or are doubtful", ["Status", "Where", "Cells"], grouped, 2
        ),
    ]
    return [table for table in found if table.rows]
