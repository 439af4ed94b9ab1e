"""Standard errors and tests from replicates of an estimate, such as those of a jackknife."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from mqdist.model.contract import Estimate
from mqdist.model.kernels import summarise, trend_template
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Model
from mqdist.schema.terms import ZUMBACH


class Kernels(NamedTuple):
    """The solution of one equation."""

    K: Array  # (member, lag, lag)
    leverage: Array  # (member, lag)
    phi_cross: Array  # (member, lag); zero for member 0
    baseline: Array | float
    K_cross: Array | None = None  # (member, lag, lag)


def with_errors(
    central: Kernels,
    replicates: Sequence[Kernels],
    model: Model,
    *,
    factor: float,
    freedom: float,
) -> Estimate:
    """One equation's kernels and sums, their `_se` and `_p`, and `sums_covariance`.

    A variance is `factor` times the sum of the replicates' squared deviations from their mean:
    (G − 1) / G for a jackknife of G groups, ½ for θ ± each column of a Cholesky factor. Tests are
    two-sided, against Student's t with `freedom` degrees, which may be infinite. Errors and
    p-values are NaN without replicates, and for terms that are not in the model.
    """
    values = _describe(central)
    draws = [_describe(replicate) for replicate in replicates]
    for draw in draws:
        # k and −k are the same fit, and Σk ≥ 0 flips between them when Σk is near zero.
        sign = np.where((draw["k"] * values["k"]).sum(-1) < 0, -1, 1)
        draw["k"], draw["k_sum"] = draw["k"] * sign[:, None], draw["k_sum"] * sign

    deviations = {
        name: _deviations(value, [draw[name] for draw in draws], factor)
        for name, value in values.items()
    }
    errors = {name: np.linalg.norm(deviation, axis=0) for name, deviation in deviations.items()}
    _blank_absent_terms(errors, model)
    tests = {
        f"{name}_p": _p_value(values[f"{name}_sum"], errors[f"{name}_sum"], freedom)
        for name in ("phi", "leverage", "phi_cross")
    }
    tests |= trend_strength(central, replicates, model, factor=factor, freedom=freedom)
    sums = np.concatenate([deviations["phi_sum"], deviations["phi_cross_sum"]], axis=1)
    named = {f"{name}_se": error for name, error in errors.items()}
    return values | named | tests | {"sums_covariance": sums.T @ sums}


def trend_strength(
    central: Kernels, replicates: Sequence[Kernels], model: Model, *, factor: float, freedom: float
) -> Estimate:
    """Σk² is positive even for noise, so this tests a linear measure of K off its diagonal."""
    template = trend_template(central.K.shape[-1])
    trend, *draws = (np.tensordot(kernels.K, template) for kernels in (central, *replicates))
    error = np.linalg.norm(_deviations(trend, draws, factor), axis=0)
    error *= 1 if model.has("zumbach") else np.nan
    return dict(
        zip(ZUMBACH.strength(), (trend, error, _p_value(trend, error, freedom)), strict=True)
    )


def _deviations(value: Array, draws: list[Array], factor: float) -> Array:
    """Scaled so that their products add up to a covariance."""
    stack = np.array(draws or [np.full_like(value, np.nan)])
    return np.sqrt(factor) * (stack - stack.mean(0))


def _p_value(value: Array, error: Array, freedom: float) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 * stdtr(freedom, -np.abs(value / error))


def _describe(kernels: Kernels) -> Estimate:
    values = summarise(kernels.K, leverage=kernels.leverage, phi_cross=kernels.phi_cross)
    values["baseline"] = np.asarray(kernels.baseline, dtype=np.float64)
    if kernels.K_cross is not None:
        values["K_cross"] = kernels.K_cross
    return values


def _blank_absent_terms(errors: Estimate, model: Model) -> None:
    if not model.has("zumbach"):
        errors["K"][:, ~np.eye(errors["K"].shape[-1], dtype=bool)] = np.nan
        for name in ("k", "k_sum", "zumbach"):
            errors[name][:] = np.nan
    if not model.has("leverage"):
        errors["leverage"][:] = errors["leverage_sum"][:] = np.nan
    # A target has no covariance term with itself.
    absent = slice(1 if model.has("covariance") else None)
    for name in errors.keys() & {"phi_cross", "phi_cross_sum", "K_cross"}:
        errors[name][absent] = np.nan
