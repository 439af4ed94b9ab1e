"""The model written out from its definition, slowly, to compare the compiled loops with."""

import numpy as np

from mqdist.events import Hawkes

LINEAR = Hawkes(0.3, 0.6, 0.8)
QUADRATIC = Hawkes(0.2, 0.4, 0.8, 0.3, 0.4)
LINEAR_2D = Hawkes([0.2, 0.3], [[0.5, 0.1], [0.3, 0.2]], [[1.0, 0.4], [2.0, 0.6]])
QUADRATIC_2D = Hawkes(
    [0.1, 0.2],
    n_H=[[0.3, 0.1], [0.2, 0.3]],
    beta=[[0.6, 1.0], [1.5, 0.4]],
    n_Z=[[0.2, 0.15], [0.08, 0.2]],
    omega=[[0.3, 1.0], [0.9, 0.6]],
)
MODELS = {
    "linear": LINEAR,
    "quadratic": QUADRATIC,
    "linear-2d": LINEAR_2D,
    "quadratic-2d": QUADRATIC_2D,
}


def intensity(model, events, target, at, memory=np.inf):
    """λ at the times `at`, before any flooring, from the events of the last `memory` minutes."""
    at = np.atleast_1d(at)
    total = np.full(at.shape, model.baseline[target])
    for source, (times, signs) in enumerate(zip(events.times, events.signs, strict=True)):
        cell = target, source
        near = slice(*np.searchsorted(times, [at.min() - memory, at.max()]))
        age, signs = at[:, None] - times[near], signs[near]
        age = np.where(age > 0, age, np.inf)
        phi = model.n_H[cell] * model.beta[cell] * np.exp(-model.beta[cell] * age)
        k = np.sqrt(2 * model.n_Z[cell] * model.omega[cell]) * np.exp(-model.omega[cell] * age)
        leverage = model.leverage[cell] * np.exp(-model.gamma[cell] * age)
        total += phi.sum(1) + (k @ signs) ** 2 + leverage @ signs
    return total
