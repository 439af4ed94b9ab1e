"""Solve the memory equation, and the two simpler ones that its forecasts fall back on."""

from typing import NamedTuple

import numpy as np

from mqdist.estimation.memory.features import Exponential
from mqdist.estimation.regression import gram
from mqdist.estimation.regression.moments import Moments
from mqdist.estimation.regression.solve import Prior, solve
from mqdist.model.contract import OK
from mqdist.schema.arrays import Array
from mqdist.schema.terms import CROWD, HAWKES, SQUARES, VARIANCES

# Neighbouring scales are nearly collinear. Each weight is drawn towards the plain equation's, as
# by a Gaussian prior of this standard deviation, which matters less as the history grows. It is
# about the size of one weight, when some sixteen of them share a feedback near one.
PRIOR_SPREAD = 0.06
LEAST_NOISE = 1e-3  # so that a perfect fit still has a prior


class Weights(NamedTuple):
    """Each is (equation, unknown), but for the covariance and `fitted`."""

    theta: Array
    covariance: Array  # (equation, unknown, unknown)
    plain: Array  # on the target's own variances and squares, with no negative weight
    alone: Array  # on all of the target's own past
    fitted: Array  # (equation,)


def towards_plain(
    moments: Moments, features: Exponential, usable: Array, spread: float = PRIOR_SPREAD
) -> Weights:
    """`usable` is (equation, member). The weights of the other members stay zero.

    With A, b and S as in `Moments`, the plain weights p minimise pᵀA p − 2 bᵀp over p ≥ 0. They
    leave each minute a weighted noise s², so the prior's precision is P = s² / spread², and
    zero for the baseline. Then θ = p + (A + P)⁻¹ (b − A p). Its covariance is
    (A + P)⁻¹ (S + s² P) (A + P)⁻¹, where s² P is the error that shrinking may have made.
    """
    member, matrix, vector = features.member_of, moments.matrix, moments.vector
    fitted = usable[:, 0] & np.isfinite(moments.sums).all(1) & (matrix[:, 0, 0] > 0)
    matrix[~fitted], vector[~fitted] = np.eye(len(member)), 0
    free, own, positive = roles_of(matrix, features)
    free &= usable[:, member] | (member == 0)
    plain = np.array(list(map(not_negative, matrix, vector, free & positive)))
    noise = noise_at(moments, plain)
    precision = np.outer(noise, np.arange(len(member)) > 0) / spread**2

    alone, (theta, inverse, status) = (
        solve(moments, member, prior=Prior(plain, np.where(chosen, precision, np.inf)))
        for chosen in (free & own, free)
    )
    shrinking = (noise[:, None] * precision)[:, None] * np.eye(len(member))
    covariance = inverse @ (moments.score_covariance + shrinking) @ inverse
    return Weights(theta, covariance, plain, alone.theta, fitted & (status[:, 0] == OK))


def noise_at(moments: Moments, theta: Array) -> Array:
    """(equation,): the mean square of (y − θ·x) / h."""
    explained = (theta * (2 * moments.vector - (moments.matrix @ theta[..., None])[..., 0])).sum(1)
    minutes = np.maximum(moments.scalar(gram.MINUTES), 1)
    return np.fmax((moments.response_squares - explained) / minutes, LEAST_NOISE)


def roles_of(matrix: Array, features: Exponential) -> tuple[Array, Array, Array]:
    """Masks of the unknowns that each equation can fit, the target's own, and the plain ones."""
    own = np.array([True, *(c.member == 0 and c.mean != CROWD for c in features.columns)])
    positive = own & [True, *(column.mean in HAWKES.means for column in features.columns)]
    return ~_repeats(matrix, features), own, positive


def _repeats(matrix: Array, features: Exponential) -> Array:
    """(equation, unknown): the means of r² that repeat those of the observed variance.

    That is so without a high and a low. 1e-5 allows for float32.
    """
    found = np.zeros(matrix.shape[:2], bool)
    for n, column in enumerate(features.columns, 1):
        if column.mean == SQUARES:
            m = 1 + features.columns.index(column._replace(mean=VARIANCES))
            distance = matrix[:, n, n] + matrix[:, m, m] - 2 * matrix[:, n, m]
            found[:, n] = distance <= 1e-5 * matrix[:, n, n]
    return found


def not_negative(matrix: Array, vector: Array, chosen: Array) -> Array:
    """With A = R Rᵀ, the problem is least squares in Rᵀp − R⁻¹b. A slight ridge lets R exist."""
    from scipy.optimize import nnls

    part, theta = matrix[chosen][:, chosen], np.zeros(len(vector))
    root = np.linalg.cholesky(part + np.diag(1e-5 * part.diagonal() + 1e-12))
    theta[chosen] = nnls(root.T, np.linalg.solve(root, vector[chosen]), maxiter=1000)[0]
    return theta
