"""The factor model's regression: r = Σ loading·factor + residual, on raw returns.

`parents` is (asset, most factors of any asset): rows of the factors' returns, padded with −1.
"""

from typing import NamedTuple

import numpy as np

from mqdist.model.compiled import compiled, compiled_in_order
from mqdist.schema.arrays import Array

# Returns are float32, so a residual below this share of its return is rounding error.
ROUNDING = 1e-5


class Exposure(NamedTuple):
    loading: Array  # (asset, parent), on the factors as given
    beta: Array  # on the factors orthogonalised in order
    products: Array  # (asset, parent + 1, parent + 1): the sums that both come from

    def drift(self, loading: Array) -> Array:
        """The rms change that going from `loading` to these would make to each residual.

        It is √(δᵀ Σ f fᵀ δ / Σ residual²), for the change δ of the loadings.
        """
        change, factors = self.loading - loading, self.products[:, :-1, :-1]
        unexplained = self.products[:, -1, -1] - (self.loading * self.products[:, -1, :-1]).sum(1)
        moved = np.einsum("af,afg,ag->a", change, factors, change)
        return np.sqrt(np.abs(moved) / np.maximum(unexplained, 1e-300))


@compiled
def cross_products(r: Array, factors: Array, parents: Array) -> Array:
    """Σ x xᵀ for x = (an asset's factors, the asset), over the minutes that all of them have.

    `r` is (asset, day, minute), and `factors` is (factor, day, minute).
    """
    size = parents.shape[1] + 1
    products = np.zeros((len(r), size, size))
    x = np.empty((size, r.shape[2]), np.float32)
    gaps = np.empty(r.shape[2], np.float32)
    for a in range(len(r)):
        for day in range(r.shape[1]):
            gaps[:] = 0
            for n in range(size):
                row = x[n]
                if n < size - 1 and parents[a, n] < 0:
                    row[:] = 0
                    continue
                given = r[a, day] if n == size - 1 else factors[parents[a, n], day]
                for t in range(len(gaps)):
                    row[t] = given[t]
                    gaps[t] += given[t]
            for n in range(size):
                for m in range(n + 1):
                    total, first, second = np.float64(0), x[n], x[m]
                    for t in range(len(gaps)):
                        total += first[t] * second[t] if gaps[t] == gaps[t] else np.float32(0)
                    products[a, n, m] += total
                    products[a, m, n] = products[a, n, m]
    return products


def regress(products: Array) -> Exposure:
    """loading = (Σ f fᵀ)⁻¹ Σ f r, from the sums of `cross_products`.

    β on a factor made orthogonal to those before it is its loading when it comes last
    (Frisch-Waugh). The pseudo-inverse lets two factors repeat each other.
    """
    count = products.shape[1] - 1
    loading = beta = np.zeros((len(products), count))
    for n in range(1, count + 1):
        inverse = np.linalg.pinv(products[:, :n, :n], rcond=1e-10, hermitian=True)
        loading = (inverse @ products[:, :n, -1:])[..., 0]
        beta[:, n - 1] = loading[:, -1]
    return Exposure(loading, beta, products)


@compiled_in_order
def subtract_factors(r: Array, factors: Array, parents: Array, loading: Array) -> None:
    """r −= Σ loading·factor, in place. A residual that is only rounding error becomes zero."""
    before = np.empty(r.shape[2], np.float32)
    for a in range(len(r)):
        for day in range(r.shape[1] if parents[a, 0] >= 0 else 0):
            x = r[a, day]
            for t in range(len(x)):
                before[t] = abs(x[t])
            for n in range(parents.shape[1]):
                if parents[a, n] >= 0:
                    weight, factor = np.float32(loading[a, n]), factors[parents[a, n], day]
                    for t in range(len(x)):
                        x[t] -= weight * factor[t]
            for t in range(len(x)):
                x[t] *= abs(x[t]) > np.float32(ROUNDING) * before[t]
