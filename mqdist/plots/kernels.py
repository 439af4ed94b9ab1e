"""Kernels lag by lag, and their sums through time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from mqdist.plots.canvas import BLUE, GREY, RED, Scale, band, label_dates, module, set_scales
from mqdist.plots.grids import (
    KERNELS,
    SUMS,
    cell_panels,
    choose,
    filled,
    grid_of,
    half_band,
    lags_of,
    unit_of,
)
from mqdist.results.accessor import curves_of
from mqdist.results.effects import term_of
from mqdist.results.leads import why_no_leads
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.reversal import WAYS, curve_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

OWN = ", the target's own"


def kernel_grid(kernels: xr.Dataset, *, kernel: str = "phi", scale: Scale = "auto") -> Figure:
    """One kernel with its 95% band, in a panel for each target and source.

    Parameters
    ----------
    kernels : xarray.Dataset
        Up to 10 targets and sources. The result of `open_history` gives a line for each date
        instead of a band.
    kernel : str
        "phi", "k", "leverage" or "phi_cross", or one of their `_self` forms.
    scale : {"auto", "log", "linear"}
        The axes. "auto" follows the paper.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> process = mqdist.Process.exponential([1, 1], [[0.4, 0], [0.3, 0.4]], 0.5, lags=5)
    >>> series = mqdist.simulate(process, days=50, seed=0)
    >>> mqdist.plots.kernel_grid(mqdist.fit(series, lags=5), kernel="k").get_suptitle()
    'Zumbach kernel k'
    """
    kernels = grid_of(kernels, history=True)
    choose(kernel, curves_of(kernels), "kernel")
    title, usual = KERNELS[kernel.removesuffix("_self")]
    title += OWN * kernel.endswith("_self")
    lag, dated = lags_of(kernels), "date" in kernels.dims
    caption = f"Lag ({unit_of(kernels)})" + ". Bands are 95% intervals." * (not dated)
    figure, axes = cell_panels(kernels, title, caption)
    values, half = kernels[kernel].values, half_band(kernels, kernel)
    colours = _date_colours(figure, kernels["date"].values) if dated else np.empty(0)
    for ax, cell in filled(kernels, axes, values):
        if dated:
            ax.axhline(0, color=GREY, linewidth=0.6)
            for curve, colour in zip(values[cell], colours, strict=True):
                ax.plot(lag, curve, color=colour, linewidth=1.1)
        else:
            band(ax, lag, values[cell], half[cell])
    set_scales(axes[0, 0], scale, usual, values, half)
    return figure


def both_ways(kernels: xr.Dataset, *, kind: str = "hawkes", own: bool = False) -> Figure:
    """A within-day kernel forwards and backwards in time, in a panel for each target and source.

    Feedback shows as a forward curve beyond the backward one. For "zumbach" the curves are each
    lag's share of the strength, which is near k² and averages zero for noise.

    Parameters
    ----------
    kernels : xarray.Dataset
        From a fit with `time_reversal`. Up to 10 targets and sources.
    kind : str
        "hawkes", "zumbach", "leverage" or "covariance".
    own : bool
        Show the target's effect on itself in each cell's equation.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> process = mqdist.Process.exponential([1, 1], [[0.4, 0], [0.3, 0.4]], 0.5, lags=5)
    >>> series = mqdist.simulate(process, days=50, seed=0)
    >>> kernels = mqdist.fit(series, lags=5, time_reversal=True)
    >>> mqdist.plots.both_ways(kernels).get_suptitle()
    'Hawkes kernel φ within days, both ways in time'
    """
    kernels = grid_of(kernels)
    if reason := why_no_leads(kernels):
        raise InputError(reason)
    term, lag = term_of(kernels, kind, own), lags_of(kernels)
    title = f"{KERNELS[term.kernel][0]}{'²' * term.squared} within days, both ways in time"
    figure, axes = cell_panels(kernels, title + OWN * own, "Lag (bars). Bands are 95% intervals.")
    names = [curve_name(term, way, own) for way in WAYS]
    values = np.array([kernels[name].values for name in names])
    half = np.array([half_band(kernels, name) for name in names])
    lines: list[Line2D] = []
    for ax, cell in filled(kernels, axes, values[0]):
        ax.axhline(0, color=GREY, linewidth=0.6)
        lines = []
        for way, (colour, style) in enumerate([(BLUE, "-"), (RED, "--")]):
            curve, width = values[way][cell], half[way][cell]
            ax.fill_between(
                lag, curve - width, curve + width, color=colour, alpha=0.18, linewidth=0
            )
            lines += ax.plot(
                lag, curve, style, color=colour, linewidth=1.4, marker="." * (len(lag) < 16)
            )
    if lines:
        figure.legend(lines, WAYS, loc="outside right center", frameon=False, fontsize=9)
    set_scales(axes[0, 0], "linear", "", values, half)
    return figure


def through_time(history: xr.Dataset, *, kind: str = "hawkes", own: bool = False) -> Figure:
    """A kernel's sum in each run of a history, with its 95% band.

    Parameters
    ----------
    history : xarray.Dataset
        Runs along `as_of`, as from `open_history`.
    kind : str
        "hawkes", "zumbach", "leverage" or "covariance".
    own : bool
        Show the target's effect on itself in each cell's equation.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> process = mqdist.Process.exponential([1, 1], [[0.4, 0], [0.3, 0.4]], 0.5, lags=5)
    >>> series = mqdist.simulate(process, days=50, seed=0)
    >>> runs = [mqdist.fit(series.isel(day=slice(n)), lags=5) for n in (30, 50)]
    >>> history = xr.concat(runs, pd.Index(series["day"].values[[29, 49]], name="as_of"))
    >>> mqdist.plots.through_time(history).get_suptitle()
    'Hawkes feedback Σφ'
    """
    history = grid_of(history, history=True)
    name = term_of(history, kind, own).total(own=own).value
    if "date" not in history.dims:
        raise InputError("through_time takes runs along as_of. Open them with open_history.")
    caption = "Last day of data. Bands are 95% intervals."
    figure, axes = cell_panels(history, SUMS[kind] + OWN * own, caption, sharey=False)
    dates, values, half = history["date"].values, history[name].values, half_band(history, name)
    for ax in axes.flat:
        ax.tick_params(labelleft=False, left=False)
    for ax, cell in filled(history, axes, values):
        ax.tick_params(labelleft=True, left=True)
        band(ax, dates, values[cell], half[cell])
        # A date with no neighbour has no area to shade.
        known = np.pad(np.isfinite(values[cell]), 1)
        alone = ~known[:-2] & ~known[2:]
        ax.errorbar(dates[alone], values[cell][alone], half[cell][alone], fmt="none", color=BLUE)
    margin = max((dates.max() - dates.min()) / 25, np.timedelta64(3, "D"))
    axes[0, 0].set_xlim(dates.min() - margin, dates.max() + margin)
    label_dates(axes[0, 0].xaxis)
    return figure


def _date_colours(figure: Figure, dates: Array) -> Array:
    days = module("dates").date2num(dates)
    span = module("colors").Normalize(days.min() - 3, days.max() + 3)
    shades = module("cm").ScalarMappable(span, "viridis_r")
    bar = figure.colorbar(shades, ax=figure.axes, aspect=40)
    bar.ax.tick_params(labelsize=8)
    label_dates(bar.ax.yaxis)
    return shades.to_rgba(days)
