"""Whether feedback dies out: the spectral radius, and endogeneity."""

import numpy as np

from mqdist.schema.arrays import Array


def spectral_radius(matrix: Array) -> Array:
    """The largest modulus of an eigenvalue of each matrix; NaN where one has a NaN."""
    known = np.all(np.isfinite(matrix), (-2, -1), keepdims=True)
    moduli = np.abs(np.linalg.eigvals(np.where(known, matrix, 0)))
    return np.where(known[..., 0, 0], moduli.max(-1), np.nan)


def feedback_matrix(phi_sum: Array, phi_cross_sum: Array, correlation: Array) -> Array:
    """How each mean variance responds to the others, at unit variances. Axes: (target, source).

    Under constant correlation the mean of rᵢrⱼ is ρσᵢσⱼ. Linearised, that adds ½ρΣφ× to the
    target's own entry and to the source's. Without φ× it is the paper's matrix n = Σφ.
    """
    half = 0.5 * correlation * phi_cross_sum
    return phi_sum + half + np.eye(half.shape[-1]) * half.sum(-1, keepdims=True)


def endogeneity_error(
    feedback: Array, correlation: Array, sums_covariance: Array, coupling: Array
) -> Array:
    """The delta-method standard error of the spectral radius of `feedback`.

    `sums_covariance` is (..., target, 2n, 2n), over the row's Σφ and then its Σφ×. Each
    equation is fitted alone, so `coupling` supplies the correlation between their errors.

    For the top eigenvalue λ, with left and right vectors u and v such that uᵀv = 1, the slope of
    |λ| in entry (i, j) is Re(uᵢ vⱼ |λ|/λ). The other arrays are (..., target, source).
    """
    known = np.all(np.isfinite(feedback), (-2, -1), keepdims=True)
    values, right = np.linalg.eig(np.where(known, feedback, 0))
    top = np.abs(values).argmax(-1)[..., None]
    value = np.take_along_axis(values, top, -1)[..., None]
    v = np.take_along_axis(right, top[..., None], -1)[..., 0]
    u = np.take_along_axis(np.linalg.pinv(right), top[..., None], -2)[..., 0, :]
    by_phi = (np.exp(-1j * np.angle(value)) * u[..., :, None] * v[..., None, :]).real
    own = np.diagonal(by_phi, axis1=-2, axis2=-1)[..., None]
    gradient = np.concatenate([by_phi, 0.5 * correlation * (by_phi + own)], -1)
    variance = np.einsum("...a,...ab,...b->...", gradient, sums_covariance, gradient)
    spread = np.sqrt(np.maximum(variance, 0)) * np.copysign(1, by_phi.sum(-1))
    total = np.einsum("...i,...ij,...j->...", spread, coupling, spread)
    return np.where(known[..., 0, 0], np.sqrt(np.maximum(total, 0)), np.nan)
