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
            [name, *(f"{row[key]:,.0f}" for key in ("days", "bars")), f"{row['coverage']:.0%}"]
            + [f"{row[fault]:,.0f}" for fault in faults]
            for name in names
            for row in [assets[name]]
        ),
    )


def print_sums(kernels: xr.Dataset) -> None:
    hawkes = kernels["phi_sum"].values
    fitted = np.argwhere(np.isfinite(hawkes))
    shown = fitted[np.sort(np.argsort(-np.abs(hawkes[tuple(fitted.T)]))[:MOST_ROWS])]
    columns = [names_of("hawkes", own=True), *map(names_of, KINDS)]
    sums = [(kernels[value].values, kernels[error].values) for value, error, _ in columns]
    targets, sources, endogeneity = (kernels[n].values for n in ("target", "source", "endogeneity"))
    print_table(
        _title("Kernel sums: the source's effect on the target", len(fitted), "the largest Σφ"),
        ["target", "source", "own Σφ", "Σφ", "Σk²", "ΣL", "Σφ×", "endogeneity"],
        (
            [
                targets[t],
                sources[s],
                *(with_error(v[t, s], e[t, s]) for v, e in sums),
                f"{endogeneity[t, s]:.3f}",
            ]
            for t, s in shown
        ),
    )
