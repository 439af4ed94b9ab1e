"""The model's equation applied to returns: next minute's variance, term by term."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mqdist.schema.arrays import Array

PARTS = ("baseline", "hawkes", "zumbach", "leverage", "covariance")
# The fitted equation can dip below zero. A forecast is held at this share of the mean variance.
FLOOR = 0.05
DAYS_AT_ONCE = 32


class Equation(NamedTuple):
    """One target's equation. The first axis is the member, and member 0 is the target."""

    baseline: float
    K: Array
    leverage: Array
    K_cross: Array  # (member, the target's lag, the member's lag), with φ× on the diagonal
    mean_square: Array
    covariance: Array


def variance_parts(equation: Equation, r: Array) -> Array:
    """(part, day, minute) from returns (member, day, minute), using earlier minutes only.

    Lags that reach past the open or a gap take their mean. The floor is added to the baseline.
    """
    parts = np.zeros((len(PARTS), *r.shape[1:]))
    baseline, hawkes, zumbach, leverage, covariance = parts
    for start in range(0, r.shape[1], DAYS_AT_ONCE):
        days = slice(start, start + DAYS_AT_ONCE)
        own, own_known = _lagged(r[0, days], equation.K.shape[-1])
        for member, (K, cross) in enumerate(zip(equation.K, equation.K_cross, strict=True)):
            x, known = _lagged(r[member, days], len(K))
            phi, phi_cross = K.diagonal(), cross.diagonal()
            hawkes[days] += np.where(known, x**2, equation.mean_square[member]) @ phi
            zumbach[days] += (x @ (K - np.diag(phi)) * x).sum(-1)
            leverage[days] += x @ equation.leverage[member]
            if cross.any():
                centre = equation.covariance[member] * ((known & own_known) @ phi_cross)
                covariance[days] += (own @ cross * x).sum(-1) - centre
    baseline += np.maximum(equation.baseline, FLOOR * equation.mean_square[0] - parts.sum(0))
    return parts


def _lagged(r: Array, lags: int) -> tuple[Array, Array]:
    """Returns as (day, minute, lag), zero where they are not known, and where they are."""
    padded = np.pad(r[:, :-1].astype(float), ((0, 0), (lags, 0)), constant_values=np.nan)
    x = sliding_window_view(padded, lags, axis=1)[..., ::-1]
    known = np.logical_and.accumulate(np.isfinite(x), axis=-1)
    return np.where(known, x, 0), known
