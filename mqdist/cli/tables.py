"""The tables that close a job."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from mqdist.api.effects import KINDS, names_of
from mqdist.cli.terminal import print_table

MOST_ROWS = 25
FAULTS = ("duplicates", "conflicts", "unsorted", "junk", "rejected", "stale", "feed_errors")


def with_error(value: float, error: float) -> str:
    if np.isnan(error):
        return "" if value == 0 or np.isnan(value) else f"{value:.3f}"
    return f"{value:.3f}±{error:.3f}"


def _title(title: str, count: int, chosen: str) -> str:
    return title + (f" ({MOST_ROWS} of {count}: {chosen})" if count > MOST_ROWS else "")


def print_quality(assets: Mapping[str, Mapping[str, float]]) -> None:
    names = sorted(sorted(assets, key=lambda name: assets[name]["coverage"])[:MOST_ROWS])
    faults = [fault for fault in FAULTS if any(assets[name][fault] for name in names)]
    print_table(
        _title("Bars", len(assets), "the least covered"),
        ["asset", "days", "bars", "coverage", *(fault.replace("_", " ") for fault in faults)],
        (
            [name, *(f"{row[key]:,.0f}" for key in ("days", "bars")), f"{row['coverage']:.1%}"]
            + [f"{row[fault]:,.0f}" for fault in faults]
            for name in names
            for row in [assets[name]]
        ),
    )


def print_sums(kernels: xr.Dataset) -> None:
    targets, sources = kernels["target"].values, kernels["source"].values
    own, endogeneity = kernels["phi_self_sum"].values, kernels["endogeneity"].values
    sums = [(kernels[value].values, kernels[se].values) for value, se, _ in map(names_of, KINDS)]
    fitted = np.argwhere(np.isfinite(own))
    strength = (np.abs(kernels["phi_sum"].values) * (targets[:, None] != sources))[tuple(fitted.T)]

    def row(t: int, s: int) -> list[str]:
        effects = (with_error(values[t, s], errors[t, s]) for values, errors in sums)
        return [targets[t], sources[s], *effects, f"{own[t, s]:.2f}", f"{endogeneity[t, s]:.2f}"]

    print_table(
        _title("Kernel sums: the source's effect on the target", len(fitted), "largest cross Σφ"),
        ["target", "source", "Σφ", "Σk²", "ΣL", "Σφ×", "own Σφ", "endog."],
        (row(*cell) for cell in fitted[np.sort(np.argsort(-strength)[:MOST_ROWS])]),
        labels=2,
    )
