"""The covariance structures 𝒞, 𝒟, 𝒟× and 𝒱 and their variants, read off the Gram matrices."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mqdist.estimation.paper.moments import gram_matrices, products
from mqdist.model.contract import Estimate
from mqdist.schema.arrays import Array


@dataclass(frozen=True)
class Structures:
    """Covariances of each weight w(t) with the returns at lags 0..q.

    With an observed variance as w, `quadratic[w, a, a]` is 𝒟 with 𝒞 on its diagonal,
    `quadratic[w, a, b]` is 𝒟× and `linear[w, a]` is 𝒱. With a product of returns as w, they are
    Appendix C's 𝒞ʳ, 𝒟ₚ and 𝒱ʳ. The weights are the `products`, then any observed variances.

        𝒞ᵢⱼ(τ)       = cov(σᵢ²(t), rⱼ²(t − τ))
        𝒟ᵢⱼ(τ1, τ2)  = cov(σᵢ²(t), rⱼ(t − τ1) rⱼ(t − τ2))
        𝒟×ᵢ(τ1, τ2)  = cov(σᵢ²(t), rᵢ(t − τ1) rⱼ(t − τ2))
        𝒱ᵢⱼ(τ)       = cov(σᵢ²(t), rⱼ(t − τ))
    """

    mean: Array  # (weight,)
    quadratic: Array  # (weight, member, member, lag, lag)
    linear: Array  # (weight, member, lag)
    autocovariance: Array  # (member, member, lag, lag): the mean product of two returns
    drift: Array  # (member,): the mean return

    @classmethod
    def from_sums(cls, sums: Array, members: int, lags: int) -> Self:
        """From one system's sums: cov(w, x xᵀ) = mean(w x xᵀ) − mean(w) mean(x xᵀ)."""
        grams = gram_matrices(sums, members, lags)
        mean = grams[1:, 0, 0]
        grams[1:, 1:] -= mean[:, None, None] * grams[0, 1:]
        linear = grams[:, 1:, 0].reshape(-1, members, lags + 1)
        quadratic = grams[:, 1:, 1:].reshape(-1, members, lags + 1, members, lags + 1)
        quadratic = quadratic.swapaxes(2, 3)
        return cls(mean, quadratic[1:], linear[1:], quadratic[0], linear[0, :, 0])

    @property
    def members(self) -> int:
        return self.linear.shape[1]

    @property
    def lags(self) -> int:
        return self.linear.shape[2] - 1

    @property
    def covariance(self) -> Array:
        """The mean products of simultaneous returns: C, with the mean squares on the diagonal."""
        return self.autocovariance[:, :, 0, 0]

    def variance_of(self, member: int) -> int:
        """The weight that is a member's observed variance."""
        first = len(products(self.members))
        return member if len(self.mean) == first else first + member

    def sources_of(self, target: int) -> list[int]:
        """The members in the order of a target's equation: itself first."""
        return [target, 1 - target][: self.members]

    def published(self, target: int, suffix: str = "") -> Estimate:
        """A target's structures as (member, ...), under the names of `schema.structures`."""
        sources, weight = self.sources_of(target), self.variance_of(target)
        quadratic = self.quadratic[weight, :, :, 1:, 1:]
        D, D_cross = quadratic[sources, sources], quadratic[target, sources]
        D_cross[0] = np.nan
        C, V = D.diagonal(0, 1, 2), self.linear[weight, sources, 1:]
        return {f"C{suffix}": C, f"D{suffix}": D, f"D_cross{suffix}": D_cross, f"V{suffix}": V}

    def equal_times(self, target: int) -> Estimate:
        """Each member's mean product with the target and its mean square, as (member,)."""
        sources = self.sources_of(target)
        covariance, squares = self.covariance[target, sources], self.covariance[sources, sources]
        with np.errstate(invalid="ignore"):
            # Gaussian squares have the squared correlation, and so roughly do the two errors.
            coupling = covariance**2 / (squares[0] * squares)
        return {"covariance": covariance, "mean_square": squares, "coupling": coupling}
