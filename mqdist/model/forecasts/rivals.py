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
# The HAR is protected as our own fit is: from one jump by a cap, and from zero by a floor.
HAR_CAP, HAR_FLOOR = 50.0, 0.3


class History(NamedTuple):
    """Arrays are (minute,), and are scaled to a mean square of one on the fitted minutes."""

    r: Array
    variance: Array  # range-based where the bars allow
    training: Array  # whether the minute is fitted
    outcomes: Mapping[int, Array]  # the mean r² from each minute on; NaN past a gap or the close
    known: Array | None = None  # (day, minute): where the minutes come from


Rival = Callable[[History], dict[int, Array]]


def exponential_mean(x: Array, span: float) -> Array:
    """m(t + 1) = m(t) + (x(t) − m(t)) / span, from m(0) = 1. So m(t) knows earlier values only."""
    return signal.lfilter([0, 1 / span], [1, 1 / span - 1], x, zi=[1.0])[0]


def ewma(history: History) -> dict[int, Array]:
    """With the span that scores best in training, for each horizon."""
    squares = history.r**2
    paths = [np.maximum(exponential_mean(squares, s), 1e-6) for s in np.geomspace(5, 1000, 16)]

    def best(outcome: Array) -> Array:
        return min(paths, key=lambda h: np.nansum((np.log(h) + outcome / h)[history.training]))

    return {horizon: best(outcome) for horizon, outcome in history.outcomes.items()}


def gjr_garch(history: History) -> dict[int, Array]:
    model = GJR.fit(history.r[history.training])
    h = model.variances(history.r)
    return {horizon: model.mean_ahead(h, horizon) for horizon in history.outcomes}


def range_har(history: History) -> dict[int, Array]:
    """Corsi's (2009) HAR on exponential means of the variance: h = b₀ + Σ b_s · mean_s.

    Each horizon has its own least squares, weighted by 1/h²: first of a pilot, then of itself.
    """
    capped, rates = np.empty((3, len(history.r))), 1 / np.array(HAR_SPANS[2:9:2])
    cap_series(history.r, history.variance, rates, PILOT_FLOOR, HAR_CAP, np.ones(4), capped)
    means = np.array([exponential_mean(capped[CAPPED_VARIANCE], span) for span in HAR_SPANS])
    features, pilot = np.vstack([np.ones(means.shape[1]), means]), capped[PILOT]
    found = {}
    for horizon, outcome in history.outcomes.items():
        h, used = pilot, history.training & np.isfinite(outcome)
        for _ in range(2):
            x, y = features[:, used] / h[used], np.minimum(outcome / h, HAR_CAP)[used]
            h = np.maximum(np.linalg.lstsq(x @ x.T, x @ y)[0] @ features, HAR_FLOOR * pilot)
        found[horizon] = h * np.minimum(outcome / h, LARGEST_SURPRISE)[used].mean()
    return found
