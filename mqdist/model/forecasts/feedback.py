"""How expected variances act on each other in a closed system of equations."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.model.forecasts.equations import Equation, MemoryEquation
from mqdist.schema.arrays import Array
from mqdist.schema.memory import THE_CROWD


class Links(NamedTuple):
    """E hᵢ(t) = Σⱼ Σ_τ feedbackᵢⱼ(τ) E hⱼ(t − τ) + ..., with a row for each cell (i, j).

    Unless the crowd has an equation, it is one more source, whose variance is `mix` · h.
    """

    target: Array
    source: Array
    feedback: Array  # (cell, lag)
    mix: Array  # (target,), or empty

    @classmethod
    def of(cls, system: Sequence[Equation], lags: int) -> Self:
        place = {equation.members[0]: n for n, equation in enumerate(system)}
        mix = crowd_mix(system)
        place.setdefault(THE_CROWD, len(system))
        cells = [(n, place[name]) for n, equation in enumerate(system) for name in equation.members]
        target, source = np.array(cells).T.copy()
        return cls(target, source, np.concatenate([e.feedback(lags) for e in system]), mix)

    def matrix(self) -> Array:
        """(target, source), summed over lags. What acts through the crowd counts for its stocks."""
        count = self.target.max() + 1
        matrix = np.zeros((count, count + 1))
        matrix[self.target, self.source] = self.feedback.sum(1)
        return matrix[:, :-1] + (matrix[:, -1:] * self.mix if len(self.mix) else 0)


def crowd_mix(system: Sequence[Equation]) -> Array:
    """Each target's weight in the crowd. Empty if no equation reads it, or one describes it."""
    if system[0].members[-1] != THE_CROWD or any(e.members[0] == THE_CROWD for e in system):
        return np.empty(0)
    shares = np.array([e.crowd_share if isinstance(e, MemoryEquation) else 0.0 for e in system])
    if not shares.any():  # no stock was selected, so the targets stand in for them
        shares = np.array([1 / equation.mean_square[0] for equation in system])
    return shares / np.count_nonzero(shares)


@compiled
def propagate(target: Array, source: Array, feedback: Array, mix: Array, path: Array) -> None:
    """Add to `path` (series, step) every round of feedback that it sets off.

    With a `mix`, the last series is the crowd.
    """
    for step in range(path.shape[1]):
        for cell in range(len(target)):
            kernel, past, total = feedback[cell], path[source[cell]], 0.0
            for lag in range(min(step, len(kernel))):
                total += kernel[lag] * past[step - 1 - lag]
            path[target[cell], step] += total
        for n in range(len(mix)):
            path[-1, step] += mix[n] * path[n, step]
