"""Solving the Yule-Walker system without forming it.

A4 is block-diagonal in the trend's first lag, and its blocks are the leading minors of one matrix,
so one Cholesky factor serves them all. The Schur complement on the point terms is small:

    [A1  Mᵀ] [point]   [b₁]      (A1 − Mᵀ A4⁻¹ M) point = b₁ − Mᵀ A4⁻¹ b₂
    [M   A4] [trend] = [b₂]      trend = A4⁻¹ (b₂ − M point)

M stands for A2, A3 and A5. A4⁻¹ = WᵀW, and W is called the whitener here.
"""

import numpy as np

from mqdist.estimation.paper.system import (
    System,
    Vector,
    mixed_to_points,
    mixed_to_trends,
    truncated,
)


class Solver:
    """Raises `LinAlgError` if A4 is not positive definite, or the system exactly singular."""

    def __init__(self, system: System) -> None:
        gaps, channels, lags, terms = system.mixed.shape
        trends = system.trends.reshape(gaps * channels, gaps * channels)
        points = system.points.reshape(lags * terms, lags * terms)
        factor = np.linalg.cholesky(trends)
        whitener = np.tril(np.linalg.inv(factor))
        self._whitener = whitener.reshape(system.trends.shape)
        self._mixed = np.tensordot(self._whitener, system.mixed)

        # Reversed in s, the last columns are the point terms from lag 1 to the trend's first lag.
        mixed = self._mixed[:, :, ::-1].reshape(len(trends), len(points))
        self._schur = points.copy()
        for start in range(1, lags if channels else 0):
            block = mixed[: (lags - start) * channels, -start * terms :]
            self._schur[: start * terms, : start * terms] -= block.T @ block
        self._variances = points.diagonal()
        self._pivots = factor.diagonal() ** 2 / trends.diagonal()

    def solve(self, right: Vector) -> Vector:
        white = truncated(np.tensordot(right.trend, self._whitener, ((1, 2), (2, 3))))
        reduced = right.point - mixed_to_points(self._mixed, white)
        point = np.linalg.solve(self._schur, reduced.ravel()).reshape(reduced.shape)
        white -= truncated(mixed_to_trends(self._mixed, point))
        return Vector(point, np.tensordot(white, self._whitener))

    def spectrum(self) -> np.ndarray:
        """A4's pivots and the Schur complement's eigenvalues, for terms of unit variance.

        They are all one for uncorrelated terms, and have the signs of the system's eigenvalues.
        """
        scale = np.sqrt(np.abs(self._variances))
        if not scale.all():
            raise np.linalg.LinAlgError("A term has no variance.")
        eigenvalues = np.linalg.eigvalsh(self._schur / np.outer(scale, scale))
        return np.concatenate([self._pivots, eigenvalues])
