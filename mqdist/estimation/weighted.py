"""`method = "weighted"`: one pass of pilot-weighted moments, and one solve for each equation."""

from functools import partial

import numpy as np

from mqdist.estimation.method import Method
from mqdist.estimation.regression.basis import Basis
from mqdist.estimation.regression.inference import describe
from mqdist.estimation.regression.lagged import Lagged
from mqdist.estimation.regression.moments import Contribution, Moments, sums_size
from mqdist.estimation.regression.pools import Pool, Pooling
from mqdist.estimation.regression.reversal import (
    BothWays,
    Paired,
    PairedPool,
    contrasts,
    paired_size,
)
from mqdist.estimation.regression.solve import Solution, solve
from mqdist.estimation.regression.within import within_days
from mqdist.model.contract import Equations, Estimate, Pending, Total
from mqdist.schema.arrays import Array
from mqdist.schema.reversal import reversal_variables
from mqdist.schema.settings import Model
from mqdist.schema.variables import CAP, Variable, kernel_variables, within_variables

# Solved at once, so many equations' matrices stay in the processor's cache.
UNKNOWNS_AT_ONCE = 5000


def features_of(model: Model, members: int) -> Lagged:
    return Lagged((Basis.shape_free(model),) * members, shared_pilot=model.pilot == "shared")


def estimate(equations: Equations, total: Total, model: Model) -> Pending:
    features = features_of(model, equations.shape[1])
    contribution = pilot_contribution(equations, model, features)
    return total.solved(contribution, partial(_solve_sums, contribution, features, model.min_days))


def pilot_contribution(
    equations: Equations, model: Model, features: Lagged
) -> Contribution | Pooling:
    several = equations.shape[1] > 1
    kind = BothWays if model.time_reversal else Contribution
    # Unless time is reversed, only cross effects are read with a baseline for each day.
    within, shared = several or model.time_reversal, features.shared_pilot
    contribution = kind(equations, [features], model.cap, within, shared_pilot=shared)
    return Pooling(contribution) if model.layout == "factor" and several else contribution


def empty_pool(model: Model, features: Lagged) -> Pool:
    """For the sums of `pilot_contribution`."""
    members = features.member_of
    return PairedPool(members) if model.time_reversal else Pool(members, within=True)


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
    found = describe(theta, covariance, status, moments, features.bases)
    found |= within_days(moments, features, status)
    if isinstance(moments, Paired):
        found |= contrasts(moments, features, status)
    return solution, found


def within_day_variables(model: Model) -> dict[str, Variable]:
    reversed_kinds = model.kinds if model.time_reversal else ()
    return within_variables(model.kinds) | reversal_variables(reversed_kinds)


def _unknowns(model: Model, members: int) -> int:
    return len(features_of(model, members).member_of)


def _moment_bytes(model: Model, members: int) -> int:
    size = _unknowns(model, members), members
    return 8 * (paired_size(*size) if model.time_reversal else sums_size(*size, within=members > 1))


METHOD = Method(
    estimate,
    variables=lambda model: kernel_variables(model.kinds) | within_day_variables(model) | CAP,
    unknowns=_unknowns,
    moment_bytes=_moment_bytes,
    pools=True,
)
