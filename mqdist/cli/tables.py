"""The table of kernel sums that closes a calibration."""

import numpy as np
import xarray as xr

from mqdist.cli.terminal import MOST_ROWS, abridged, print_table
from mqdist.results.effects import names_of
from mqdist.schema.terms import TERMS


def with_error(value: float, error: float) -> str:
    if np.isnan(error):
        return "" if value == 0 or np.isnan(value) else f"{value:.3f}"
    return f"{value:.3f}±{error:.3f}"


def print_sums(kernels: xr.Dataset) -> None:
    targets, sources = kernels["target"].values, kernels["source"].values
    own, endogeneity = kernels["phi_self_sum"].values, kernels["endogeneity"].values
    sums = [(kernels[value].values, kernels[se].values) for value, se, _ in map(names_of, TERMS)]
    fitted = np.argwhere(np.isfinite(own))
    strength = (np.abs(kernels["phi_sum"].values) * (targets[:, None] != sources))[tuple(fitted.T)]

    def row(t: int, s: int) -> list[str]:
        effects = (with_error(values[t, s], errors[t, s]) for values, errors in sums)
        return [targets[t], sources[s], *effects, f"{own[t, s]:.2f}", f"{endogeneity[t, s]:.2f}"]

    print_table(
        abridged("Kernel sums: the source's effect on the target", len(fitted), "largest cross Σφ"),
        ["target", "source", "Σφ", "Σk²", "ΣL", "Σφ×", "own Σφ", "endog."],
        (row(*cell) for cell in fitted[np.sort(np.argsort(-strength)[:MOST_ROWS])]),
        labels=2,
    )
