"""`method = "weighted"`: one pass of pilot-weighted moments, and one solve for each equation."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mqdist.estimation.method import Method
from mqdist.estimation.regression.basis import Basis, columns_of, unknowns_of
from mqdist.estimation.regression.inference import describe
from mqdist.estimation.regression.moments import Contribution, Moments, sums_size
from mqdist.estimation.regression.pools import Pooling
from mqdist.estimation.regression.solve import Solution, solve
from mqdist.estimation.regression.within import within_days
from mqdist.model.contract import Equations, Estimate, Pending, Total
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Model
from mqdist.schema.variables import CAP, KERNELS, WITHIN

# Solved at once, so many equations' matrices stay in the processor's cache.
UNKNOWNS_AT_ONCE = 5000


def estimate(equations: Equations, total: Total, model: Model) -> Pending:
    bases = (Basis.shape_free(model),) * equations.shape[1]
    contribution = pilot_contribution(equations, model, bases)
    return total.solved(contribution, partial(_solve_sums, contribution, bases, model.min_days))


def pilot_contribution(
    equations: Equations, model: Model, bases: Sequence[Basis]
) -> Contribution | Pooling:
    contribution = Contribution(equations, [bases] * len(equations), model.cap)
    return (
        Pooling(contribution) if model.layout == "factor" and contribution.within else contribution
    )


def _solve_sums(
    contribution: Contribution | Pooling, bases: Sequence[Basis], min_days: int, sums: Array
) -> Estimate:
    moments, found = contribution.unpack(sums), contribution.for_pools(sums)
    count, step = len(moments.sums), max(UNKNOWNS_AT_ONCE // moments.unknowns, 1)
    for start in range(0, count, step):
        part = slice(start, start + step)
        for name, values in from_moments(moments[part], bases, min_days)[1].items():
            if not start:
                found[name] = np.empty((count, *values.shape[1:]), values.dtype)
            found[name][part] = values
    return found


def from_moments(
    moments: Moments, bases: Sequence[Basis], min_days: int
) -> tuple[Solution, Estimate]:
    theta, inverse, status = solution = solve(moments, columns_of(bases), min_days)
    pooled = describe(theta, inverse @ moments.score_covariance @ inverse, status, moments, bases)
    return solution, pooled | within_days(moments, bases, status)


def _unknowns(model: Model, members: int) -> int:
    return unknowns_of([Basis.shape_free(model)] * members)


METHOD = Method(
    estimate,
    variables=lambda _: KERNELS | WITHIN | CAP,
    unknowns=_unknowns,
    moment_bytes=lambda model, n: 8 * sums_size(_unknowns(model, n), n, within=n > 1),
    pools=True,
)
