"""For each pair of assets, whether one acts on the other more than the reverse."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtr

from mqdist.results.effects import adjusted, as_grid, strongest
from mqdist.schema.errors import InputError
from mqdist.schema.terms import Term

CAUTION = (
    "This is no test of who leads: a shared level alone can make one direction the stronger. "
    "For that, fit with time_reversal and use leads()."
)


class Directions(pd.DataFrame):
    """A DataFrame that prints with the caution, in a terminal and in a notebook."""

    @property
    def _constructor(self) -> type["Directions"]:
        return Directions

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n\n{CAUTION}"

    def _repr_html_(self) -> str | None:
        html = super()._repr_html_()
        return html and f"{html}<p>{CAUTION}</p>"


def directions(kernels: xr.Dataset, term: Term, within: bool) -> pd.DataFrame:
    kernels = as_grid(kernels)
    if kernels.attrs.get("layout") == "factor":
        raise InputError('In the factor layout no stock acts on a factor. Use layout = "pairs".')
    names = term.strength(within=within)
    if names.value not in kernels:
        raise InputError(f"This run is too old to have {names.value}. Calibrate again.")
    assets = kernels.get_index("target").intersection(kernels.get_index("source")).to_numpy()
    kernels = kernels.sel(target=assets, source=assets)
    # Effects compare only at unit variances.
    own, other = kernels["mean_square_self"].values, kernels["mean_square"].values
    unit = own ** (term.sum_units[0] / 2) * other ** (term.sum_units[1] / 2)
    value, error = kernels[names.value].values / unit, kernels[names.se].values / unit
    mirror = kernels[f"{term.stem}_within_mirror"].values if within else np.zeros(value.shape)
    # A negative effect is as strong as a positive one of its size.
    shared = np.sign(value * value.T) * (mirror + mirror.T) * error * error.T
    difference, se = np.abs(value) - np.abs(value.T), np.sqrt(error**2 + error.T**2 - shared)
    target, source = cells = np.nonzero((difference > 0) & (se > 0))
    freedom = np.maximum(kernels["days"].values[cells] - 1, 1)
    table = Directions(
        {
            "target": assets[target],
            "source": assets[source],
            "forward": value[cells],
            "reverse": value.T[cells],
            "difference": difference[cells],
            "se": se[cells],
            "p": 2 * stdtr(freedom, -difference[cells] / se[cells]),
        }
    )
    table.attrs["note"] = CAUTION
    return strongest(table.assign(q=adjusted(table["p"])), "difference", None)
