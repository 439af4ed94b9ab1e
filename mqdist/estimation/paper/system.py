"""The Yule-Walker system: the normal equations of the observed variance on the model's terms.

One rule gives every entry. Returns are martingales, so a mean product of returns is zero unless
its most recent time occurs at least twice; by stationarity it is then a covariance structure.

*Point* terms involve one lag τ: the products of simultaneous returns (φ, φ×), then the returns
(L). *Trend* terms are r_a(t − τ) r_b(t − τ − δ) for some channels (a, b) and gaps δ ≥ 1 (K, K×).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mqdist.estimation.paper.moments import product_index, products
from mqdist.estimation.paper.structures import Structures
from mqdist.schema.arrays import Array

Channel = tuple[int, int]


class Vector(NamedTuple):
    """A number for each term: the unknowns, or a right-hand side."""

    point: Array  # (τ, term)
    trend: Array  # (τ, δ, channel); zero where τ + δ > q


@dataclass(frozen=True)
class System:
    """The matrix, with each distinct entry of its large blocks stored once."""

    points: Array  # A1: (τ, term, τ, term)
    mixed: Array  # A2, A3 and A5: (δ, channel, s, term), the point being s lags after the trend
    trends: Array  # A4: (δ, channel, δ, channel), between trends that start at the same lag

    def restricted(self, terms: Sequence[int], channels: Sequence[int]) -> "System":
        return System(
            self.points.take(terms, 1).take(terms, 3),
            self.mixed.take(channels, 1).take(terms, 3),
            self.trends.take(channels, 1).take(channels, 3),
        )

    def __matmul__(self, x: Vector) -> Vector:
        point = np.tensordot(self.points, x.point) + mixed_to_points(self.mixed, x.trend)
        trend = mixed_to_trends(self.mixed, x.point) + np.tensordot(x.trend, self.trends)
        return Vector(point, truncated(trend))


def assemble(structures: Structures, channels: Sequence[Channel]) -> System:
    return System(_a1(structures), _a2_a3_a5(structures, channels), _a4(structures, channels))


def right_side(structures: Structures, weight: int, channels: Sequence[Channel]) -> Vector:
    """The covariance of a weight with each term: 𝒞, 𝒟×(τ, τ) and 𝒱, then 𝒟 and 𝒟×."""
    q = structures.lags
    tau, gap = np.arange(1, q + 1)[:, None], np.arange(1, q)
    trend = np.zeros((q, q - 1, len(channels)))
    for n, (a, b) in enumerate(channels):
        trend[..., n] = structures.quadratic[weight, a, b][tau, np.minimum(tau + gap, q)]
    return Vector(_with_points(structures)[1:, weight], truncated(trend))


def truncated(trend: Array) -> Array:
    """Zero for the trend terms that reach beyond the last lag."""
    q = len(trend)
    return trend * np.tri(q, q - 1, -1)[::-1, :, None]


def mixed_to_trends(mixed: Array, point: Array) -> Array:
    """A3 times the point unknowns, before truncation."""
    after = _differences(len(point))
    return np.tensordot(point[after] * (after >= 0)[..., None], mixed, ((1, 2), (2, 3)))


def mixed_to_points(mixed: Array, trend: Array) -> Array:
    """A2 and A5 times the trend unknowns."""
    after = _differences(len(trend))
    by_start = np.tensordot(trend, mixed)[np.arange(len(trend))[:, None], after]
    return (by_start * (after >= 0)[..., None]).sum(0)


def _differences(q: int) -> Array:
    """τ − τ′, as (τ, τ′)."""
    return np.subtract.outer(np.arange(q), np.arange(q))


def _with_points(structures: Structures) -> Array:
    """The covariance of each weight with the point terms at lags 0..q: (lag, weight, term)."""
    a, b = np.transpose(products(structures.members))
    diagonal = np.diagonal(structures.quadratic, axis1=-2, axis2=-1)[:, a, b]
    return np.concatenate([diagonal, structures.linear], axis=1).transpose(2, 0, 1)


def _a1(structures: Structures) -> Array:
    """Appendix D's A1: cov(point term at τ, point term at τ′), a Toeplitz matrix of 𝒞ʳ and 𝒱ʳ."""
    n, q = len(products(structures.members)), structures.lags
    # (lag, recent term, older term). A lone return is correlated with nothing older.
    lagged = np.zeros((q, n + structures.members, n + structures.members))
    lagged[:, :n] = _with_points(structures)[:q, :n]
    lagged[0, n:, n:] = structures.covariance
    lagged[0] = np.triu(lagged[0]) + np.triu(lagged[0], 1).T
    both_ways = np.concatenate([lagged[:0:-1], lagged.swapaxes(1, 2)])
    return both_ways[q - 1 + _differences(q)].swapaxes(1, 2).copy()


def _a2_a3_a5(structures: Structures, channels: Sequence[Channel]) -> Array:
    """A2, A3 and A5: cov(r_a(t) r_b(t − δ), the point term s minutes later).

    That is 𝒟ₚ(s, s + δ) for a product of returns. For a lone return it is 𝒱ʳ(δ) at s = 0 only.
    """
    n, q = len(products(structures.members)), structures.lags
    gap, after = np.arange(1, q)[:, None], np.arange(q)
    mixed = np.zeros((q - 1, len(channels), q, n + structures.members))
    for c, (a, b) in enumerate(channels):
        quadratic = structures.quadratic[:n, a, b].transpose(1, 2, 0)
        mixed[:, c, :, :n] = quadratic[after, np.minimum(after + gap, q)]
        for member in range(structures.members):
            mixed[:, c, 0, n + member] = structures.linear[product_index(a, member), b, 1:q]
    return mixed


def _a4(structures: Structures, channels: Sequence[Channel]) -> Array:
    """A4: the mean of r_a(t) r_c(t) r_b(t − δ) r_d(t − δ′), for channels (a, b) and (c, d)."""
    q = structures.lags
    trends = np.empty((q - 1, len(channels), q - 1, len(channels)))
    for m, (a, b) in enumerate(channels):
        for n, (c, d) in enumerate(channels):
            w = product_index(a, c)
            centre = structures.mean[w] * structures.autocovariance[b, d]
            trends[:, m, :, n] = (structures.quadratic[w, b, d] + centre)[1:q, 1:q]
    return trends
