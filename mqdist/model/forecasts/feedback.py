"""How expected variances act on each other in a closed system of equations."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.model.forecasts.equations import Equation
from mqdist.schema.arrays import Array


class Links(NamedTuple):
    """E hᵢ(t) = Σⱼ Σ_τ feedbackᵢⱼ(τ) E hⱼ(t − τ) + ..., with a row for each cell (i, j)."""

    target: Array
    source: Array
    feedback: Array  # (cell, lag)

    @classmethod
    def of(cls, system: Sequence[Equation], lags: int) -> Self:
        place = {equation.members[0]: n for n, equation in enumerate(system)}
        cells = [(n, place[name]) for n, equation in enumerate(system) for name in equation.members]
        target, source = np.array(cells).T.copy()
        return cls(target, source, np.concatenate([e.feedback(lags) for e in system]))

    def matrix(self) -> Array:
        """(target, source), summed over lags."""
        matrix = np.zeros((self.target.max() + 1,) * 2)
        matrix[self.target, self.source] = self.feedback.sum(1)
        return matrix


@compiled
def propagate(target: Array, source: Array, feedback: Array, path: Array) -> None:
    """Add to `path` (series, step) every round of feedback that it sets off."""
    for step in range(1, path.shape[1]):
        for cell in range(len(target)):
            kernel, past, total = feedback[cell], path[source[cell]], 0.0
            for lag in range(min(step, len(kernel))):
                total += kernel[lag] * past[step - 1 - lag]
            path[target[cell], step] += total
