"""`method = "weighted"`: one pass of pilot-weighted moments, and one solve for each equation."""

from mqdist.estimation.regression.basis import Basis, columns_of, unknowns_of
from mqdist.estimation.regression.inference import describe
from mqdist.estimation.regression.moments import Contribution, Moments
from mqdist.estimation.regression.solve import solve
from mqdist.model.contract import Equations, Estimate, Total
from mqdist.schema.settings import Model


def estimate(equations: Equations, total: Total, model: Model) -> Estimate:
    bases = (Basis.shape_free(model),) * equations.shape[1]
    moments = pilot_moments(equations, total, bases)
    theta, inverse, status = solve(moments, columns_of(bases), model.min_days)
    return describe(theta, inverse @ moments.score_covariance @ inverse, status, moments, bases)


def pilot_moments(equations: Equations, total: Total, bases: tuple[Basis, ...]) -> Moments:
    sums = total(Contribution(equations, [bases] * len(equations)), keep=True)
    return Moments(sums, unknowns_of(bases))
