"""The long-run correlation matrix R̄, from bars that may be missing for any asset at any time."""

from typing import NamedTuple, Self

import numpy as np

from mqdist.schema.arrays import Array

# A pair that has few bars in common has the mean correlation, with the weight of this many bars.
PRIOR_BARS = 10
# The factor model has the weight of this many bars for each asset. The noise in a matrix of n
# assets over T bars grows as n/T.
FACTOR_BARS = 5
MOST_FACTORS = 12  # the market, and about as many sectors as the usual classifications have
LEAST_EIGENVALUE = 1e-4  # so two copies of one asset have a correlation of 0.9999
# The frequencies of stand-in shocks are multiples of this, which spreads them evenly.
GOLDEN = (5**0.5 - 1) / 2


class LongRun(NamedTuple):
    """R̄ = B Bᵀ + rest, where B holds its leading principal components, the market's first."""

    matrix: Array  # (asset, asset)
    precision: Array  # its inverse
    loadings: Array  # B, as (asset, factor)
    rest: Array

    @staticmethod
    def sums(z: Array) -> Array:
        """Σ z_i z_j, Σ z_i² and Σ 1 over the bars that i and j both have, of z (bar, asset)."""
        known, z = np.isfinite(z).astype(float), np.nan_to_num(z)
        return np.array([z.T @ z, z.T**2 @ known, known.T @ known])

    @classmethod
    def of(cls, products: Array, squares: Array, counts: Array) -> Self:
        """From the three `sums`, each (i, j).

        Each pair's correlation is shrunk towards a factor model, the more so the fewer bars it
        has. The factors are the components that stand out from the noise, as in Laloux, Cizeau,
        Bouchaud and Potters (1999). So sectors keep their correlation, and noise does not.
        """
        n, same = len(counts), np.eye(len(counts), dtype=bool)
        counts = np.where(same, 0, counts)
        weighted = counts * products / np.sqrt(squares * squares.T).clip(1e-300)

        def shrunk(target: Array | float, bars: float) -> Array:
            return np.where(same, 1, (weighted + bars * target) / (counts + bars))

        mean = weighted.sum() / (counts.sum() + PRIOR_BARS)
        values, vectors = np.linalg.eigh(shrunk(mean, PRIOR_BARS))
        # The edge of Marchenko and Pastur's law, for what the market leaves.
        noise = (1 - values[-1] / n) * (1 + np.sqrt(n / (counts.mean() + PRIOR_BARS))) ** 2
        kept = values >= min(noise, values[-1])
        matrix = shrunk(vectors[:, kept] * values[kept] @ vectors[:, kept].T, FACTOR_BARS * n)

        values, vectors = np.linalg.eigh(matrix)
        # Pairs from different bars can contradict each other. A negative eigenvalue measures that
        # error, and none that is smaller in size can be trusted.
        values = values.clip(max(-2 * values[0], LEAST_EIGENVALUE))
        # A factor that moves must also explain more than one asset does.
        factors = np.clip((values > max(noise, 1)).sum(), 1, MOST_FACTORS)
        matrix, loadings = (
            vectors * values @ vectors.T,
            (vectors * values**0.5)[:, : -factors - 1 : -1],
        )
        return cls(matrix, vectors / values @ vectors.T, loadings, matrix - loadings @ loadings.T)

    @property
    def projection(self) -> Array:
        """(asset, factor): it gives the factors' shocks f, which have unit variance."""
        return self.loadings / (self.loadings**2).sum(0)

    def completed(self, z: Array, steps: Array) -> Array:
        """`z` (bar, asset), with stand-ins for the missing shocks. `steps` (bar,) number the bars.

        With P the precision, the missing z_m have the mean −P_mm⁻¹ P_mo z_o and the covariance
        P_mm⁻¹, given those observed. A stand-in has both, so the products of an absent asset drift
        to R̄, where zeros would take them to zero. Its spread comes from waves of unit variance,
        one for each asset, which need no random numbers.
        """
        missing = np.isnan(z)
        z, patterns = np.where(missing, 0, z), dict[bytes, list[int]]()
        for bar in np.flatnonzero(missing.any(1)).tolist():
            patterns.setdefault(missing[bar].tobytes(), []).append(bar)
        for bars in patterns.values():
            (absent,) = missing[bars[0]].nonzero()
            rows = self.precision[absent]
            covariance = np.linalg.inv(rows[:, absent])
            waves = 2**0.5 * np.cos(np.pi * np.outer(steps[bars], (absent + 1) * GOLDEN % 1))
            mean = -z[bars] @ rows.T @ covariance
            z[np.ix_(bars, absent)] = mean + waves @ np.linalg.cholesky(covariance).T
        return z
