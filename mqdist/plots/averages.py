"""The mean and spread of a kernel across assets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from mqdist.plots.canvas import Scale, band, literal, note, panels, set_scales
from mqdist.plots.grids import KERNELS, choose, grid_of, lags_of, unit_of
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_SECTORS, MOST_EFFECTS = 15, 7
# The curves of one effect, as (curve, lag), and the position of each one's target.
Curves = tuple[Array, Array]


def cross_section(
    kernels: xr.Dataset,
    *,
    kernel: str = "phi",
    by_sector: bool | Mapping[str, str] = False,
    scale: Scale = "auto",
) -> Figure:
    """The mean of a kernel over assets, ± one standard deviation.

    Own effects and cross effects have a panel each. In the factor layout, so has each factor.

    Parameters
    ----------
    kernels : xarray.Dataset
        A result, or a selection of it.
    kernel : str
        "phi", "k", "leverage" or "phi_cross".
    by_sector : bool or dict
        A row for each sector of the targets: True for the model's, or {asset: sector}.
    scale : {"auto", "log", "linear"}
        The axes. "auto" follows the paper.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> process = mqdist.Process.exponential([1, 1], [[0.4, 0], [0.3, 0.4]], 0.5, lags=5)
    >>> series = mqdist.simulate(process, days=50, seed=0)
    >>> mqdist.plots.cross_section(mqdist.fit(series, lags=5)).get_suptitle()
    'Hawkes kernel φ across assets'
    """
    choose(kernel, KERNELS, "kernel")
    kernels = grid_of(kernels)
    lag, groups = lags_of(kernels), _groups(kernels, by_sector)
    effects = effects_of(kernels, kernel)
    if not effects:
        raise InputError(
            f"No cell has a {kernel} to average; factors are left out as targets. Check the "
            "selection, `status` and the model's terms."
        )
    if len(effects) > MOST_EFFECTS:
        raise InputError(f"{len(effects)} panels across are unreadable. Use .sel(source=[...]).")
    title, usual = KERNELS[kernel]
    caption = f"Lag ({unit_of(kernels)}). Mean ± one standard deviation."
    caption += " Dashed: all." * bool(by_sector)
    figure, axes = panels(len(groups), len(effects), f"{title} across assets", caption, "col")
    for column, (effect, (curves, targets)) in zip(axes.T, effects.items(), strict=True):
        column[0].set_title(effect, fontsize=9)
        drawn = [(curves.mean(0), np.zeros(len(lag)))]
        for ax, members in zip(column, groups.values(), strict=True):
            if len(chosen := curves[members[targets]]):
                drawn.append((chosen.mean(0), chosen.std(0, ddof=min(1, len(chosen) - 1))))
                band(ax, lag, *drawn[-1])
            if by_sector:
                ax.plot(lag, drawn[0][0], color="black", linestyle="--", linewidth=0.8)
            note(ax, f"n = {len(chosen):,}")
        set_scales(column[0], scale, usual, *np.swapaxes(drawn, 0, 1))
    for ax, name in zip(axes[:, 0], groups, strict=True):
        ax.set_ylabel(literal(name), fontsize=9)
    return figure


def effects_of(kernels: xr.Dataset, kernel: str) -> dict[str, Curves]:
    """The fitted curves, pooled by the panel that shows them."""
    targets, sources = kernels["target"].values, kernels["source"].values
    values, diagonal = kernels[kernel].values, targets[:, None] == sources
    fitted = np.isfinite(values).all(-1)

    def pooled(cube: Array, cells: Array) -> Curves:
        return cube[cells & fitted], np.nonzero(cells & fitted)[0]

    if kernels.attrs.get("layout") != "factor":
        pools = {"Own effect": pooled(values, diagonal), "Cross effects": pooled(values, ~diagonal)}
    else:
        residual = ~diagonal.any(1, keepdims=True)
        own = values * 0 if kernel == "phi_cross" else kernels[f"{kernel}_self"].values
        # All of a target's cells describe one equation, so its own effect counts once.
        pools = {"Own effect": pooled(own, residual & (fitted.cumsum(1) == 1))}
        indices = np.isin(sources, _sectors(kernels))
        for source in sources[~indices]:
            pools[f"From {literal(source)}"] = pooled(values, residual & (sources == source))
        pools["From the sector's index"] = pooled(values, residual & indices)
    return {name: pool for name, pool in pools.items() if pool[0].any()}


def _sectors(kernels: xr.Dataset) -> Array:
    labels = kernels["sector"].values if "sector" in kernels.coords else ""
    return np.broadcast_to(np.asarray(labels, object), kernels.sizes["target"])


def _groups(kernels: xr.Dataset, by_sector: bool | Mapping[str, str]) -> dict[str, Array]:
    """Each row's name, and which targets it takes."""
    if not by_sector:
        return {"": np.ones(kernels.sizes["target"], bool)}
    sectors = _sectors(kernels)
    if isinstance(by_sector, Mapping):
        sectors = np.array([by_sector.get(name, "") for name in kernels["target"].values], object)
    names = sorted(set(sectors) - {""})
    if not names:
        raise InputError("No target has a sector. Pass {asset: sector}, or set [model.sectors].")
    if len(names) > MOST_SECTORS:
        raise InputError(
            f"{len(names)} sectors are unreadable. Pass {{asset: sector}} for up to {MOST_SECTORS}."
        )
    return {name: sectors == name for name in names}
