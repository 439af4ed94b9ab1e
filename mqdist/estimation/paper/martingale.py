"""Appendix B's "surprise price": a system's returns less what its last minute predicts."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mqdist.model.contract import Block, Equations
from mqdist.schema.arrays import Array


@dataclass(frozen=True)
class LagMoments:
    """A block's contribution: each system's Σ z zᵀ, where z = (1, r(t − 1), r(t))."""

    systems: Equations

    def __call__(self, block: Block) -> Array:
        return np.stack([self._gram(block.r[rows]) for rows in self.systems])

    @staticmethod
    def _gram(r: Array) -> Array:
        before, now = r[..., :-1], r[..., 1:]
        z = np.concatenate([np.ones_like(now[:1]), before, now], dtype=np.float64)
        z = z[:, np.isfinite(z).all(0)]
        return z @ z.T


@dataclass(frozen=True)
class Predictor:
    mean: Array  # (member,)
    slope: Array  # Σ(t, t−1) Σ(t−1)⁻¹, as (member, earlier member)
    scale: Array  # (member,); gives the surprise the standard deviation of the return

    @classmethod
    def fit(cls, gram: Array) -> Self:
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
