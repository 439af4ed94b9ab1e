"""What the figures of kernel cubes share: names, bands, and a panel for each cell."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from mqdist.estimation.paper.procedure import GROUPS
from mqdist.estimation.patches import NOT_FITTED
from mqdist.model.contract import OK
from mqdist.plots.canvas import RED, literal, note, panels
from mqdist.results.effects import as_grid
from mqdist.results.labels import fitted_daily
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.section import suggest
from mqdist.schema.terms import TERMS, kinds_among

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_KINDS = kinds_among(TERMS)  # those of any run
# Each kernel's title, and the axes that are logarithmic in the paper.
KERNELS = {t.kernel: (f"{t.title} kernel {t.symbol}", t.log_axes) for t in _KINDS.values()}
SUMS = {kind: f"{term.title} feedback {term.sum_symbol}" for kind, term in _KINDS.items()}
MOST_PER_SIDE = 10


def choose(name: str, choices: Collection[str], what: str) -> None:
    if name not in choices:
        raise InputError(f"{name!r} is not a {what} to plot. {suggest(str(name), choices)}")


def grid_of(kernels: xr.Dataset, *, history: bool = False) -> xr.Dataset:
    """The cubes as (target, source, ...). With `history`, any runs are along `date`."""
    if not isinstance(kernels, xr.Dataset) or "status" not in kernels:
        raise InputError("This figure takes the Dataset from fit, calibrate or open_kernels.")
    if history and "as_of" in kernels.dims:
        kernels = kernels.rename(as_of="date")
    kernels = as_grid(kernels)
    if not kernels["status"].size:
        raise InputError("The selection has no cell to plot. Widen it.")
    return kernels


def lags_of(kernels: xr.Dataset, dim: str = "lag") -> Array:
    if dim not in kernels.dims:
        raise InputError(f"This figure runs along {dim}. Select a range of it, not one value.")
    return kernels[dim].values


def unit_of(kernels: xr.Dataset) -> str:
    """What lags count."""
    return "days" if fitted_daily(kernels) else "bars"


def half_band(kernels: xr.Dataset, name: str) -> Array:
    """Half the width of the 95% band. Errors come from groups of days, or else from days."""
    freedom = (kernels["days"].compute() - 1).clip(min=1)
    if kernels.attrs.get("method") == "paper":
        freedom = freedom.clip(max=GROUPS - 1)
    return (kernels[f"{name}_se"] * stdtrit(freedom, 0.975)).values


def cell_panels(
    kernels: xr.Dataset, title: str, xlabel: str, sharey: bool = True
) -> tuple[Figure, Array]:
    """Targets down and sources across. Call it before loading anything: it may refuse."""
    targets, sources = kernels["target"].values, kernels["source"].values
    if max(len(targets), len(sources)) > MOST_PER_SIDE:
        raise InputError(
            f"A grid of {len(targets)} targets by {len(sources)} sources is unreadable. Choose up "
            f"to {MOST_PER_SIDE} of each with .sel(target=[...], source=[...]), or use heat_map "
            "or cross_section."
        )
    figure, axes = panels(len(targets), len(sources), title, xlabel, sharey)
    for ax, source in zip(axes[0], sources, strict=True):
        ax.set_title(f"from {literal(source)}", fontsize=9)
    for ax, target in zip(axes[:, 0], targets, strict=True):
        ax.set_ylabel(f"on {literal(target)}", fontsize=9)
    return figure, axes


def filled(
    kernels: xr.Dataset, axes: Array, values: Array
) -> Iterator[tuple[Axes, tuple[int, ...]]]:
    """The panels that have something to draw, with their cells. The others say why they do not."""
    statuses = kernels["status"].values.astype(object)
    for cell, ax in np.ndenumerate(axes):
        status = set(np.ravel(statuses[cell])) - {""}
        if np.nan_to_num(values[cell]).any():
            if kernels["status"].ndim == 2 and status != {OK}:
                ax.set_facecolor("#fdf1f0")
                ax.text(0.02, 0.03, "doubtful", color=RED, fontsize=8, transform=ax.transAxes)
            yield ax, cell
            continue
        ax.grid(False)
        if status <= {NOT_FITTED}:
            note(ax, NOT_FITTED, centre=True)
        elif OK in status or np.isfinite(values[cell]).any():
            note(ax, "none", centre=True)
        else:
            note(ax, "failed", colour=RED, centre=True)
