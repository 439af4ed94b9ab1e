"""What follows from K and L: the Hawkes kernel φ, the Zumbach kernel k, and their sums."""

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.model.contract import Estimate
from mqdist.schema.arrays import Array

# Without a bound, the best fit to a noisy K is often one infinite entry of k that reproduces one
# row. So no k(τ)² may exceed this multiple of the largest off-diagonal entry.
DIAGONAL_BOUND = 2.0
# The start only has to be near, and the limit on sweeps only ends a fit that drifts on pure noise.
POWER_STEPS, MOST_SWEEPS = 30, 2000


def rank_one(K: Array) -> Array:
    """The paper's Zumbach kernel: the k, with Σk ≥ 0, that minimises Σ_{a≠b} (K_ab − k_a k_b)².

    K is (..., lag, lag), and k (..., lag). It is NaN where K is not finite off its diagonal.
    """
    stack = np.ascontiguousarray(K, np.float64).reshape(-1, *K.shape[-2:])
    fits = np.zeros(stack.shape[:2])
    for matrix, k in zip(stack, fits, strict=True):
        _rank_one(matrix.copy(), k)
    fits[fits.sum(1) < 0] *= -1
    return fits.reshape(K.shape[:-1])


@compiled
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for n in range(len(a)):
        total += a[n] * b[n]
    return total


@compiled
def _rank_one(off: Array, k: Array) -> None:
    """Write to `k`, which is zero, the fit of `off` (lag, lag). Its diagonal is cleared.

    It starts from the top eigenvector, by power iteration on off + ‖off‖ I: the shift finds the
    largest eigenvalue whatever its sign. Then one entry at a time takes its exact minimum,
    k_a = (off k)_a / (Σk² − k_a²), until nothing moves.
    """
    lags, image, largest = len(k), np.empty(len(k)), 0.0
    np.fill_diagonal(off, 0)
    for value in off.ravel():
        largest = max(largest, abs(value))
    norm, bound = np.sqrt(_dot(off.ravel(), off.ravel())), np.sqrt(DIAGONAL_BOUND * largest)
    if not 0 < norm < np.inf:
        k[:] = 0 if norm == 0 else np.nan
        return

    for a in range(lags):
        k[a] = 1 / (a + 2)
    for _ in range(POWER_STEPS):
        for a in range(lags):
            image[a] = norm * k[a] + _dot(off[a], k)
        length = np.sqrt(_dot(image, image))
        for a in range(lags):
            k[a] = image[a] / length
    for a in range(lags):
        k[a] *= np.sqrt(max(length - norm, 1e-3 * norm))

    for _ in range(MOST_SWEEPS):
        squares, moved = _dot(k, k), 0.0
        for a in range(lags):
            others = squares - k[a] ** 2
            best = min(max(_dot(off[a], k) / others, -bound), bound) if others > 0 else 0.0
            moved = max(moved, abs(best - k[a]))
            k[a], squares = best, others + best**2
        if moved < 1e-10 * bound:
            return


def trend_template(lags: int) -> Array:
    """Weights whose product with K is the Zumbach strength.

    With d(τ) = exp(−3τ / lags), which falls to 5% over the lags, they are d dᵀ off the diagonal,
    as (lag, lag). The strength is linear in K, so averages zero for noise. The weights are scaled
    so that it equals Σk² where k decays as d does.
    """
    decay = np.exp(-3 * np.arange(lags) / lags)
    template = np.outer(decay, decay) - np.diag(decay**2)
    return template * (decay @ decay) / max(np.sum(template**2), 1e-300)


def summarise(K: Array, **others: Array) -> Estimate:
    """Every kernel and sum that is published, for any leading axes."""
    phi = np.diagonal(K, axis1=-2, axis2=-1).copy()
    k = rank_one(K)
    kernels = {"phi": phi, "k": k, **others}
    sums = {f"{name}_sum": kernel.sum(-1) for name, kernel in kernels.items()}
    return {"K": K, **kernels, **sums, "zumbach": (k**2).sum(-1)}


def excess(name: str, sums: Array, covariance: Array, means: Estimate) -> Estimate:
    """Σφ× + 2ρ Σφ and its error, from each equation's Σφ for all members and then its Σφ×.

    If two assets only measure one volatility, the best measure of it weighs rᵢ², rⱼ² and rᵢrⱼ as
    1, 1 and −2ρ. This is the part of Σφ× that is left.

    `sums` is (equation, 2 × member) with its `covariance`, and the results (equation, member).
    """
    slope = 2 * means["covariance"] / means["mean_square"][:, :1]
    phi, cross = np.arange(sums.shape[1]).reshape(2, -1)
    alone = covariance[:, cross, cross]
    variance = alone + slope * (2 * covariance[:, phi, cross] + slope * covariance[:, phi, phi])
    absent = np.where((alone == 0) | (sums[:, cross] == 0), np.nan, 1)
    return {
        name: absent * (sums[:, cross] + slope * sums[:, phi]),
        f"{name}_se": absent * np.sqrt(np.abs(variance)),
    }
