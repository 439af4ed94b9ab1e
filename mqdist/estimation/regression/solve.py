"""Solve the normal equations, and say which sources they cannot determine."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mqdist.estimation.regression import gram
from mqdist.estimation.regression.basis import MemberColumns
from mqdist.estimation.regression.moments import Moments
from mqdist.model.contract import OK, too_few_days
from mqdist.schema.arrays import Array

# The least share of a feature that the features before it may leave unexplained. Below it, the
# float32 rounding of a day's sums would decide the result.
LEAST_PIVOT = 1e-7
SINGULAR = "singular: the target's returns barely vary"
COLLINEAR = "singular: the source is constant, or repeats another series of the system"


class Solution(NamedTuple):
    theta: Array  # (equation, unknown); zero for a member that was left out
    inverse: Array  # of the matrix, with zeros in the same places
    status: Array  # (equation, member)


def solve(moments: Moments, columns: Sequence[MemberColumns], min_days: int) -> Solution:
    """A source that makes the matrix singular is left out; the rest of its equation stands."""
    inverse, finite = moments.matrix, np.isfinite(moments.sums.sum(1))
    diagonal = inverse.diagonal(0, 1, 2)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    with np.errstate(invalid="ignore"):
        inverse *= (scales := scale[:, :, None] * scale[:, None])
    status = np.full((len(inverse), len(columns)), OK, dtype=object)
    for n, days in enumerate(moments.scalar(gram.DAYS).astype(int)):
        if days < min_days:
            status[n], inverse[n] = too_few_days(days, min_days), 0
        elif not finite[n]:
            status[n], inverse[n] = "overflow: the returns have extreme outliers", 0
        else:
            inverse[n] = _invert(inverse[n], columns, status[n])
    inverse *= scales
    theta = inverse @ np.nan_to_num(moments.vector, posinf=0, neginf=0)[..., None]
    return Solution(theta[..., 0], inverse, status)


def _invert(matrix: Array, columns: Sequence[MemberColumns], status: Array) -> Array:
    """Of a matrix with a unit diagonal, which it changes."""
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
        member = next(m for m, part in enumerate(columns) if weak.argmax() < part.all.stop)
        if member == 0:
            status[:] = SINGULAR
            return np.zeros_like(matrix)
        status[member] = COLLINEAR
        left_out += range(len(matrix))[columns[member].all]
        matrix[left_out] = matrix[:, left_out] = 0
        matrix[left_out, left_out] = 1
