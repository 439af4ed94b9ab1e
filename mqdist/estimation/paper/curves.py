"""Bounded least-squares fits of n exp(−βτ) (1 + γτ)^−α. The exponential is the case α = 0."""

from dataclasses import dataclass
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mqdist.model.compiled import compiled_in_order
from mqdist.model.contract import OK, Estimate
from mqdist.schema.arrays import Array

MAX_ITERATIONS = 2000


class Family(NamedTuple):
    """The shapes (α, β, log γ) from which the search starts. Their extremes are the bounds."""

    grid: Array  # (shape, 3)
    names: tuple[str, ...]  # of n, α, β and γ as published; empty for one that is fixed


# Rates from none to one that leaves only the first lag. The paper's tables of fits suggest that it
# bounds β by 0 and γ by 10 too.
RATES = (0, 0.003, 0.01, 0.02, 0.04, 0.07, 0.12, 0.2, 0.35, 0.6, 1, 2)
POWERS, LOG_GAMMAS = (0, 0.1, 0.3, 1, 3), np.log([0.01, 0.3, 10])
EXPONENTIAL = Family(np.array(list(product([0], RATES, [0]))), ("a", "", "b", ""))
POWER_LAW = Family(
    np.array(list(product(POWERS, RATES, LOG_GAMMAS))), ("n", "alpha", "beta", "gamma")
)


@dataclass(frozen=True)
class Curves:
    """Fits of one family, with any leading axes."""

    family: Family
    amplitude: Array
    shape: Array  # (..., 3): α, β and log γ
    converged: Array

    def __call__(self, tau: Array) -> Array:
        return self.amplitude[..., None] * _profiles(self.shape, tau)

    def published(self, prefix: str, index: Any) -> Estimate:
        """The parameters of the fits that `index` picks along one axis, and how each ended."""
        shape, (grid, names) = self.shape[index], self.family
        values = self.amplitude[index], *shape.T[:2], np.exp(shape[:, 2])
        inside = (grid.min(0) < shape) & (shape < grid.max(0))
        bounds = [", ".join(filter(None, compress(names[1:], ~row))) for row in inside]
        status = np.array([f"on a bound: {held}" if held else OK for held in bounds], object)
        status[~self.converged[index]] = "failed to converge"
        named = zip((*names, "fit"), (*values, status), strict=True)
        return {f"{prefix}_{name}": value for name, value in named if name}


def fit_curves(family: Family, tau: Array, values: Array, counts: ArrayLike = 1) -> Curves:
    """Minimise Σ counts (values − curve)² over τ, for `values` as (..., τ).

    Each search starts from the shape of the family's grid that is most parallel to the values.
    """
    root, grid = np.sqrt(counts) * np.ones(len(tau)), family.grid
    y, starts = np.ascontiguousarray(values * root), _profiles(grid, tau) * root
    starts /= np.linalg.norm(starts, axis=1, keepdims=True)
    shape, bounds = grid[np.abs(y @ starts.T).argmax(-1)], (grid.min(0), grid.max(0))
    amplitude, converged = np.zeros(y.shape[:-1]), np.ones(y.shape[:-1], bool)
    if len(tau):
        for n in np.ndindex(amplitude.shape):
            amplitude[n], converged[n] = _descend(tau, y[n], root, shape[n], *bounds)
    return Curves(family, amplitude, shape, converged)


def _profiles(shape: Array, tau: Array) -> Array:
    """exp(−βτ) (1 + γτ)^−α, as (..., τ)."""
    alpha, beta, log_gamma = np.moveaxis(shape, -1, 0)[..., None]
    return np.exp(-beta * tau - alpha * np.log1p(np.exp(log_gamma) * tau))


@compiled_in_order
def _descend(
    tau: Array, y: Array, root: Array, shape: Array, lower: Array, upper: Array
) -> tuple[float, bool]:
    """Levenberg-Marquardt on `shape`, in place. Gives the amplitude and whether it converged.

    `tau`, `y` and the weights' `root` are (τ,), and the others (3,). The damping follows the usual
    rule: down after a step that gains, and up after one that does not. It is compiled because the
    jackknife of one pair makes some hundreds of these fits.
    """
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
    The matrix is (5, 5), over ∂α, ∂β, ∂log γ, y and the profile. Rows 0 to 2 come back projected.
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
    """The damped Gauss-Newton step, holding the parameters that press against a bound.

    It solves (JᵀJ + damping diag(JᵀJ)) step = Jᵀy by elimination, with Jᵀy in column 3 of `normal`.
    """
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
