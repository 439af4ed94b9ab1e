"""The functions of lag in which kernels are expanded, and where their coefficients sit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from mqdist.schema.arrays import Array
from mqdist.schema.settings import Model


def hat_functions(count: int, lags: int) -> Array:
    """Piecewise-linear functions (function, lag) on log-spaced knots, the first lags free."""
    count = min(count, lags)
    knots = [1]
    while (left := count - len(knots)) > 0:
        step = round(knots[-1] * (lags / knots[-1]) ** (1 / left))
        knots.append(min(max(step, knots[-1] + 1), lags - left + 1))
    return np.array([np.interp(np.arange(1, lags + 1), knots, unit) for unit in np.eye(count)])


@dataclass(frozen=True, eq=False)
class Basis:
    """One source's functions, each (function, lag). A term that is left out has none.

    K = diag(Σ c·hawkes) + Σ c·sym(trendₐ trendᵦᵀ), so its features are filters of r², and
    products of two filters of r.
    """

    hawkes: Array
    trend: Array
    leverage: Array
    cross: Array

    @classmethod
    def shape_free(cls, model: Model) -> Self:
        sizes, lags = model.basis, model.lags
        none = np.empty((0, lags))
        hawkes = hat_functions(sizes.phi, lags)
        return cls(
            hawkes,
            hat_functions(sizes.trend, lags) if model.has("zumbach") else none,
            hat_functions(sizes.leverage, lags) if model.has("leverage") else none,
            hawkes if model.has("covariance") else none,
        )

    @property
    def lags(self) -> int:
        return self.hawkes.shape[1]

    @cached_property
    def products(self) -> Array:
        """The pairs of trend functions. The square of a single lag is a Hawkes term already."""
        wide = np.count_nonzero(self.trend, axis=1) > 1
        pairs = [(a, b) for a in range(len(wide)) for b in range(a + 1) if a != b or wide[a]]
        return np.array(pairs, dtype=np.int64).reshape(-1, 2)

    @cached_property
    def product_matrices(self) -> Array:
        """What each product adds to the matrix M in K = trendᵀ M trend."""
        unit = np.eye(len(self.trend))
        half = unit[self.products[:, 0], :, None] * unit[self.products[:, 1], None, :] / 2
        return half + half.swapaxes(1, 2)

    @cached_property
    def diagonal(self) -> Array:
        """What each Hawkes function, then each product, adds to the diagonal of K."""
        a, b = self.products.T
        return np.concatenate([self.hawkes, self.trend[a] * self.trend[b]])


class MemberColumns(NamedTuple):
    """One member's coefficients within its equation. Column 0 is the constant."""

    hawkes: slice
    products: slice
    leverage: slice
    cross: slice

    @property
    def quadratic(self) -> slice:
        return slice(self.hawkes.start, self.products.stop)

    @property
    def all(self) -> slice:
        return slice(self.hawkes.start, self.cross.stop)


def columns_of(bases: Sequence[Basis]) -> list[MemberColumns]:
    columns, start = [], 1
    for member, basis in enumerate(bases):
        cross = len(basis.cross) if member else 0
        sizes = [len(basis.hawkes), len(basis.products), len(basis.leverage), cross]
        edges = (start + np.cumsum([0, *sizes])).tolist()
        columns.append(MemberColumns(*map(slice, edges, edges[1:])))
        start = edges[-1]
    return columns


def unknowns_of(bases: Sequence[Basis]) -> int:
    return columns_of(bases)[-1].cross.stop
