"""The variances and quantiles of books: sums of assets' returns with fixed weights."""

import numpy as np

from mqdist.model.forecasts.correlations.mixture import Correlations
from mqdist.model.forecasts.horizons import Span
from mqdist.model.forecasts.quantiles import Residuals
from mqdist.schema.arrays import Array

# A book's return teaches its quantiles if the assets that have a bar bring this share of Σ |w|√h.
# In a large book, some asset is nearly always missing.
LEAST_KNOWN = 0.8


class Books:
    """`weights` are (book, asset). A book has its own tails, which are not those of its assets."""

    def __init__(self, weights: Array, span: Span, levels: Array) -> None:
        self.weights, self.correlations = weights, Correlations(weights.shape[1], span.lengths)
        self.residuals = Residuals(len(weights), levels, span)
        self.returns, self.variance = np.full((2, len(weights), span.minutes), np.nan)  # today's

    def advance(self, r: Array, next_bar: Array, variance: Array, first: int = 0) -> Array:
        """The books' variances (book, minute) at some minutes of one day, from `first` on.

        The assets' returns, and their forecasts of one bar and of the span, are (asset, minute).
        Any assets after those of `weights` are left out.
        """
        r, next_bar, variance = (x[: self.weights.shape[1]] for x in (r, next_bar, variance))
        spread = np.sqrt(next_bar)
        for some, stretch, z in self.correlations.advance((r / spread).T, first):
            minutes = slice(first + some.start, first + some.stop)
            self.variance[:, minutes] = stretch.books(self.weights, variance[:, some].T)
            size, missing = np.nan_to_num(spread[:, some]), np.isnan(r[:, some])
            gross = abs(self.weights) @ size
            enough = abs(self.weights) @ (size * ~missing) >= LEAST_KNOWN * gross
            returns = self.weights @ (size * np.nan_to_num(z.T))
            self.returns[:, minutes] = np.where(enough & (gross > 0), returns, np.nan)
        return self.variance[:, first : first + r.shape[1]].copy()

    def end_day(self) -> Array:
        """It gives the quantiles (level, book) of the residuals before this day."""
        self.correlations.end_day()
        quantiles = self.residuals.advance(self.returns[:, None], self.variance[:, None])
        self.returns[:] = self.variance[:] = np.nan
        return quantiles[..., 0]

    def run(self, r: Array, next_bar: Array, variance: Array) -> Array:
        """From whole days (asset, day, minute), to (1 + level, book, day, minute).

        The variance comes first, and then the quantiles of the return.
        """
        found = np.empty((1 + len(self.residuals.levels), len(self.weights), *r.shape[1:]))
        for day in range(r.shape[1]):
            found[0, :, day] = self.advance(r[:, day], next_bar[:, day], variance[:, day])
            found[1:, :, day] = self.end_day()[..., None] * np.sqrt(found[0, :, day])
        return found
