"""Standard errors and tests from the solutions that leave out one group of days each."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtr

from mqdist.model.contract import Estimate
from mqdist.schema.settings import Model
from mqdist.schema.terms import COVARIANCE, HAWKES, LEVERAGE, ZUMBACH


def with_errors(values: Estimate, replicates: Sequence[Estimate], model: Model) -> Estimate:
    """One equation's `values` as (member, ...), with their `_se`, `_p` and `sums_covariance`.

    For G replicates θ_g, the covariance is (G − 1)/G Σ (θ_g − θ̄)(θ_g − θ̄)ᵀ. Tests are two-sided,
    against Student's t with G − 1 degrees of freedom. Errors and p-values are NaN without
    replicates, and for terms that are not in the model.
    """
    replicates = replicates or [{name: np.nan * value for name, value in values.items()}]
    groups = len(replicates)
    draws = {name: np.array([each[name] for each in replicates]) for name in values}
    # k and −k are the same fit, and Σk ≥ 0 flips between them when Σk is near zero.
    flipped = (draws["k"] * values["k"]).sum(-1) < 0
    draws["k"][flipped] *= -1
    draws["k_sum"][flipped] *= -1

    deviations = {name: np.sqrt(1 - 1 / groups) * (d - d.mean(0)) for name, d in draws.items()}
    found = {f"{name}_se": np.linalg.norm(d, axis=0) for name, d in deviations.items()}
    _blank_absent_terms(found, model)
    for value, error, p in (term.strength() for term in (HAWKES, ZUMBACH, LEVERAGE, COVARIANCE)):
        with np.errstate(divide="ignore", invalid="ignore"):
            found[p] = 2 * stdtr(groups - 1, -np.abs(values[value] / found[error]))
    sums = np.hstack([deviations["phi_sum"], deviations["phi_cross_sum"]])
    return values | found | {"sums_covariance": sums.T @ sums}


def _blank_absent_terms(errors: Estimate, model: Model) -> None:
    if not model.has("zumbach"):
        errors["K_se"][:, ~np.eye(model.lags, dtype=bool)] = np.nan
        for name in ("k_se", "k_sum_se", "zumbach_se", "zumbach_strength_se"):
            errors[name][:] = np.nan
    if not model.has("leverage"):
        errors["leverage_se"][:] = errors["leverage_sum_se"][:] = np.nan
    # A target has no covariance term with itself.
    absent = slice(1 if model.has("covariance") else None)
    for name in errors.keys() & {"phi_cross_se", "phi_cross_sum_se", "K_cross_se"}:
        errors[name][absent] = np.nan
