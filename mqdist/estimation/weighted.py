"""`method = "weighted"`: one pass of pilot-weighted moments, and one solve for each equation."""

from collections.abc import Sequence

from mqdist.estimation.method import Method
from mqdist.estimation.regression.basis import Basis, columns_of, unknowns_of
from mqdist.estimation.regression.inference import describe
from mqdist.estimation.regression.moments import Contribution, Moments, sums_size
from mqdist.estimation.regression.pools import Pooling
from mqdist.estimation.regression.solve import Solution, solve
from mqdist.estimation.regression.within import within_days
from mqdist.model.contract import Equations, Estimate, Total
from mqdist.schema.settings import Model
from mqdist.schema.variables import CAP, KERNELS, WITHIN


def estimate(equations: Equations, total: Total, model: Model) -> Estimate:
    bases = (Basis.shape_free(model),) * equations.shape[1]
    moments, for_pools = pilot_moments(equations, total, model, bases)
    return from_moments(moments, bases, model.min_days)[1] | for_pools


def pilot_moments(
    equations: Equations, total: Total, model: Model, bases: Sequence[Basis]
) -> tuple[Moments, Estimate]:
    """Also gives what pools of stocks need of these equations, where the layout has any."""
    contribution = Contribution(equations, [bases] * len(equations), model.cap)
    if model.layout == "factor" and contribution.within:
        pooling = Pooling(contribution)
        return pooling.unpack(total(pooling, keep=True))
    return contribution.unpack(total(contribution, keep=True)), {}


def from_moments(
    moments: Moments, bases: Sequence[Basis], min_days: int
) -> tuple[Solution, Estimate]:
    theta, inverse, status = solution = solve(moments, columns_of(bases), min_days)
    pooled = describe(theta, inverse @ moments.score_covariance @ inverse, status, moments, bases)
    return solution, pooled | within_days(moments, bases)


def _unknowns(model: Model, members: int) -> int:
    return unknowns_of([Basis.shape_free(model)] * members)


METHOD = Method(
    estimate,
    variables=lambda _: KERNELS | WITHIN | CAP,
    unknowns=_unknowns,
    moment_bytes=lambda model, n: 8 * sums_size(_unknowns(model, n), n, within=n > 1),
    pools=True,
)
