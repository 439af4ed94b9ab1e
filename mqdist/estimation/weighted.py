"""`method = "weighted"`: one pass of pilot-weighted moments, and one solve for each equation."""

from functools import partial

import numpy as np

from mqdist.estimation.method import Method
from mqdist.estimation.regression.basis import Basis
from mqdist.estimation.regression.inference import describe
from mqdist.estimation.regression.lagged import Lagged
from mqdist.estimation.regression.moments import Contribution, Moments, sums_size
from mqdist.estimation.regression.pools import Pooling
from mqdist.estimation.regression.solve import Solution, solve
from mqdist.estimation.regression.within import within_days
from mqdist.model.contract import Equations, Estimate, Pending, Total
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Model
from mqdist.schema.variables import CAP, kernel_variables, within_variables

# Solved at once, so many equations' matrices stay in the processor's cache.
UNKNOWNS_AT_ONCE = 5000


def features_of(model: Model, members: int) -> Lagged:
    return Lagged((Basis.shape_free(model),) * members)


def estimate(equations: Equations, total: Total, model: Model) -> Pending:
    features = features_of(model, equations.shape[1])
    contribution = pilot_contribution(equations, model, features)
    return total.solved(contribution, partial(_solve_sums, contribution, features, model.min_days))


def pilot_contribution(
    equations: Equations, model: Model, features: Lagged
) -> Contribution | Pooling:
    """Only cross effects are read with a baseline for each day."""
    contribution = Contribution(equations, [features], model.cap, within=equations.shape[1] > 1)
    pooled = model.layout == "factor" and contribution.within
    return Pooling(contribution) if pooled else contribution


def _solve_sums(
    contribution: Contribution | Pooling, features: Lagged, min_days: int, sums: Array
) -> Estimate:
    moments, found = contribution.unpack(sums), contribution.for_pools(sums)
    count, step = len(moments.sums), max(UNKNOWNS_AT_ONCE // moments.unknowns, 1)
    for start in range(0, count, step):
        part = slice(start, start + step)
        for name, values in from_moments(moments[part], features, min_days)[1].items():
            if not start:
                found[name] = np.empty((count, *values.shape[1:]), values.dtype)
            found[name][part] = values
    return found


def from_moments(moments: Moments, features: Lagged, min_days: int) -> tuple[Solution, Estimate]:
    theta, inverse, status = solution = solve(moments, features.member_of, min_days)
    covariance = inverse @ moments.score_covariance @ inverse
    pooled = describe(theta, covariance, status, moments, features.bases)
    return solution, pooled | within_days(moments, features, status)


def _unknowns(model: Model, members: int) -> int:
    return len(features_of(model, members).member_of)


METHOD = Method(
    estimate,
    variables=lambda model: kernel_variables(model.kinds) | within_variables(model.kinds) | CAP,
    unknowns=_unknowns,
    moment_bytes=lambda model, n: 8 * sums_size(_unknowns(model, n), n, within=n > 1),
    pools=True,
)
