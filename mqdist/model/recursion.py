"""The variance equation, minute by minute. Forecasts and simulations both run it.

    h(t) = constant + Σ w·x(t) + Σ x(t)ᵀ M y(t)

x and y are the pasts of signals, such as an asset's squared returns, less their long-run means.
A past is a vector: the last `lags` values, latest first, or the exponential means at each scale.
Lags that reach over the open or a gap are zero, so they count as the mean. Means stand still there.
So do the lags of daily returns, which run on from day to day.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.model.signals import forms_of, gain_of, next_mean, signal_at
from mqdist.schema.arrays import Array
from mqdist.schema.signals import RETURN, Signal
from mqdist.schema.terms import Feature

# What a row of weights w adds: w·x, or (w·x)², or Σ w x², or one row of M, y[lag]·(w·x).
SUM, SQUARE_OF_SUM, SUM_OF_SQUARES, ROW_OF_MATRIX = range(4)


class Effect(NamedTuple):
    """What one feature of one series adds to one output, in equations that run side by side."""

    output: int
    feature: Feature
    target: int  # among the series; only a product reads it
    source: int
    weights: Array  # (equation, lag or scale), or (equation, target's lag, source's lag)
    mean: Array  # (equation,): of the signal


class Wiring(NamedTuple):
    """Effects as compiled code reads them."""

    factors: Array  # (past, 2): the series of its signal, and one that multiplies that, or −1
    forms: Array  # (past, 3), as `forms_of` gives them
    rows: Array  # (row, 5): the output, the past x, what the row adds, the past y and its lag
    rates: Array  # 1/scale; empty for a window of lags


class Recursion:
    """Equations of one form, and the state of their pasts. `constant` is (equation, output).

    With `scales`, the pasts are exponential means.
    """

    def __init__(self, effects: Iterable[Effect], constant: Array, scales: Array | None) -> None:
        self.constant, self.scales = np.array(constant, float, order="C"), scales
        self._pasts: dict[tuple[Signal, int, int], tuple[int, Array]] = {}
        rows = [row for effect in effects if effect.weights.any() for row in self._rows(effect)]
        self.wiring = Wiring(
            np.array([key[1:] for key in self._pasts], np.int64).reshape(-1, 2),
            forms_of(key[0] for key in self._pasts),
            np.array([row for row, _ in rows], np.int64).reshape(-1, 5),
            np.empty(0) if scales is None else 1 / scales,
        )
        count, width = len(constant), rows[0][1].shape[1] if rows else 1
        self.weights = np.empty((count, len(rows), width))
        self.means = np.empty((count, len(self._pasts)))
        for n, (_, weights) in enumerate(rows):
            self.weights[:, n] = weights
        for n, mean in self._pasts.values():
            self.means[:, n] = mean
        # A window is kept twice in a row, so that it can start anywhere and need never move.
        self.state = np.zeros((count, len(self._pasts), width * (1 + (scales is None))))

    def _past(self, signal: Signal, series: int, mean: Array, factor: int = -1) -> int:
        return self._pasts.setdefault((signal, series, factor), (len(self._pasts), mean))[0]

    def _rows(self, effect: Effect) -> list[tuple[tuple[int, ...], Array]]:
        output, feature, target, source, weights, mean = effect
        signal = feature.signal
        if weights.ndim == 3:
            x = self._past(RETURN, source, 0 * mean)
            y = self._past(RETURN, target if signal.paired else source, 0 * mean)
            lags = range(weights.shape[1])
            return [((output, x, ROW_OF_MATRIX, y, lag), weights[:, lag]) for lag in lags]
        if self.scales is not None:
            weights = weights * gain_of(signal, self.scales) ** (1 + feature.squared)
        if not signal.paired:  # a product stays centred
            self.constant[:, output] += mean * weights.sum(1)
        squared = SQUARE_OF_SUM if self.scales is None else SUM_OF_SQUARES
        x = self._past(signal, source, mean, target if signal.paired else -1)
        return [((output, x, squared if feature.squared else SUM, 0, 0), weights)]

    def run(self, series: Array, first: int = 0, daily: bool = False) -> Array:
        """(equation, day, minute, output) from `first` on, of (equation, series, day, minute).

        Means go on from the last call. A window starts empty each day, unless it is `daily`.
        """
        count, _, days, minutes = series.shape
        out = np.empty((count, days, minutes - first, self.constant.shape[1]))
        state = self.weights, self.constant, self.means, self.state
        _run(self.wiring, *state, np.ascontiguousarray(series, float), daily, out)
        return out


@compiled
def add_effects(wiring: Wiring, weights: Array, pasts: Array, start: int, h: Array) -> None:
    """Add to h (output) what `weights` (row, width) make of `pasts`, which begin at `start`."""
    rows, width, begin = wiring.rows, np.uint64(weights.shape[1]), np.uint64(start)
    for n in range(len(rows)):
        x, adds, total = np.uint64(rows[n, 1]), rows[n, 2], 0.0
        if adds == SUM_OF_SQUARES:
            for a in range(width):
                total += weights[n, a] * pasts[x, a] ** 2
        else:
            for a in range(width):
                total += weights[n, a] * pasts[x, begin + a]
        if adds == SQUARE_OF_SUM:
            total *= total
        elif adds == ROW_OF_MATRIX:
            total *= pasts[rows[n, 3], start + rows[n, 4]]
        h[rows[n, 0]] += total


@compiled
def take_in(
    wiring: Wiring, means: Array, values: Array, pasts: Array, start: int, daily: bool
) -> int:
    """Advance `pasts` by one minute's `values` (series), and say where they now begin."""
    factors, forms, rates, lags = wiring.factors, wiring.forms, wiring.rates, pasts.shape[1] // 2
    if not (len(rates) or daily):
        start = (start or lags) - 1
    for n in range(len(factors)):
        x = signal_at(values[factors[n, 0]], forms[n, 0], forms[n, 1], forms[n, 2])
        x = x * (values[factors[n, 1]] if factors[n, 1] >= 0 else 1.0) - means[n]
        if not np.isfinite(x):
            for a in range(0 if len(rates) or daily else 2 * lags):
                pasts[n, a] = 0
        elif len(rates):
            for a in range(len(rates)):
                pasts[n, a] = next_mean(pasts[n, a], 1 - rates[a], rates[a], x)
        elif daily:  # each series has its own holidays, so these windows cannot share a start
            for a in range(lags - 1, 0, -1):
                pasts[n, a] = pasts[n, a - 1]
            pasts[n, 0] = x
        else:
            pasts[n, start] = pasts[n, start + lags] = x
    return start


@compiled
def _run(
    wiring: Wiring,
    weights: Array,
    constant: Array,
    means: Array,
    state: Array,
    series: Array,
    daily: bool,
    out: Array,
) -> None:
    first, values = series.shape[3] - out.shape[2], np.empty(series.shape[1])
    h = np.empty(constant.shape[1])
    for n in range(len(series)):
        own_weights, own_means, pasts, start = weights[n], means[n], state[n], 0
        for day in range(series.shape[2]):
            if not (len(wiring.rates) or daily):
                pasts[:] = 0
            for t in range(series.shape[3]):
                if t >= first:
                    for output in range(len(h)):
                        h[output] = constant[n, output]
                    add_effects(wiring, own_weights, pasts, start, h)
                    for output in range(len(h)):
                        out[n, day, t - first, output] = h[output]
                for s in range(len(values)):
                    values[s] = series[n, s, day, t]
                start = take_in(wiring, own_means, values, pasts, start, daily)
