"""The functions of lag in which kernels are expanded, and where their coefficients sit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mqdist.model.kernels import trend_template
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Model
from mqdist.schema.terms import HAWKES, ZUMBACH, Term


def hat_functions(count: int, lags: int) -> Array:
    """Piecewise-linear functions (function, lag): each is 1 at its knot and 0 at the others.

    Knots are evenly spaced in log lag, but on different whole lags, so the first lags are free.
    """
    count = min(count, lags)
    knots = [1]
    while (left := count - len(knots)) > 0:
        step = round(knots[-1] * (lags / knots[-1]) ** (1 / left))
        knots.append(min(max(step, knots[-1] + 1), lags - left + 1))
    return np.array([np.interp(np.arange(1, lags + 1), knots, unit) for unit in np.eye(count)])


@dataclass(frozen=True, eq=False)
class Basis:
    """One source's functions for each term, as (function, lag). A term that is left out has none.

    K = diag(Σ c·hawkes) + Σ c·sym(trendₐ trendᵦᵀ), so its features are filters of r², and
    products of two filters of r.
    """

    functions: Mapping[Term, Array]

    @classmethod
    def shape_free(cls, model: Model) -> Self:
        def functions(term: Term) -> Array:
            hats = hat_functions(getattr(model.basis, term.basis), model.lags)
            return hats if model.has(term.name) else hats[:0]

        return cls({term: functions(term) for term in model.kinds})

    @property
    def trend(self) -> Array:
        return self.functions[ZUMBACH]

    @property
    def lags(self) -> int:
        return self.trend.shape[1]

    def unknowns(self, term: Term) -> int:
        return len(self.products if term.squared else self.functions[term])

    @cached_property
    def products(self) -> Array:
        """(product, 2): pairs of trend functions. The square of one lag is a Hawkes term."""
        wide = np.count_nonzero(self.trend, axis=1) > 1
        pairs = [(a, b) for a in range(len(wide)) for b in range(a + 1) if a != b or wide[a]]
        return np.array(pairs, dtype=np.int64).reshape(-1, 2)

    @cached_property
    def product_matrices(self) -> Array:
        """(product, function, function): what each product adds to M in K = trendᵀ M trend."""
        unit = np.eye(len(self.trend))
        half = unit[self.products[:, 0], :, None] * unit[self.products[:, 1], None, :] / 2
        return half + half.swapaxes(1, 2)

    @cached_property
    def diagonal(self) -> Array:
        """(coefficient, lag): what each Hawkes function, then each product, adds to diag K."""
        a, b = self.products.T
        return np.concatenate([self.functions[HAWKES], self.trend[a] * self.trend[b]])

    @cached_property
    def trend_weights(self) -> Array:
        """What each product adds to the Zumbach strength."""
        template = self.trend @ trend_template(self.lags) @ self.trend.T
        return np.tensordot(self.product_matrices, template)

    @cached_property
    def trend_by_lag(self) -> Array:
        """(product, lag): the same for each row of K. It is near k(τ)² where K = k kᵀ."""
        rows = self.product_matrices @ self.trend @ trend_template(self.lags)
        return np.asarray((rows * self.trend).sum(1))


class MemberColumns(dict[Term, slice]):
    """Where one member's coefficients for each term lie. Column 0 is the constant."""

    @property
    def quadratic(self) -> slice:
        return slice(self[HAWKES].start, self[ZUMBACH].stop)

    @property
    def all(self) -> slice:
        first, *_, last = self.values()
        return slice(first.start, last.stop)


def columns_of(bases: Sequence[Basis]) -> list[MemberColumns]:
    columns, start = [], 1
    for member, basis in enumerate(bases):
        sizes = [basis.unknowns(term) if member or term.own else 0 for term in basis.functions]
        edges = (start + np.cumsum([0, *sizes])).tolist()
        parts = map(slice, edges, edges[1:])
        columns.append(MemberColumns(zip(basis.functions, parts, strict=True)))
        start = edges[-1]
    return columns


def unknowns_of(bases: Sequence[Basis]) -> int:
    return columns_of(bases)[-1].all.stop
