"""The paper's "Fits and noise reduction", applied to both sides of the Yule-Walker system.

The left-hand matrix is made of 𝒞ʳ, 𝒟ₚ and 𝒱ʳ, whose errors partly cancel those of 𝒞, 𝒟 and 𝒱 on
the right. To keep that, each variant is fitted in the same way as the structure it resembles.
"""

from dataclasses import dataclass, replace

import numpy as np

from mqdist.estimation.paper.curves import EXPONENTIAL, POWER_LAW, Curves, fit_curves
from mqdist.estimation.paper.moments import products
from mqdist.estimation.paper.structures import Structures
from mqdist.model.contract import Estimate
from mqdist.schema.arrays import Array


@dataclass(frozen=True)
class Fits:
    diagonal: Curves  # (weight, product): 𝒞 and the diagonal of 𝒟×
    off_diagonal: Curves  # (weight, product): 𝒟, as a function of τ1 + τ2
    linear: Curves  # (weight, member): 𝒱

    @property
    def converged(self) -> bool:
        return all(fit.converged.all() for fit in (self.diagonal, self.off_diagonal, self.linear))

    def published(self, raw: Structures, target: int) -> Estimate:
        """A target's parameters as (member,), under the names of `schema.structures`."""
        weight, sources = raw.variance_of(target), raw.sources_of(target)
        named = self.diagonal.published("C", (weight, sources))
        named |= self.off_diagonal.published("D", (weight, sources))
        named |= self.linear.published("V", (weight, sources))
        if raw.members == 2:  # product 2 is the pair's, and belongs to the source alone
            for name, values in self.diagonal.published("D_cross", (weight, [2, 2])).items():
                values[0] = "" if values.dtype == object else np.nan
                named[name] = values
        return named


def fit_structures(raw: Structures) -> Fits:
    """𝒞 and 𝒟×(τ, τ) by n exp(−βτ) (1 + γτ)^−α, 𝒟 by a exp(−b(τ1 + τ2)), 𝒱 by a exp(−bτ)."""
    tau = np.arange(1.0, raw.lags + 1)
    a, b = np.transpose(products(raw.members))
    quadratic = raw.quadratic[:, a, b, 1:, 1:]
    return Fits(
        diagonal=fit_curves(POWER_LAW, tau, np.diagonal(quadratic, axis1=-2, axis2=-1)),
        off_diagonal=fit_curves(EXPONENTIAL, *_antidiagonals(quadratic)),
        linear=fit_curves(EXPONENTIAL, tau, raw.linear[..., 1:]),
    )


def smooth(raw: Structures, fits: Fits) -> Structures:
    """The fitted curves in place of the structures. Equal-time moments stay as measured."""
    lag = np.arange(1, raw.lags + 1)
    fitted = fits.off_diagonal(np.arange(2 * raw.lags + 1))[..., lag[:, None] + lag]
    fitted[..., lag - 1, lag - 1] = fits.diagonal(lag)

    # The boundary terms 𝒟ₚ(0, τ) become zero, as in the lemmas and for symmetric shocks.
    quadratic = np.zeros(raw.quadratic.shape)
    quadratic[..., 0, 0] = raw.quadratic[..., 0, 0]
    for n, (a, b) in enumerate(products(raw.members)):
        quadratic[:, a, b, 1:, 1:] = quadratic[:, b, a, 1:, 1:] = fitted[:, n]
    return replace(
        raw,
        quadratic=quadratic,
        linear=np.concatenate([raw.linear[..., :1], fits.linear(lag)], axis=-1),
        autocovariance=raw.covariance[..., None, None] * np.eye(raw.lags + 1),
    )


def with_raw_cross_trend(smoothed: Structures, raw: Structures) -> Structures:
    """For the right-hand side: the paper has no fit of 𝒟× off its diagonal, which gives K×."""
    cross = ~np.eye(raw.members, dtype=bool)[..., None, None] & ~np.eye(raw.lags + 1, dtype=bool)
    return replace(smoothed, quadratic=np.where(cross, raw.quadratic, smoothed.quadratic))


def _antidiagonals(matrices: Array) -> tuple[Array, Array, Array]:
    """Each τ1 + τ2 off the diagonal, the mean of its entries, and their number.

    A rank-one matrix with an exponential eigenvector depends on τ1 + τ2 alone, so a fit to these
    means is the least-squares fit to the matrix.
    """
    lag1, lag2 = np.indices(matrices.shape[-2:]).reshape(2, -1) + 1
    bins = np.where(lag1 == lag2, 0, lag1 + lag2)
    counts = np.bincount(bins)[3:]
    totals = [np.bincount(bins, matrix)[3:] for matrix in matrices.reshape(-1, len(bins))]
    means = np.reshape(totals, (*matrices.shape[:-2], len(counts))) / counts
    return np.arange(3.0, 3 + len(counts)), means, counts
