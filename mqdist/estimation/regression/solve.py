"""Solve the normal equations, and say which sources they cannot determine."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mqdist.estimation.regression import gram
from mqdist.estimation.regression.moments import Moments
from mqdist.model.contract import OK, too_few_days
from mqdist.schema.arrays import Array

# The least share of a feature that the features before it may leave unexplained. Below it, the
# float32 rounding of a day's sums would decide the result.
LEAST_PIVOT = 1e-7
SINGULAR = "singular: the target's returns barely vary"
COLLINEAR = "singular: the source is constant, or repeats another series of the system"


class Prior(NamedTuple):
    """Independent Gaussians, as (equation, unknown). The precision is in the units of the matrix.

    An infinite one holds its coefficient at the mean.
    """

    mean: Array
    precision: Array


class Solution(NamedTuple):
    theta: Array  # (equation, unknown); at the prior's mean for a member that was left out
    inverse: Array  # of the matrix, with zeros in the same places
    status: Array  # (equation, member)


def solve(
    moments: Moments, member_of: Array, min_days: int = 0, prior: Prior | None = None
) -> Solution:
    """θ = m + (A + P)⁻¹ (b − A m), for a prior of mean m and precision P; without one, A⁻¹b.

    A source that makes the matrix singular is left out; the rest of its equation stands.
    """
    inverse, finite = moments.matrix, np.isfinite(moments.sums.sum(1))
    vector, every = moments.vector, np.arange(len(member_of))
    mean, precision = prior or np.zeros((2, *vector.shape))
    with np.errstate(invalid="ignore"):
        if prior:
            vector -= (inverse @ mean[..., None])[..., 0]
        diagonal = inverse[:, every, every] + precision
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
        inverse *= (scales := scale[:, :, None] * scale[:, None])
    inverse[:, every, every] = diagonal > 0
    status = np.full((len(inverse), member_of[-1] + 1), OK, dtype=object)
    for n, days in enumerate(moments.scalar(gram.DAYS).astype(int)):
        if days < min_days:
            status[n], inverse[n] = too_few_days(days, min_days), 0
        elif not finite[n]:
            status[n], inverse[n] = "overflow: the returns have extreme outliers", 0
        else:
            inverse[n] = _invert(inverse[n], member_of, status[n])
    inverse *= scales
    step = inverse @ np.nan_to_num(vector, posinf=0, neginf=0)[..., None]
    return Solution(mean + step[..., 0], inverse, status)


def _invert(matrix: Array, member_of: Array, status: Array) -> Array:
    """By Cholesky, of a matrix with a unit diagonal, which it changes."""
    left_out: list[int] = []
    while True:
        factor, stopped = lapack.dpotrf(matrix.T, lower=True)  # transposed, it needs no reordering
        weak = factor.diagonal() ** 2 < LEAST_PIVOT
        if stopped:
            weak[stopped - 1] = True
        if not weak.any():
            root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
            root[left_out] = 0
            return root.T @ root
        if (member := member_of[weak.argmax()]) == 0:
            status[:] = SINGULAR
            return np.zeros_like(matrix)
        status[member] = COLLINEAR
        left_out += np.flatnonzero(member_of == member).tolist()
        matrix[left_out] = matrix[:, left_out] = 0
        matrix[left_out, left_out] = 1
