"""The covariance structures of the paper's method, with their fits."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from mqdist.model.kernels import rank_one
from mqdist.plots.canvas import BLUE, GREY, Scale, note, set_scales
from mqdist.plots.grids import cell_panels, choose, filled, grid_of, lags_of
from mqdist.results.labels import require_cubes
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The title, the axes that are logarithmic in the paper, and the parameters that a panel quotes.
STRUCTURES = {
    "C": ("C: variance with a past squared return", "xy", {"alpha": "α", "beta": "β"}),
    "D": ("D: variance with two past returns, rank-one part", "", {"a": "a", "b": "b"}),
    "D_cross": ("D×: variance with a past product of returns", "xy", {"alpha": "α", "beta": "β"}),
    "V": ("V: variance with a past return", "", {"a": "a", "b": "b"}),
}


def covariance_structures(
    kernels: xr.Dataset, *, structure: str = "C", scale: Scale = "auto"
) -> Figure:
    """A structure of `method="paper"` as measured, and the curve that was fitted to it.

    D is shown as the vector v for which ±v vᵀ is nearest to it off the diagonal, and D_cross by
    its diagonal.

    Parameters
    ----------
    kernels : xarray.Dataset
        Up to 10 targets and sources of a result of that method.
    structure : str
        "C", "D", "D_cross" or "V", or "C_self", "D_self" or "V_self".
    scale : {"auto", "log", "linear"}
        The axes. "auto" follows the paper.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> process = mqdist.Process.exponential([1, 1], [[0.4, 0], [0.3, 0.4]], 0.5, lags=5)
    >>> series = mqdist.simulate(process, days=50, seed=0)
    >>> kernels = mqdist.fit(series, lags=5, method="paper", jackknife=False)
    >>> mqdist.plots.covariance_structures(kernels).get_suptitle()
    'C: variance with a past squared return'
    """
    choose(structure, [*STRUCTURES, "C_self", "D_self", "V_self"], "structure")
    kernels = grid_of(kernels)
    if structure.startswith("D"):
        require_cubes(kernels)
    if structure not in kernels:
        raise InputError('These kernels have no covariance structures. Fit with method="paper".')
    stem = structure.removesuffix("_self")
    title, usual, quoted = STRUCTURES[stem]
    lag = lags_of(kernels, "lag1" if stem.startswith("D") else "lag")
    caption = "Lag (bars). Crosses are measured, and lines are fitted."
    figure, axes = cell_panels(kernels, title + " (own)" * (stem != structure), caption)
    measured, fitted = _curves(kernels, structure, lag)
    parameters = {symbol: kernels[f"{structure}_{name}"].values for name, symbol in quoted.items()}
    for ax, cell in filled(kernels, axes, measured):
        ax.axhline(0, color=GREY, linewidth=0.6)
        ax.plot(lag, measured[cell], "x", color=BLUE, markersize=4, markeredgewidth=0.9)
        if np.isfinite(fitted[cell]).any():
            ax.plot(lag, fitted[cell], color="black", linewidth=1.2)
            note(ax, ", ".join(f"{symbol} = {p[cell]:.2g}" for symbol, p in parameters.items()))
    # The step from one lag to the next stands in for an error, which structures do not have.
    noise = np.abs(np.diff(measured, prepend=measured[..., :1]))
    typical = np.median(noise[np.isfinite(noise)]) if np.isfinite(noise).any() else 0.0
    set_scales(axes[0, 0], scale, usual, np.array([measured, fitted]), np.array(typical))
    return figure


def _curves(kernels: xr.Dataset, name: str, lag: Array) -> tuple[Array, Array]:
    if not name.startswith("D"):
        return kernels[name].values, kernels[f"{name}_smooth"].values
    square = kernels.sel(lag2=lag)
    if name == "D_cross":
        measured, fitted = (square[n].values.diagonal(0, -2, -1) for n in (name, f"{name}_smooth"))
        return measured, fitted
    a, b = (kernels[f"{name}_{parameter}"].values[..., None] for parameter in "ab")
    sign = np.where(a < 0, -1.0, 1.0)
    measured = sign * rank_one(sign[..., None] * square[name].values)
    return measured, sign * np.sqrt(np.abs(a)) * np.exp(-b * lag)
