"""The report's pictures: of the chosen assets, of a small universe, or of a large one's means."""

from __future__ import annotations

import json
from base64 import b64encode
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.plots.averages import MOST_EFFECTS, cross_section
from mqdist.plots.canvas import png
from mqdist.plots.dynamics import report_figures
from mqdist.plots.heat import MOST_NUMBERED, map_of
from mqdist.plots.kernels import both_ways, kernel_grid
from mqdist.plots.report.findings import FDR, rows_of
from mqdist.results.labels import kinds_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Beyond this many assets, kernels are averaged, and only the script draws maps.
MOST_IN_GRID, MOST_IN_MAP = 6, 8
Picture = dict[str, Any]


def picture(figure: Figure) -> Picture:
    return {
        "title": figure.get_suptitle(),
        "width": round(100 * figure.get_figwidth()),
        "png": b64encode(png(figure)).decode(),
    }


def _fitted(kernels: xr.Dataset, chosen: list[str]) -> xr.Dataset:
    """The targets and sources that have kernels: all, or the chosen ones with their factors."""
    if chosen:
        kernels = kernels.sel(target=chosen)
        if kernels.attrs["layout"] != "factor":
            kernels = kernels.sel(source=chosen)
    solved = np.isfinite(kernels["phi_sum"].values)
    return kernels.isel(target=solved.any(1), source=solved.any(0))


def maps(kernels: xr.Dataset, sums: pd.DataFrame, within: bool, chosen: list[str]) -> list[Picture]:
    """Significance is that of the whole universe, even where a map shows a part."""
    if kernels.sizes["target"] > MOST_IN_MAP and not 1 < len(chosen) <= MOST_NUMBERED:
        return []
    part = _fitted(kernels, chosen if kernels.sizes["target"] > MOST_IN_MAP else [])
    sums = sums[
        sums["target"].isin(part.indexes["target"]) & sums["source"].isin(part.indexes["source"])
    ]
    return [
        picture(map_of(part, rows, kind, FDR, within))
        for kind in kinds_of(kernels)
        if len(rows := rows_of(sums, kind, "cross"))
    ]


def curves(kernels: xr.Dataset, sums: pd.DataFrame, chosen: list[str]) -> list[Picture]:
    kinds = [
        t for kind, t in kinds_of(kernels).items() if sums["value"][sums["kind"] == kind].any()
    ]
    kernels, factor = _fitted(kernels, chosen), kernels.attrs["layout"] == "factor"
    most = kernels.sizes["source"] if factor and not chosen else MOST_IN_GRID
    averaged = kernels.sizes["target"] > most and not (
        factor and kernels.indexes["target"].isin(kernels.indexes["source"]).all()
    )
    if averaged and factor:  # leave room for the own effect and the sectors' indices
        beyond = json.loads(kernels.attrs["settings"])["model"]["factors"][MOST_EFFECTS - 2 :]
        kernels = kernels.drop_sel(target=beyond, source=beyond, errors="ignore")
    elif not averaged:
        kernels = kernels.isel(target=slice(MOST_IN_GRID), source=slice(MOST_IN_GRID))
    draw = cross_section if averaged else kernel_grid
    drawn = [term.kernel for term in kinds if np.nan_to_num(kernels[term.total().value]).any()]
    return [picture(draw(kernels, kernel=kernel)) for kernel in drawn]


def both_ways_of(kernels: xr.Dataset, sums: pd.DataFrame, chosen: list[str]) -> list[Picture]:
    """Only where a grid can hold the universe, or the chosen assets."""
    kernels = _fitted(kernels, chosen)
    if not 0 < max(kernels["status"].shape) <= MOST_IN_GRID:
        return []
    kinds = [kind for kind in kinds_of(kernels) if (sums["kind"] == kind).any()]
    return [picture(both_ways(kernels, kind=kind)) for kind in kinds]


def dynamics(kernels: xr.Dataset, chosen: list[str]) -> tuple[list[Picture], str | None]:
    drawn, no_spillovers = report_figures(kernels, chosen)
    return [picture(figure) for figure in drawn], no_spillovers
