"""A target's whole equation, gathered from the cells that describe it."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from mqdist.model.forecast import Equation
from mqdist.model.process import Process
from mqdist.results.effects import names_of
from mqdist.schema.errors import InputError
from mqdist.schema.section import suggest
from mqdist.schema.terms import TERMS


class Named(NamedTuple):
    members: list[str]  # the target, then its other sources
    equation: Equation


def fitted_targets(kernels: xr.Dataset) -> list[str]:
    return list(kernels["target"].values[np.isfinite(kernels["phi_sum"].values).any(1)])


def equation_of(kernels: xr.Dataset, target: str, partner: str | None = None) -> Named:
    """In the pairs layout, `partner` chooses the equation: by default the most significant."""
    if target not in (known := fitted_targets(kernels)):
        raise InputError(
            f"There are no kernels for {target!r}: see status. {suggest(target, known)}"
        )
    row = kernels.sel(target=target)
    fitted = list(row["source"].values[np.isfinite(row["phi_sum"].values)])
    others = [name for name in fitted if name != target]
    if partner is not None and (kernels.attrs["layout"] != "pairs" or partner not in fitted):
        raise InputError(
            f"{target!r} has no pair equation with {partner!r}. Partners apply to the pairs "
            "layout, and to cells that were fitted."
        )
    if kernels.attrs["layout"] == "pairs" and others:
        scores = sum(
            ((row[value] / row[se]) ** 2).fillna(0) for value, se, _ in map(names_of, TERMS)
        )
        partner = partner or others[xr.DataArray(scores).sel(source=others).values.argmax()]
        others = [partner] * (partner != target)
    home, cells = row.sel(source=(others or [target])[0]), row.sel(source=others)

    def stacked(name: str) -> np.ndarray:
        own = home[f"{name}_self"].values
        return np.concatenate([own[None], cells[name].values]) if others else own[None]

    K = stacked("K")
    cross = np.zeros_like(K)
    if others and "K_cross" in cells:
        cross[1:] = cells["K_cross"].values
    elif others:
        cross[1:] = cells["phi_cross"].values[..., None] * np.eye(K.shape[-1])
    squares = stacked("mean_square")
    covariance = np.r_[squares[0], cells["covariance"].values]
    equation = Equation(float(home["baseline"]), K, stacked("leverage"), cross, squares, covariance)
    return Named([target, *others], equation)


def process_of(kernels: xr.Dataset) -> Process:
    assets = fitted_targets(kernels)
    if not assets or (kernels.attrs["layout"] == "pairs" and len(assets) > 2):
        raise InputError(
            "Pairs are fitted one at a time, so choose one that was fitted first: "
            '.sel(target=["A", "B"], source=["A", "B"]).'
        )
    n, lags = len(assets), kernels.sizes["lag"]
    baseline, leverage, covariance = np.zeros(n), np.zeros((n, n, lags)), np.zeros((n, n))
    K, K_cross = np.zeros((2, n, n, lags, lags))
    for i, target in enumerate(assets):
        members, equation = equation_of(kernels, target)
        if absent := set(members) - set(assets):
            raise InputError(f"{target!r} is driven by {min(absent)!r}. Select that target too.")
        j = [assets.index(name) for name in members]
        baseline[i], K[i, j], leverage[i, j], K_cross[i, j] = equation[:4]
        covariance[i, j] = covariance[j, i] = equation.covariance
    spread = np.sqrt(covariance.diagonal())
    return Process(
        baseline,
        np.diagonal(K, axis1=2, axis2=3),
        K=K,
        leverage=leverage,
        phi_cross=np.diagonal(K_cross, axis1=2, axis2=3),
        K_cross=K_cross,
        correlation=covariance / np.outer(spread, spread),
        covariance=covariance,
        assets=assets,
    )
