"""One target's equation, over a window of lags or over time scales."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mqdist.model.signals import PILOT_FLOOR, PILOT_SCALES, gain_of
from mqdist.schema.arrays import Array
from mqdist.schema.memory import THE_CROWD
from mqdist.schema.terms import SQUARES, TRENDS, VARIANCES, Feature


class ByLag(NamedTuple):
    """How the mean of a later variance depends on one minute. The first three are (member, lag).

    E h = Σⱼ (φⱼ E rⱼ² + Lⱼ E rⱼ + φ×ⱼ E r₀rⱼ) + constant, summed over lags.
    """

    phi: Array
    leverage: Array
    phi_cross: Array
    constant: Array  # (lag,): from centring products, and from signals that are not squares


@dataclass(frozen=True, eq=False)
class Equation(ABC):
    """The first axis of every array is the member, and member 0 is the target."""

    members: tuple[str, ...]
    baseline: float
    terms: dict[Feature, Array]
    mean_square: Array
    covariance: Array  # with the target; it centres the products
    mean_variance: Array  # of the observed variance, which need not be that of r²

    @abstractmethod
    def _kernel(self, feature: Feature, lags: int) -> Array:
        """(member, lag): the weight of the feature's signal, or of its square if it is squared."""

    @abstractmethod
    def shifted(self, weights: Array) -> dict[Feature, Array]:
        """What is known now adds these terms to the variance m minutes on, summed over m.

        `weights` is (sum, m), and each term gains the axis of sums.
        """

    def by_lag(self, lags: int) -> ByLag:
        """The kernels out to `lags`, or to their end if that comes first."""
        kernels = {feature: self._kernel(feature, lags) for feature in self.terms}
        phi, leverage, phi_cross, constant = np.zeros((4, *next(iter(kernels.values())).shape))
        square = self.mean_square[:, None]
        for feature, kernel in kernels.items():
            signal = feature.signal
            if feature.squared:
                phi += kernel
            elif signal.paired:
                phi_cross += kernel
                constant -= kernel * self.covariance[:, None]
            elif signal.of == "observed":
                phi += kernel * self.mean_variance[:, None] / square
            else:
                phi += kernel * signal.by_variance(square)
                leverage += kernel * signal.by_return(square)
                constant += kernel * (signal.mean(square) - square * signal.by_variance(square))
        return ByLag(phi, leverage, phi_cross, constant.sum(0))

    def at_mean(self, member: int) -> Self:
        """An equation of this kind in which a member's variance never leaves its mean."""
        return replace(
            self,
            members=(self.members[member],),
            baseline=self.mean_square[member],
            terms={feature: 0 * term[:1] for feature, term in self.terms.items()},
            mean_square=self.mean_square[[member]],
            covariance=self.mean_square[[member]],
            mean_variance=self.mean_variance[[member]],
        )

    def feedback(self, lags: int) -> Array:
        """(member, lag): the effect of each member's expected variance on the target's.

        The mean of a product of returns is linearised as in `stability.feedback_matrix`.
        """
        phi, _, phi_cross, _ = self.by_lag(lags)
        half = 0.5 * self.covariance[:, None] * phi_cross
        feedback = phi + half / self.mean_square[:, None]
        feedback[0] += half.sum(0) / self.mean_square[0]
        return feedback


@dataclass(frozen=True, eq=False)
class WindowEquation(Equation):
    """Terms are (member, lag), or a matrix (member, lag, lag) without its diagonal."""

    def _kernel(self, feature: Feature, lags: int) -> Array:
        term = self.terms[feature]
        return (term.diagonal(0, 1, 2) if feature.squared else term)[:, :lags]

    def shifted(self, weights: Array) -> dict[Feature, Array]:
        shifted = {feature: np.zeros((len(weights), *k.shape)) for feature, k in self.terms.items()}
        for feature, kernel in self.terms.items():
            lags, axes = kernel.shape[-1], kernel.ndim - 1
            for m in range(min(weights.shape[1], lags)):
                known = kernel[(slice(None), *[slice(m, None)] * axes)]
                moved = shifted[feature][(slice(None), slice(None), *[slice(lags - m)] * axes)]
                moved += np.multiply.outer(weights[:, m], known)
        return shifted


@dataclass(frozen=True, eq=False)
class MemoryEquation(Equation):
    """Terms are the weights (member, scale) of exponential means."""

    scales: Array
    crowd_share: float = 0.0  # of the target's r² in the sum whose mean is the crowd

    @classmethod
    def pilot(
        cls, name: str, mean_square: float, scales: Array, places: Array = PILOT_SCALES
    ) -> Self:
        """A plain forecast that needs no fit: the average of the means at these `places`."""
        weights, mean = np.zeros((1, len(scales))), np.array([mean_square])
        weights[0, places] = (1 - PILOT_FLOOR) / len(places)
        baseline = PILOT_FLOOR * mean_square
        return cls((name,), baseline, {VARIANCES: weights}, mean, mean, mean, scales)

    def with_crowd(self, weights: Array, share: float) -> Self:
        """With the crowd as a last member, whose variance has these `weights` and a mean of one."""
        terms = {feature: np.pad(term, ((0, 1), (0, 0))) for feature, term in self.terms.items()}
        terms[VARIANCES][-1] = weights
        return replace(
            self,
            members=(*self.members, THE_CROWD),
            terms=terms,
            mean_square=np.r_[self.mean_square, 1],
            covariance=np.r_[self.covariance, 0],
            mean_variance=np.r_[self.mean_variance, 1],
            crowd_share=share,
        )

    def of_crowd(self) -> "MemoryEquation":
        """The crowd is taken to move as this target would if all its sources moved with it."""
        square, terms = self.mean_square, self.terms
        weights = self.mean_variance @ terms[VARIANCES] + square @ (terms[SQUARES] + terms[TRENDS])
        weights, one = weights[None] / square[0], np.ones(1)
        baseline = 1 - weights.sum()
        return MemoryEquation(
            (THE_CROWD,), baseline, {VARIANCES: weights}, one, one, one, self.scales
        )

    def _kept(self, minutes: int) -> Array:
        """(scale, m): the share of a mean that is left after m minutes."""
        return (1 - 1 / self.scales[:, None]) ** np.arange(minutes)

    def _kernel(self, feature: Feature, lags: int) -> Array:
        taps = (gain_of(feature.signal, self.scales) / self.scales)[:, None] * self._kept(lags)
        return self.terms[feature] @ taps ** (1 + feature.squared)

    def shifted(self, weights: Array) -> dict[Feature, Array]:
        kept = self._kept(weights.shape[1]).T
        return {
            feature: (weights @ kept ** (1 + feature.squared))[:, None] * term
            for feature, term in self.terms.items()
        }
