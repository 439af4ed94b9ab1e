"""Appendix B's "surprise price": a system's returns less what its last minute predicts."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mqdist.model.contract import Block, Equations
from mqdist.schema.arrays import Array


def lag_moments(systems: Equations, block: Block) -> Array:
    """A block's contribution: Σ z zᵀ as (system, z, z), where z = (1, r(t − 1), r(t))."""
    grams = []
    for r in (block.r[rows] for rows in systems):
        z = np.concatenate([np.ones_like(r[:1, :, 1:]), r[..., :-1], r[..., 1:]], dtype=np.float64)
        z = z[:, np.isfinite(z).all(0)]
        grams.append(z @ z.T)
    return np.array(grams)


@dataclass(frozen=True)
class Predictor:
    """surprise(t) = scale (r(t) − mean − slope (r(t − 1) − mean))."""

    mean: Array  # (member,)
    slope: Array  # Σ(t, t−1) Σ(t−1)⁻¹, as (member, earlier member)
    scale: Array  # (member,); gives the surprise the standard deviation of the return

    @classmethod
    def fit(cls, gram: Array) -> Self:
        """By least squares, from one system's `lag_moments`."""
        members = len(gram) // 2
        before, now = slice(members), slice(members, None)
        moments = gram / max(gram[0, 0], 1)
        mean = moments[0, 1:]
        covariance = moments[1:, 1:] - np.outer(mean, mean)
        # The pseudo-inverse lets constant and identical series through, to be named by the solve.
        slope = covariance[now, before] @ np.linalg.pinv(covariance[before, before], 1e-10)
        variance = covariance[now, now].diagonal()
        left = variance - (slope @ covariance[before, now]).diagonal()
        ratio = np.divide(variance, left, out=np.ones(members), where=(left > 0) & (variance > 0))
        return cls(mean[now], slope, np.sqrt(ratio))

    def surprise(self, r: Array) -> Array:
        """r is (member, day, minute). A minute that follows a night or a gap is only centred."""
        centred = r - self.mean[:, None, None]
        before = np.where(np.isfinite(r).all(0), centred, 0)[..., :-1]
        centred[..., 1:] -= np.tensordot(self.slope, before, 1)
        return (centred * self.scale[:, None, None]).astype(r.dtype)
