"""Kernel sums as a target × source map."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.plots.canvas import GREY, label_names, module, new_figure
from mqdist.plots.grids import SUMS, grid_of
from mqdist.results.effects import effects, judged, term_of, why_pooled
from mqdist.results.labels import periods_of
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_NUMBERED = 12
OWN_SHADE, MISSING_SHADE = "#e5e7eb", "#9ca3af"


def heat_map(
    kernels: xr.Dataset, *, kind: str = "hawkes", fdr: float = 0.05, within: bool = True
) -> Figure:
    """Each source's effect on each target, summed over lags.

    Own effects would swamp the scale, so they are light grey.

    Parameters
    ----------
    kernels : xarray.Dataset
        A result, or a selection of it.
    kind : str
        "hawkes", "zumbach", "leverage" or "covariance".
    fdr : float
        Only cross effects that pass at this false-discovery rate, among the cells given, are
        coloured. 1 colours all.
    within : bool
        Show and test the within-day effects, if the result has them, with the pooled sum in
        brackets. False shows the pooled sums alone.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> process = mqdist.Process.exponential([1, 1], [[0.4, 0], [0.3, 0.4]], 0.5, lags=5)
    >>> kernels = mqdist.fit(mqdist.simulate(process, days=50, seed=0), lags=5)
    >>> mqdist.plots.heat_map(kernels).get_suptitle()
    'Hawkes feedback Σφ'
    """
    term_of(grid_of(kernels), kind)
    if not 0 < fdr <= 1:
        raise InputError(f"fdr={fdr} is not a rate. Give a number above 0 and at most 1.")
    kernels = grid_of(kernels)
    within = within and not why_pooled(kernels)
    return map_of(kernels, judged(effects(kernels), within), kind, fdr, within)


def map_of(kernels: xr.Dataset, sums: pd.DataFrame, kind: str, fdr: float, within: bool) -> Figure:
    """`sums` are `judged`."""
    targets, sources, term = (
        kernels.get_index("target"),
        kernels.get_index("source"),
        term_of(kernels, kind),
    )
    own = (kernels["target"] == kernels["source"]).values
    values = pooled = kernels.get(term.strength().value, kernels[term.total().value]).values
    if within:
        values = np.where(own, pooled, kernels[term.strength(within=True).value].values)
    rows = sums[(sums["kind"] == kind) & (sums["effect"] == "cross")]
    tested = fdr < 1 and rows["q"].notna().any()
    # Without standard errors there are no tests, and nothing to hold back.
    rows = rows[rows["q"] <= fdr] if tested else rows
    coloured = np.zeros(values.shape, bool)
    coloured[targets.get_indexer(rows["target"]), sources.get_indexer(rows["source"])] = True

    width, height = np.clip(0.5 * np.array(values.shape[::-1]) + 2.2, (4.6, 3.8), 7.5)
    figure = new_figure(width + 0.5, height, SUMS[kind])
    ax, shades = figure.subplots(), module("colors").ListedColormap([OWN_SHADE, MISSING_SHADE])
    missing = np.isnan(values)
    backdrop = np.ma.masked_array(missing, ~(own | missing))
    ax.imshow(backdrop, cmap=shades, vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    limit = np.abs(values[coloured]).max(initial=0) or 1
    image = ax.imshow(
        np.ma.masked_array(values, ~coloured),
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        aspect="auto",
        interpolation="nearest",
    )
    if coloured.any():
        figure.colorbar(image, aspect=30).ax.tick_params(labelsize=8)
    if max(values.shape) <= MOST_NUMBERED:
        _write_numbers(
            ax, values, np.where(own | (not within), np.nan, pooled), coloured, own, limit
        )
    label_names(ax.xaxis, sources.to_numpy(), "Source")
    label_names(ax.yaxis, targets.to_numpy(), "Target")
    crowded = len(sources) * max(len(str(name)) for name in sources) > 7 * width
    ax.tick_params("x", labelrotation=90 * crowded)
    key = f"Coloured: significant at a false-discovery rate of {100 * fdr:g}%."
    key = key if tested else "Not tested for significance."
    greys = "Light grey: own effect. " * bool(own.any()) + "Dark grey: no fit." * bool(
        missing.any()
    )
    basis = f"Within {periods_of(kernels)}."
    basis += " In brackets: pooled over days." * (max(values.shape) <= MOST_NUMBERED)
    basis = basis if within else "Pooled over days: a shared level passes for feedback."
    figure.supxlabel(f"{basis}\n{key}\n{greys}".strip(), fontsize=8, color=GREY)
    return figure


def _number(value: float) -> str:
    return (f"{value:z.3f}" if abs(value) < 10 else f"{value:.3g}").replace("-", "−")


def _write_numbers(
    ax: Axes, values: Array, pooled: Array, coloured: Array, own: Array, limit: float
) -> None:
    for cell, value in np.ndenumerate(values):
        if np.nan_to_num(value):
            dark = coloured[cell] and abs(value) > 0.6 * limit
            ax.text(
                cell[1],
                cell[0],
                _number(value)
                + f"\n({_number(float(pooled[cell]))})" * bool(np.isfinite(pooled[cell])),
                color="white" if dark else "black" if coloured[cell] or own[cell] else GREY,
                fontweight="bold" if coloured[cell] else "normal",
                fontsize=9 if len(values.T) < 7 else 7,
                ha="center",
                va="center",
            )
