"""The whole-sample steps: the second normalisation, martingalisation and the final scale."""

from typing import NamedTuple, Self

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.preparation.steps.profile import POOL_CAP, remaining_shape
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Preparation

# A stuck feed can bounce between two prices. Its martingalised returns must keep some variance.
MOST_AUTOCORRELATION = 0.99
SUMS = 7


@compiled
def minute_sums(r: Array, variance: Array | None) -> Array:
    """(asset, SUMS, minute), over the days of (asset, day, minute).

    They are n, Σr, Σr², Σσ², the n and the Σ of r(t)·r(t−1), and Σ of r² cut to POOL_CAP.
    """
    sums = np.zeros((len(r), SUMS, r.shape[2]))
    zero = np.float32(0)
    for a in range(len(r)):
        count, first, second, observed = sums[a, 0], sums[a, 1], sums[a, 2], sums[a, 3]
        pairs, lagged, capped = sums[a, 4, 1:], sums[a, 5, 1:], sums[a, 6]
        for day in range(r.shape[1]):
            x, later = r[a, day], r[a, day, 1:]
            for t in range(len(x)):
                value = np.float64(x[t] if x[t] == x[t] else zero)
                count[t] += x[t] == x[t]
                first[t] += value
                second[t] += value * value
                capped[t] += min(value * value, POOL_CAP)
            for t in range(len(later)):
                product = later[t] * x[t]
                pairs[t] += product == product
                lagged[t] += product if product == product else zero
            if variance is not None:
                y = variance[a, day]
                for t in range(len(x)):
                    observed[t] += y[t] if x[t] == x[t] else zero
        if variance is None:
            for t in range(len(observed)):
                observed[t] = second[t]
    return sums


class Constants(NamedTuple):
    """The prepared return is (x(t) − autocorrelation·x(t−1)) / scale, for x = r / profile − mean.

    The first axis of each is the asset.
    """

    profile: Array  # (asset, minute): the rms volatility left by the first normalisation
    mean_return: Array
    autocorrelation: Array
    scale: Array
    squared: Array  # whether the variance is the square of the prepared return

    @classmethod
    def fit(cls, sums: Array, settings: Preparation, pool: Array, bar_minutes: int) -> Self:
        """From `minute_sums`, with means over all known minutes:

        profile(t)² = mean over days of σ²(t)
        autocorrelation ρ = Cov(x(t), x(t−1)) / Var(x)
        scale² = Var(x) · (1 − ρ² · the share of minutes that follow another)

        After the smooth seasonality, the profile is a level times `remaining_shape`, which the
        assets of the mask `pool` share in part.
        """
        count, first, second, observed, pairs, lagged, capped = sums.swapaxes(0, 1)
        profile = np.sqrt(np.where(observed > 0, observed / np.maximum(count, 1), 1))
        if settings.seasonality == "smooth":
            shape = np.ones(count.shape)
            if settings.shape == "sharp":
                shape = remaining_shape(count, second, observed, capped, pool, bar_minutes)
            level = (observed / shape).sum(1) / np.maximum(count.sum(1), 1)
            profile = np.sqrt(np.where(level > 0, level, 1)[:, None] * shape)
        n, n_pairs = np.maximum(count.sum(1), 1), np.maximum(pairs.sum(1), 1)
        mean = (first / profile).sum(1) / n
        variance = (second / profile**2).sum(1) / n - mean**2
        variance = np.where(variance > 0, variance, 1)
        covariance = (lagged / profile / np.roll(profile, 1, 1)).sum(1) / n_pairs - mean**2
        slope = np.clip(covariance / variance, -MOST_AUTOCORRELATION, MOST_AUTOCORRELATION)
        slope *= (settings.martingalise == "own") & (count.shape[1] > 1)
        scale = np.sqrt(variance * (1 - slope**2 * n_pairs / n))
        # The paper's squares are taken before martingalisation, so keep a predictable part.
        squared = np.isclose(observed, second, rtol=1e-6).all(1) & (not settings.include_today)
        return cls(profile, mean, slope, scale, squared)

    def take(self, assets: Array | list[int] | slice) -> Self:
        return type(self)(*(values[assets] for values in self))

    def where(self, chosen: Array, other: Self) -> Self:
        """These constants for the `chosen` assets, and `other` for the rest."""
        pairs = zip(self, other, strict=True)
        return type(self)(*(np.where(chosen, a.T, b.T).T.copy() for a, b in pairs))

    def drift(self, other: Self) -> Array:
        """The rms change that using `other` would make to each asset's prepared returns."""
        level = np.log(self.profile * self.scale[:, None] / (other.profile * other.scale[:, None]))
        shifts = (self.mean_return - other.mean_return) ** 2 + (
            self.autocorrelation - other.autocorrelation
        ) ** 2
        return np.sqrt((level**2).mean(1) + shifts) + (self.squared != other.squared)

    def apply(self, r: Array, variance: Array | None) -> tuple[Array, Array | None]:
        """Finish normalised series. The variance stays None if it is r² for every asset."""
        numbers = (
            np.asarray(x, np.float32) for x in (self.mean_return, self.autocorrelation, self.scale)
        )
        inverse = (1 / self.profile).astype(np.float32)
        prepared = _martingalise(r, inverse, *numbers)
        if self.squared.all():
            return prepared, None
        variance = (r * r if variance is None else variance) * inverse[:, None] ** 2
        variance[self.squared] = prepared[self.squared] ** 2
        return prepared, variance


@compiled
def _martingalise(r: Array, inverse: Array, mean: Array, slope: Array, scale: Array) -> Array:
    """The formula of `Constants`, for `inverse` = 1 / profile. A missing x(t−1) counts as zero."""
    out, centred = np.empty_like(r), np.zeros(r.shape[2] + 1, np.float32)
    now = centred[1:]
    for a in range(len(r)):
        weights, shift, rho, gain = inverse[a], mean[a], slope[a], np.float32(1) / scale[a]
        for day in range(r.shape[1]):
            x, y = r[a, day], out[a, day]
            for t in range(len(x)):
                now[t] = x[t] * weights[t] - shift
            for t in range(len(x)):
                before = centred[t] if centred[t] == centred[t] else np.float32(0)
                y[t] = (now[t] - rho * before) * gain
    return out
