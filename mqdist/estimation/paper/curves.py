"""Bounded least-squares fits of n exp(−βτ) (1 + γτ)^−α. The exponential is the case α = 0."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from mqdist.model.compiled import compiled_in_order
from mqdist.model.contract import OK
from mqdist.schema.arrays import Array

MAX_ITERATIONS = 2000


@dataclass(frozen=True)
class Family:
    """The values from which the search for α, β and γ starts. Their extremes are the bounds."""

    alpha: tuple[float, ...]
    beta: tuple[float, ...]
    gamma: tuple[float, ...]
    names: tuple[str, str, str]  # as published; empty for a parameter that is fixed

    @property
    def grid(self) -> Array:
        return np.array(list(product(self.alpha, self.beta, np.log(self.gamma))))

    @property
    def bounds(self) -> tuple[Array, Array]:
        axes = self.alpha, self.beta, np.log(self.gamma)
        return np.array([min(a) for a in axes], float), np.array([max(a) for a in axes], float)


RATES = (0, 0.003, 0.01, 0.02, 0.04, 0.07, 0.12, 0.2, 0.35, 0.6, 1, 2)
EXPONENTIAL = Family((0,), RATES, (1,), ("", "b", ""))
POWER_LAW = Family((0, 0.1, 0.3, 1, 3), RATES, (0.01, 0.3, 10), ("alpha", "beta", "gamma"))


@dataclass(frozen=True)
class Curves:
    """Fits of one family, with any leading axes."""

    family: Family
    amplitude: Array
    shape: Array  # (..., 3): α, β and log γ
    converged: Array

    def __call__(self, tau: Array) -> Array:
        return self.amplitude[..., None] * _profiles(self.shape, tau)

    def parameters(self, index: tuple[int, ...]) -> dict[str, float]:
        alpha, beta, log_gamma = self.shape[index]
        values = zip(self.family.names, (alpha, beta, np.exp(log_gamma)), strict=True)
        return {name: value for name, value in values if name}

    def status(self, index: tuple[int, ...]) -> str:
        if not self.converged[index]:
            return "failed to converge"
        limits = zip(self.family.names, self.shape[index], *self.family.bounds, strict=True)
        bound = [name for name, value, low, high in limits if name and not low < value < high]
        return f"on a bound: {', '.join(bound)}" if bound else OK


def fit_curves(family: Family, tau: Array, values: Array, counts: ArrayLike = 1) -> Curves:
    """Fit `values` (..., τ), each of which is the mean of `counts` observations."""
    root, bounds = np.sqrt(counts) * np.ones(len(tau)), family.bounds
    y = np.ascontiguousarray(values * root)
    shape = _best_of(family.grid, tau, y, root)
    amplitude, converged = np.zeros(y.shape[:-1]), np.ones(y.shape[:-1], bool)
    if len(tau):
        for n in np.ndindex(amplitude.shape):
            amplitude[n], converged[n] = _descend(tau, y[n], root, shape[n], *bounds)
    return Curves(family, amplitude, shape, converged)


def _profiles(shape: Array, tau: Array) -> Array:
    alpha, beta, log_gamma = np.moveaxis(shape, -1, 0)[..., None]
    return np.exp(-beta * tau - alpha * np.log1p(np.exp(log_gamma) * tau))


def _best_of(grid: Array, tau: Array, y: Array, root: Array) -> Array:
    profiles = _profiles(grid, tau) * root
    profiles /= np.linalg.norm(profiles, axis=1, keepdims=True)
    return grid[np.abs(y @ profiles.T).argmax(-1)]


@compiled_in_order
def _descend(
    tau: Array, y: Array, root: Array, shape: Array, lower: Array, upper: Array
) -> tuple[float, bool]:
    """Levenberg-Marquardt on `shape`, in place. Gives the amplitude and whether it converged."""
    amplitude, cost, normal = _linearise(tau, y, root, shape)
    damping, trial = 1e-3, np.empty(3)
    for _ in range(MAX_ITERATIONS):
        step = _step(normal, damping, shape, lower, upper)
        for k in range(3):
            trial[k] = min(max(shape[k] + step[k], lower[k]), upper[k])
        trial_amplitude, trial_cost, trial_normal = _linearise(tau, y, root, trial)
        if trial_cost < cost:
            # Measured against the whole signal, so that an exact fit also comes to rest.
            settled = cost - trial_cost < 1e-13 * normal[3, 3] and damping < 1
            amplitude, cost, normal = trial_amplitude, trial_cost, trial_normal
            for k in range(3):
                shape[k] = trial[k]
            damping = max(damping / 3, 1e-12)
        else:
            damping *= 4
            settled = damping > 1e8
        if settled:
            return amplitude, np.isfinite(cost)
    return amplitude, False


@compiled_in_order
def _linearise(tau: Array, y: Array, root: Array, shape: Array) -> tuple[float, float, Array]:
    """The best amplitude, its cost, and the Gram matrix of (Jacobian, y) for the next step.

    Variable projection: the Jacobian is taken orthogonal to the profile, whose amplitude is free.
    """
    alpha, beta, gamma = shape[0], shape[1], np.exp(shape[2])
    gram, row = np.zeros((5, 5)), np.empty(5)
    for t in range(len(tau)):
        logarithm = np.log1p(gamma * tau[t])
        profile = root[t] * np.exp(-beta * tau[t] - alpha * logarithm)
        row[0] = -profile * logarithm
        row[1] = -profile * tau[t]
        row[2] = -profile * alpha * gamma * tau[t] / (1 + gamma * tau[t])
        row[3], row[4] = y[t], profile
        for a in range(5):
            for b in range(5):
                gram[a, b] += row[a] * row[b]
    amplitude = gram[3, 4] / gram[4, 4]
    for a in range(3):
        for b in range(4):
            projected = gram[a, b] - gram[a, 4] * gram[4, b] / gram[4, 4]
            gram[a, b] = projected * (amplitude if b == 3 else amplitude**2)
    return amplitude, gram[3, 3] - amplitude * gram[3, 4], gram


@compiled_in_order
def _step(normal: Array, damping: float, shape: Array, lower: Array, upper: Array) -> Array:
    """The damped Gauss-Newton step, holding the parameters that press against a bound."""
    system, step = normal.copy(), np.zeros(3)
    for k in range(3):
        held = shape[k] >= upper[k] if normal[k, 3] > 0 else shape[k] <= lower[k]
        system[k, k] += np.inf if held else damping * (normal[k, k] + 1e-6 * normal[3, 3])
    for k in range(3):
        for a in range(k + 1, 3):
            for b in range(k + 1, 4):
                system[a, b] -= system[a, k] * system[k, b] / system[k, k]
    for k in range(2, -1, -1):
        step[k] = system[k, 3]
        for b in range(k + 1, 3):
            step[k] -= system[k, b] * step[b]
        step[k] /= system[k, k]
    return step
