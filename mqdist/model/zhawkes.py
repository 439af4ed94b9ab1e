"""The exponential ZHawkes form K = diag(φ) + k kᵀ, and its least-squares fit to a free K.

Here φ(τ) = n_H β exp(−βτ) and k(τ) = √(2 n_Z ω) exp(−ωτ), as in the paper's Appendix A. So the
diagonal of K, which the kernel cubes call `phi`, is φ + k².
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mqdist.schema.arrays import Array

# Outside these rates a kernel is flat over all lags, or gone after the first, and its norm is
# unbounded. The slowest is in units of 1 / lags.
SLOWEST, FASTEST = 0.1, 3.0
# Each zoom narrows the grid eightfold, so that the rates end within about 1e-7 of the best.
GRID_POINTS, ZOOMS = 33, 8


class ZHawkes(NamedTuple):
    n_H: float
    beta: float
    n_Z: float
    omega: float


def exponential_kernels(
    n_H: ArrayLike, beta: ArrayLike, n_Z: ArrayLike, omega: ArrayLike, lags: int
) -> tuple[Array, Array]:
    """φ and k at lags 1 to `lags`, on a new last axis."""
    n, b, z, w = (np.asarray(x, dtype=float)[..., None] for x in (n_H, beta, n_Z, omega))
    lag = np.arange(1, lags + 1)
    return n * b * np.exp(-b * lag), np.sqrt(2 * z * w) * np.exp(-w * lag)


def quadratic_kernel(phi: Array, k: Array) -> Array:
    """K = diag(φ) + k kᵀ, for any leading axes."""
    return phi[..., None] * np.eye(phi.shape[-1]) + k[..., :, None] * k[..., None, :]


def fit_zhawkes(K: ArrayLike, *, trend: bool = True) -> ZHawkes:
    """The parameters, with n_H ≥ 0 and n_Z ≥ 0, whose K is nearest to this (lag, lag) one.

    A part that is absent or negative gets a norm of zero and the rate 3 / lags. Without `trend`,
    n_Z is held at zero. A K that is not finite gives NaN.
    """
    K = np.asarray(K, dtype=float)
    if not np.isfinite(K).all():
        return ZHawkes(np.nan, np.nan, np.nan, np.nan)
    lags = len(K)
    limits = np.log([SLOWEST / lags, FASTEST])
    # The norms have a closed form, so only the two rates are searched. A grid that zooms in
    # needs no starting point, and noise cannot trap it in a poor local minimum.
    centres, radius = np.full((2, 1), limits.mean()), np.ptp(limits) / 2
    for _ in range(ZOOMS):
        grid = np.clip(centres + np.linspace(-radius, radius, GRID_POINTS), *limits)
        n_H, n_Z, gain = _best_norms(K, np.exp(grid), trend)
        best = np.unravel_index(gain.argmax(), gain.shape)
        centres, radius = grid[(0, 1), best[1:]][:, None], 4 * radius / (GRID_POINTS - 1)
    norms = np.array([n_H[best], n_Z[best]])
    beta, omega = np.where(norms > 0, np.exp(centres[:, 0]), 3 / lags)
    return ZHawkes(float(norms[0]), float(beta), float(norms[1]), float(omega))


def _best_norms(K: Array, rates: Array, trend: bool) -> tuple[Array, Array, Array]:
    """Candidate norms, and the squared error that each removes, as (candidate, β, ω).

    The candidates are the Hawkes part alone, the trend part alone, and both. With H = diag(φ) and
    Z = k kᵀ at unit norms, each solves [hh hz; hz zz] (n_H, n_Z) = (h, z), where hz = ⟨H, Z⟩,
    h = ⟨H, K⟩ and so on. `rates` is (β or ω, grid point).
    """
    phi, k = exponential_kernels(1, rates[0], 1, rates[1], len(K))
    hh, zz, hz = (phi**2).sum(1)[:, None], (k**2).sum(1) ** 2, phi @ (k**2).T
    h, z = (phi @ K.diagonal())[:, None], ((k @ K) * k).sum(1)
    # With one lag the two parts are the same, and the Hawkes part takes it all.
    determinant, z = (hh * zz - hz**2, z) if trend and len(K) > 1 else (np.inf, 0 * z)
    zero = np.zeros_like(hz)
    n_H = np.array([zero + h / hh, zero, (h * zz - z * hz) / determinant])
    n_Z = np.array([zero, zero + z / zz, (z * hh - h * hz) / determinant])
    allowed = (n_H >= 0) & (n_Z >= 0)
    n_H, n_Z = np.where(allowed, n_H, 0), np.where(allowed, n_Z, 0)
    return n_H, n_Z, n_H * h + n_Z * z
