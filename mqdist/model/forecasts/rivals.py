"""What a desk would build in an afternoon, for `evaluate` to compare with.

Each takes one asset's known minutes in a row, through nights and gaps, over their seasonality.
It gives, for each horizon, the forecast of the mean variance over that many minutes.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import signal

from mqdist.model.forecasts.garch import GJR
from mqdist.model.forecasts.guard import LARGEST_SURPRISE
from mqdist.model.signals import CAPPED_VARIANCE, PILOT, PILOT_FLOOR, cap_series
from mqdist.schema.arrays import Array

HAR_SPANS = (1, 2, 4, 10, 25, 60, 150, 400, 1500, 6000)  # in bars: from one to a month
DAILY_HAR_SPANS = (1, 2, 5, 10, 22, 66, 250, 750)  # Corsi's day, week and month, and up to 3 years
EWMA_SPANS = {False: (5, 1000), True: (3, 250)}  # the least and the most, within days and daily
# The HAR is protected as our own fit is: from one jump by a cap, and from zero by a floor.
HAR_CAP, HAR_FLOOR = 50.0, 0.3


class History(NamedTuple):
    """Arrays are (minute,), and are scaled to a mean square of one on the fitted minutes."""

    r: Array
    variance: Array  # range-based where the bars allow
    training: Array  # whether the minute is fitted
    outcomes: Mapping[int, Array]  # the mean r² from each minute on; NaN past a gap or the close
    known: Array | None = None  # (day, minute): where the minutes come from
    daily: bool = False


Rival = Callable[[History], dict[int, Array]]


def exponential_mean(x: Array, span: float) -> Array:
    """m(t + 1) = m(t) + (x(t) − m(t)) / span, from m(0) = 1. So m(t) knows earlier values only."""
    return signal.lfilter([0, 1 / span], [1, 1 / span - 1], x, zi=[1.0])[0]


def ewma(history: History) -> dict[int, Array]:
    """With the span that scores best in training, for each horizon."""
    squares, spans = history.r**2, np.geomspace(*EWMA_SPANS[history.daily], 16)
    fitted = squares[: history.training.nonzero()[0][-1] + 1]
    outcomes = np.array(list(history.outcomes.values()))[:, : len(fitted)]
    used = np.isfinite(outcomes) & history.training[: len(fitted)]
    outcomes, used = np.where(used, outcomes, 0), used.astype(float)

    def path(squares: Array, span: float) -> Array:
        return np.maximum(exponential_mean(squares, span), 1e-6)

    losses = [used @ np.log(h) + outcomes @ (1 / h) for h in (path(fitted, s) for s in spans)]
    best = zip(history.outcomes, spans[np.argmin(losses, 0)], strict=True)
    return {horizon: path(squares, span) for horizon, span in best}


def gjr_garch(history: History) -> dict[int, Array]:
    """With Student shocks on daily bars, whose few jumps would set a Gaussian fit."""
    model = GJR.fit(history.r[history.training], student=history.daily)
    h = model.variances(history.r)
    return {horizon: model.mean_ahead(h, horizon) for horizon in history.outcomes}


def range_har(history: History) -> dict[int, Array]:
    """Corsi's (2009) HAR on exponential means of the variance: h = b₀ + Σ b_s · mean_s.

    Each horizon has its own least squares, weighted by 1/h²: first of a pilot, then of itself.
    """
    spans = DAILY_HAR_SPANS if history.daily else HAR_SPANS
    capped, rates = np.empty((3, len(history.r))), 1 / np.array(spans[-8::2])
    cap_series(history.r, history.variance, rates, PILOT_FLOOR, HAR_CAP, np.ones(4), capped)
    means = np.array([exponential_mean(capped[CAPPED_VARIANCE], span) for span in spans])
    features, pilot = np.vstack([np.ones(means.shape[1]), means]), capped[PILOT]
    found = {}
    for horizon, outcome in history.outcomes.items():
        h, used = pilot, history.training & np.isfinite(outcome)
        fitted = features.compress(used, 1)
        for _ in range(2):
            x, y = fitted / h[used], np.minimum(outcome / h, HAR_CAP)[used]
            h = np.maximum(np.linalg.lstsq(x @ x.T, x @ y)[0] @ features, HAR_FLOOR * pilot)
        found[horizon] = h * np.minimum(outcome / h, LARGEST_SURPRISE)[used].mean()
    return found
