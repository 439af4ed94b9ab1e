"""The covariance structures 𝒞, 𝒟, 𝒟× and 𝒱 and their variants, read off the Gram matrices."""

from dataclasses import dataclass
from typing import Self

from mqdist.estimation.paper.moments import gram_matrices, products
from mqdist.schema.arrays import Array


@dataclass(frozen=True)
class Structures:
    """Covariances of each weight w(t) with the returns at lags 0..q.

    With an observed variance as w, `quadratic[w, a, a]` is 𝒟 with 𝒞 on its diagonal,
    `quadratic[w, a, b]` is 𝒟× and `linear[w, a]` is 𝒱. With a product of returns as w, they are
    Appendix C's 𝒞ʳ, 𝒟ₚ and 𝒱ʳ. The weights are the `products`, then any observed variances.
    """

    mean: Array  # (weight,)
    quadratic: Array  # (weight, member, member, lag, lag)
    linear: Array  # (weight, member, lag)
    autocovariance: Array  # (member, member, lag, lag): the mean product of two returns
    drift: Array  # (member,): the mean return

    @classmethod
    def from_sums(cls, sums: Array, members: int, lags: int) -> Self:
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
