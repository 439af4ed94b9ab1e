"""The weights of the mixture, learnt by recursive Gauss-Newton steps on its likelihood."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from mqdist.schema.arrays import Array

SCALES = np.array([10, 40, 250, 2500])  # of the exponential means, in bars
# The weights before any evidence. Each scale has a share of the market's variance, and somewhat
# less of the sectors' and the rest's. The full matrix of n assets gets s / (s + NOISE·n) of that
# share at scale s, as its noise grows with n/s. They are round numbers near those learnt on NSE
# bars, daily US stocks and simulations.
PRIOR_SHARES, PRIOR_KINDS, NOISE = np.array([0.1, 0.2, 0.35, 0.15]), (1.0, 0.7, 0.7), 8
PRIOR_CLOCK = 0.7
PRIOR_PRECISION = 100.0  # a standard deviation of 0.1
LEAST_LONG_RUN = 0.02  # keeps the mixture positive definite
_SUM_PRECISION = 1e4  # relative to the evidence: it holds a sum of weights at one


class Shares(NamedTuple):
    """The weights of `mixture`'s equation. Any axes come before those named."""

    full: Array  # a, as (scale,)
    market: Array  # μ, as (scale + 2,): the scales, then the long run and the time of day
    sectors: Array  # κ, likewise
    rest: Array  # δ, likewise

    @classmethod
    def of(cls, vector: Array) -> "Shares":
        return cls(*np.split(vector, len(SCALES) + (len(SCALES) + 2) * np.arange(3), -1))

    @classmethod
    def prior(cls, assets: int) -> "Shares":
        full = PRIOR_SHARES * SCALES / (SCALES + NOISE * assets)
        others = np.outer(PRIOR_KINDS, PRIOR_SHARES - full)
        return cls(full, *(np.r_[x, 1 - full.sum() - x.sum(), PRIOR_CLOCK] for x in others))

    def ahead(self, lengths: Array) -> "Shares":
        """The mean weights over the next `lengths` (minute,) bars, with the axis of minutes.

        A mean of scale s is expected to move 1/s of the way to the forecast at each bar. So the
        weights w of today's means become w ← w − w/s + (Σ w/s)·w₀, and the long run gets the
        remainder. The other kinds each have the full matrix's weights besides their own.
        """
        first = np.array([self.full, *(self.full + own[:-2] for own in self[1:])])
        step = np.diag(1 - 1 / SCALES) + first[:, None] / SCALES[:, None]
        path = first[:, None]  # (kind, bars on, scale)
        while path.shape[1] < lengths.max():
            path, step = np.concatenate([path, path @ step], 1), step @ step
        full, *others = path.cumsum(1)[:, lengths - 1] / lengths[:, None]
        kinds = (
            np.c_[(x - full).clip(0), 1 - x.sum(1), np.full(len(x), own[-1])]
            for x, own in zip(others, self[1:], strict=True)
        )
        return Shares(full, *kinds)


class Evidence:
    """A quadratic approximation to the log-likelihood of the weights, over earlier bars."""

    def __init__(self, assets: int) -> None:
        self.prior = np.concatenate(Shares.prior(assets))
        self.information, self.target = np.zeros((len(self.prior),) * 2), 0 * self.prior

    def add(self, shares: Shares, mixture: Array, slopes: Array, z: Array) -> None:
        """From Q (bar, asset, asset), ∂Q/∂weight (bar, weight, asset, asset) and z (bar, asset).

        With R the correlation matrix of Q and X_k = ∂R/∂weight_k, the score is
        ½ (zᵀR⁻¹X_k R⁻¹z − tr R⁻¹X_k), and the information is ½ tr(R⁻¹X_k R⁻¹X_l). Missing assets
        are left out of R. `slopes` is overwritten: for 500 assets, a copy takes 44 MB a bar.
        """
        known, identity = np.isfinite(z), np.eye(z.shape[1])
        scale = known / np.sqrt(np.einsum("tii->ti", mixture))
        scale = scale[:, :, None] * scale[:, None]
        correlation = mixture * scale
        slopes *= scale[:, None]
        half = 0.5 * np.einsum("tkii->tki", slopes)
        slopes -= half[..., None] * correlation[:, None]
        slopes -= half[:, :, None] * correlation[:, None]
        precision = np.linalg.inv(correlation + identity * ~known[:, None])
        z = np.where(known, z, 0)
        turned = np.matmul(precision[:, None], slopes, out=slopes)
        whitened = np.einsum("tij,tj->ti", precision, z)
        surprise = z[:, :, None] * whitened[:, None] - identity
        flat = turned.reshape(*turned.shape[:2], -1)
        score = 0.5 * (flat @ surprise.reshape(len(z), -1, 1)).sum(0)[:, 0]
        information = 0.5 * (flat @ turned.swapaxes(2, 3).reshape(flat.shape).mT).sum(0)
        self.information += information
        self.target += score + information @ np.concatenate(shares)

    def fade(self, kept: float) -> None:
        self.information *= kept
        self.target *= kept

    def best(self) -> Shares:
        """None is negative. Without the time of day, a sums to one with each of μ, κ and δ."""
        size = len(self.prior)
        places, (sums, least) = Shares.of(np.arange(size)), (np.zeros((3, size)), np.zeros(size))
        for row, own in zip(sums, places[1:], strict=True):
            row[places.full] = row[own[:-1]] = 1
            least[own[-2]] = LEAST_LONG_RUN
        information = self.information + PRIOR_PRECISION * np.eye(size)
        stiffness = _SUM_PRECISION * information.trace()
        target = self.target + PRIOR_PRECISION * self.prior + stiffness * sums.sum(0)
        information += stiffness * sums.T @ sums
        root = np.linalg.cholesky(information)
        above = nnls(root.T, np.linalg.solve(root, target - information @ least), maxiter=1000)[0]
        found = Shares.of(least + above)
        for own in found[1:]:  # the sums are only nearly one
            own[-2] = 1 - found.full.sum() - own[:-2].sum()
        return found
