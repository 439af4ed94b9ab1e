"""The score of a variance forecast, and the test of a difference between two."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mqdist.schema.arrays import Array

NEWEY_WEST_LAGS = 5  # days: a trading week


class Difference(NamedTuple):
    excess: float
    se: float
    p: float


def daily_losses(forecast: Array, outcome: Array, scored: Array) -> Array:
    """The sum of log h + r²/h over the `scored` (day, minute), for each day that has one."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(scored, np.log(forecast) + outcome / forecast, 0).sum(1)[scored.any(1)]


def diebold_mariano(daily: Array, minutes: int, overlap: int = 1) -> Difference:
    """From each day's sum d of differences in loss over `minutes` in all, as (day,).

    The error is Newey and West's: Var Σd = γ₀ + 2 Σ_l (1 − l / (L + 1)) γ_l, where γ_l is the sum
    of the products of the centred d that lie l days apart. L is raised to twice the days that
    each outcome spans, its `overlap`.
    """
    centred, lags = daily - daily.mean(), max(NEWEY_WEST_LAGS, 2 * overlap)
    variance = centred @ centred + 2 * sum(
        (1 - lag / (lags + 1)) * centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)
    )
    excess, se = daily.sum() / minutes, np.sqrt(variance) / minutes
    p = 2 * special.stdtr(len(daily) - 1, -abs(excess / se)) if se else np.nan
    return Difference(excess, se, p)
