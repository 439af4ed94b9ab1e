"""What follows from K and L: the Hawkes kernel φ, the Zumbach kernel k, and their sums."""

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.model.contract import Estimate
from mqdist.schema.arrays import Array

# Without a bound, the best fit to a noisy K is often one infinite entry of k that reproduces one
# row. So no k(τ)² may exceed this multiple of the largest off-diagonal entry.
DIAGONAL_BOUND = 2.0


def rank_one(K: Array) -> Array:
    """The k, with Σk ≥ 0, whose k kᵀ is nearest to K off the diagonal. K is (..., lag, lag)."""
    lags = K.shape[-1]
    flat = np.ascontiguousarray(K, dtype=np.float64).reshape(-1, lags, lags)
    fits = np.zeros(flat.shape[:2])
    _rank_one(flat, np.empty((lags + 1, lags)), fits)
    fits[fits.sum(1) < 0] *= -1
    return fits.reshape(K.shape[:-1])


@compiled
def _rank_one(stack: Array, scratch: Array, fits: Array) -> None:
    lags = stack.shape[1]
    off = scratch[:lags]
    for n in range(len(stack)):
        largest = norm = 0.0
        for a in range(lags):
            for b in range(lags):
                off[a, b] = value = stack[n, a, b] if a != b else 0.0
                largest = max(largest, abs(value))
                norm += value**2
        if not np.isfinite(norm):
            fits[n] = np.nan
        elif norm > 0:
            _start(off, np.sqrt(norm), scratch[lags], fits[n])
            _descend(off, np.sqrt(DIAGONAL_BOUND * largest), fits[n])


@compiled
def _start(off: Array, norm: float, image: Array, k: Array) -> None:
    """Power iteration, shifted so that it finds the largest eigenvalue whatever its sign."""
    lags = len(k)
    for a in range(lags):
        k[a] = 1 / (a + 2)
    for _ in range(30):
        length = 0.0
        for a in range(lags):
            value = norm * k[a]
            for b in range(lags):
                value += off[a, b] * k[b]
            image[a] = value
            length += value**2
        for a in range(lags):
            k[a] = image[a] / np.sqrt(length)
    for a in range(lags):
        k[a] *= np.sqrt(max(np.sqrt(length) - norm, 1e-3 * norm))


@compiled
def _descend(off: Array, bound: float, k: Array) -> None:
    """Minimise exactly in one entry at a time, until nothing moves."""
    for _ in range(2000):
        squares = moved = 0.0
        for value in k:
            squares += value**2
        for a in range(len(k)):
            pull = 0.0
            for b in range(len(k)):
                pull += off[a, b] * k[b]
            others = squares - k[a] ** 2
            best = min(max(pull / others, -bound), bound) if others > 0 else 0.0
            moved = max(moved, abs(best - k[a]))
            k[a], squares = best, others + best**2
        if moved < 1e-10 * bound:
            return


def trend_template(lags: int) -> Array:
    """Weights whose product with K is the Zumbach strength.

    It is linear in K, so averages zero for noise, and equals Σk² where k decays as these do.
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
