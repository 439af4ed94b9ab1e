"""One target's equation, over a window of lags or over time scales."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mqdist.model.forecasts.means import PILOT_FLOOR, PILOT_SCALES, trend_gain
from mqdist.schema.arrays import Array
from mqdist.schema.memory import OWN_TERMS
from mqdist.schema.terms import TERMS

# The terms that weigh one signal lag by lag.
LINEAR = [term for term in TERMS.values() if not term.squared]
# These multiply a member's returns by the target's.
PAIR_TERMS = ("cross", "cross_trend", *(term.name for term in LINEAR if not term.own))


class ByLag(NamedTuple):
    """What the mean of a later variance takes from one minute. Each is (member, lag)."""

    phi: Array
    leverage: Array
    phi_cross: Array


@dataclass(frozen=True, eq=False)
class Equation(ABC):
    """The first axis of every array is the member, and member 0 is the target."""

    members: tuple[str, ...]
    baseline: float
    terms: dict[str, Array]
    mean_square: Array
    covariance: Array  # with the target; it centres the products

    @abstractmethod
    def by_lag(self, lags: int) -> ByLag:
        """The kernels out to `lags`, or to their end if that comes first."""

    @abstractmethod
    def shifted(self, weights: Array) -> dict[str, Array]:
        """What is known now adds these terms to the variance m minutes on, summed over m.

        `weights` is (sum, m), and each term gains the axis of sums.
        """

    def at_mean(self, member: int) -> Self:
        """An equation of this kind in which a member's variance never leaves its mean."""
        terms = {name: 0 * term[:1] for name, term in self.terms.items()}
        name, mean = self.members[member], self.mean_square[[member]]
        return replace(
            self, members=(name,), baseline=mean[0], terms=terms, mean_square=mean, covariance=mean
        )

    def feedback(self, lags: int) -> Array:
        """(member, lag): the effect of each member's expected variance on the target's.

        The mean of a product of returns is linearised as in `stability.feedback_matrix`.
        """
        phi, _, phi_cross = self.by_lag(lags)
        half = 0.5 * self.covariance[:, None] * phi_cross
        feedback = phi + half / self.mean_square[:, None]
        feedback[0] += half.sum(0) / self.mean_square[0]
        return feedback


@dataclass(frozen=True, eq=False)
class WindowEquation(Equation):
    """Terms: those of `LINEAR`, and off their diagonals K as `zumbach` and K× as `cross_trend`."""

    def by_lag(self, lags: int) -> ByLag:
        by_signal = dict.fromkeys(("square", "return", "product"), 0 * self.terms["hawkes"])
        for term in LINEAR:
            by_signal[term.signal] = by_signal[term.signal] + self.terms[term.name]
        return ByLag(*(kernel[:, :lags] for kernel in by_signal.values()))

    def shifted(self, weights: Array) -> dict[str, Array]:
        shifted = {name: np.zeros((len(weights), *k.shape)) for name, k in self.terms.items()}
        for name, kernel in self.terms.items():
            lags, axes = kernel.shape[-1], kernel.ndim - 1
            for m in range(min(weights.shape[1], lags)):
                known = kernel[:, m:, m:] if axes == 2 else kernel[:, m:]
                part = shifted[name][..., : lags - m]
                part = part[..., : lags - m, :] if axes == 2 else part
                part += np.multiply.outer(weights[:, m], known)
        return shifted


@dataclass(frozen=True, eq=False)
class MemoryEquation(Equation):
    """Terms: those of `schema.memory.OWN_TERMS` and `cross`, each (member, scale)."""

    mean_variance: Array  # of the observed variance, which need not be that of r²
    scales: Array

    @classmethod
    def pilot(
        cls, name: str, mean_square: float, scales: Array, places: Array = PILOT_SCALES
    ) -> Self:
        """A plain forecast that needs no fit: the average of the means at these `places`."""
        terms = {term: np.zeros((1, len(scales))) for term in (*OWN_TERMS, "cross")}
        terms["variance"][0, places] = (1 - PILOT_FLOOR) / len(places)
        mean = np.array([mean_square])
        return cls((name,), PILOT_FLOOR * mean_square, terms, mean, mean, mean, scales)

    def at_mean(self, member: int) -> Self:
        return replace(super().at_mean(member), mean_variance=self.mean_variance[[member]])

    def _kept(self, minutes: int) -> Array:
        """(scale, m): the share of a mean that is left after m minutes."""
        return (1 - 1 / self.scales[:, None]) ** np.arange(minutes)

    def by_lag(self, lags: int) -> ByLag:
        terms, mean = self.terms, self._kept(lags) / self.scales[:, None]
        trend = trend_gain(self.scales)[:, None] * mean
        squares = terms["variance"] * (self.mean_variance / self.mean_square)[:, None]
        phi = (squares + terms["square"]) @ mean + terms["trend"] @ trend**2
        return ByLag(phi, terms["leverage"] @ trend, terms["cross"] @ mean)

    def shifted(self, weights: Array) -> dict[str, Array]:
        kept = self._kept(weights.shape[1]).T
        return {
            name: (weights @ (kept**2 if name == "trend" else kept))[:, None] * term
            for name, term in self.terms.items()
        }
