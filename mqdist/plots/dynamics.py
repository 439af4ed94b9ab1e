"""Feedback by time scale, spillovers, and the response to a shock."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.plots.canvas import GREY, band, label_names, literal, new_figure, note, panels
from mqdist.plots.grids import unit_of
from mqdist.results.equations import Fitted
from mqdist.results.labels import fitted_daily
from mqdist.results.spillovers import FROM_OTHERS, NET, TO_OTHERS, response_table, spillover_table
from mqdist.schema.errors import InputError
from mqdist.schema.section import suggest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_IN_GRID, MOST_IN_TABLE, MOST_PATHS = 6, 12, 8
TITLES = {
    "phi": "Hawkes feedback",
    "variance": "Feedback of the observed variance",
    "square": "Feedback of squared returns",
    "trend": "Feedback of squared trends",
    "leverage": "Leverage",
    "cross": "Covariance feedback",
}


def memory_kernels(kernels: xr.Dataset, *, term: str = "phi") -> Figure:
    """The memory equation's weights at each time scale, with 95% bands.

    Each target has a row: its own effect first, then its sources'. In the pairs layout, the own
    effect is that of the equation which forecasts use.

    Parameters
    ----------
    kernels : xarray.Dataset
        A result with `memory = true`, of up to six targets.
    term : {"phi", "variance", "square", "trend", "leverage", "cross"}
        Which `memory_` variable to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> series = mqdist.simulate(mqdist.Process(0.5, [0.3, 0.2]), days=50, seed=0)
    >>> mqdist.plots.memory_kernels(mqdist.fit(series, lags=2, memory=True)).get_suptitle()
    'Hawkes feedback by time scale'
    """
    if term not in TITLES:
        raise InputError(f"{term!r} is not a term of the memory equation. {suggest(term, TITLES)}")
    fitted, name = Fitted(kernels, memory=True), f"memory_{term}"
    if not 0 < len(fitted.targets) <= MOST_IN_GRID:
        raise InputError(
            f"There are {len(fitted.targets)} fitted targets. Choose 1 to {MOST_IN_GRID} with "
            ".sel(target=[...])."
        )
    rows = []
    for target in fitted.targets:
        home = [*fitted.sources(target), target][0]
        own = [(f"{name}_self", home, "its own past")] * (term != "cross")
        others = [s for s in fitted.fitted_sources(target) if s != target][:MOST_IN_GRID]
        rows.append(own + [(name, source, f"from {literal(source)}") for source in others])
    shape = len(rows), max(1, *map(len, rows))
    figure, axes = panels(
        *shape, f"{TITLES[term]} by time scale", f"Time scale, in {unit_of(kernels)}"
    )
    scales = fitted.kernels["scale_minutes"].values
    for target, cells, row in zip(fitted.targets, rows, axes, strict=True):
        row[0].set_ylabel(literal(target), fontsize=9)
        for (variable, source, label), ax in zip(cells, row, strict=False):
            value, se = (fitted.cells(v, target, [source])[0] for v in (variable, f"{variable}_se"))
            used = (value != 0) | (se > 0)  # a term is fitted at some scales only
            band(ax, scales[used], value[used], 1.96 * se[used])
            note(ax, label)
        for ax in row[max(len(cells), 1) :]:
            ax.set_axis_off()
    ticks = [*scales[:5:2], *scales[5:-1:2], scales[-1]]
    longest = str(ticks[-1]) if fitted_daily(kernels) else "a month"
    axes[0, 0].set_xscale("log")
    axes[0, 0].set_xticks(ticks, [*map(str, ticks[:-1]), longest])
    axes[0, 0].minorticks_off()
    return figure


def spillover_map(kernels: xr.Dataset, *, direct: bool = False, lags: int | None = None) -> Figure:
    """The table of `kernels.mq.spillovers` in percent, with shares from others coloured.

    Of more than twelve assets, it shows those that give and receive most. Totals are over all.

    Parameters
    ----------
    kernels : xarray.Dataset
        Of the joint or the factor layout, or one pair.
    direct, lags
        As for `kernels.mq.spillovers`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> process = mqdist.Process([0.5, 0.25], [[[0.5], [0.0]], [[0.25], [0.5]]])
    >>> kernels = mqdist.fit(mqdist.simulate(process, days=50, seed=0), lags=1)
    >>> mqdist.plots.spillover_map(kernels).get_suptitle()
    'Spillovers after all feedback'
    """
    return map_of_spillovers(spillover_table(Fitted(kernels), direct, lags), direct)


def map_of_spillovers(table: pd.DataFrame, direct: bool) -> Figure:
    count = len(table) - 2
    traffic = table[FROM_OTHERS].iloc[:count].abs() + table.loc[TO_OTHERS].iloc[:count].abs()
    shown = np.sort(np.argsort(-traffic.to_numpy(), kind="stable")[:MOST_IN_TABLE])
    part = table.iloc[[*shown, -2, -1], [*shown, *range(count, table.shape[1])]]
    percent, size = 100 * part.to_numpy(), len(shown)
    others = np.zeros(percent.shape, bool)
    others[:size, :size] = ~np.eye(size, dtype=bool)
    limit = np.abs(percent[others]).max(initial=0) or 1

    title = "Direct spillovers" if direct else "Spillovers after all feedback"
    figure = new_figure(max(0.5 * part.shape[1] + 2.2, 5), max(0.35 * len(part) + 2, 3.6), title)
    ax = figure.subplots()
    coloured = np.ma.masked_array(percent, ~others)
    ax.imshow(coloured, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    for (row, column), value in np.ndenumerate(percent):
        if np.isfinite(value):
            colour = "white" if others[row, column] and abs(value) > 0.6 * limit else "black"
            text = f"{value:z.0f}".replace("-", "−")
            ax.text(column, row, text, color=colour, fontsize=9, ha="center", va="center")
    ax.axhline(size - 0.5, color=GREY, linewidth=0.8)
    ax.axvline(size - 0.5, color=GREY, linewidth=0.8)
    label_names(ax.xaxis, part.columns.to_numpy(), "Source")
    label_names(ax.yaxis, part.index.to_numpy(), "Target")
    ax.tick_params("x", labelrotation=90 * (size > 2))
    key = f'Percent of the target\'s expected variance. "{NET.title()}" is given less received.'
    key += f"\n{size} of {count} assets are shown." * (size < count)
    figure.supxlabel(key, fontsize=8, color=GREY)
    return figure


def response_paths(
    kernels: xr.Dataset, source: str, *, size: float = -3.0, minutes: int | None = None
) -> Figure:
    """The paths of `kernels.mq.response`. Of more than eight targets, the rest are grey.

    Parameters
    ----------
    kernels : xarray.Dataset
        Of the joint or the factor layout, or one pair.
    source, size, minutes
        As for `kernels.mq.response`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> series = mqdist.simulate(mqdist.Process(0.5, [0.3, 0.2]), days=50, seed=0)
    >>> mqdist.plots.response_paths(mqdist.fit(series, lags=2), "A").get_suptitle()
    'Variance after a return of −3σ in A'
    """
    paths = 100 * response_table(Fitted(kernels), source, size, minutes)
    title = f"Variance after a return of {size:+g}σ".replace("-", "−") + f" in {literal(source)}"
    figure, ((ax,),) = panels(1, 1, title, f"{unit_of(kernels).title()} after the shock")
    order = paths.abs().sum().sort_values(ascending=False, kind="stable").index
    if len(order) > MOST_PATHS:
        ax.plot(paths[order[MOST_PATHS:]], color="#d1d5db", linewidth=0.5)
    lines = ax.plot(paths[order[:MOST_PATHS]], linewidth=1.4)
    ax.legend(lines, [literal(name) for name in order[:MOST_PATHS]], fontsize=8, frameon=False)
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_ylabel("Change, % of the mean variance", fontsize=9)
    return figure


def report_figures(kernels: xr.Dataset, chosen: list[str]) -> tuple[list[Figure], str | None]:
    """The figures of a report, and why spillovers are not among them if they are not."""
    fitted, figures = Fitted(kernels), []
    shown = [name for name in chosen if name in fitted.targets] or fitted.targets
    if fitted.memory and shown:
        figures.append(memory_kernels(fitted.kernels.sel(target=shown[:MOST_IN_GRID])))
    if len(fitted.targets) < 2:
        return figures, None
    if fitted.layout == "pairs" and len(fitted.targets) > 2:
        return figures, "Spillovers and responses need the joint or the factor layout, or one pair."
    try:
        direct, total = (spillover_table(fitted, direct, None) for direct in (True, False))
    except InputError as error:
        return figures, f"No spillovers. {error}"
    strongest = total.loc[TO_OTHERS].iloc[: len(fitted.targets)].idxmax()
    figures += [map_of_spillovers(total, False), map_of_spillovers(direct, True)]
    return [*figures, response_paths(kernels, strongest)], None
