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
from mqdist.model.signals import forms_of, gain_of, next_mean, run_means, signal_at, write_signal
from mqdist.schema.arrays import Array
from mqdist.schema.signals import RETURN, Signal
from mqdist.schema.terms import Feature

# What a row of weights w adds: w·x, or (w·x)², or Σ w x², or one row of M, y[lag]·(w·x).
SUM, SQUARE_OF_SUM, SUM_OF_SQUARES, ROW_OF_MATRIX = range(4)
# A history is run in blocks of minutes, and of rows, that stay in the cache.
LEAST_BLOCK, BLOCK_MINUTES, BLOCK_ROWS = 16, 400, 64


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
        """(equation, output, minute) from `first` on, of (equation, series, day, minute).

        The days' minutes follow one another in the result. Means go on from the last call. A window
        starts empty each day, unless it is `daily`.
        """
        count, _, days, minutes = series.shape
        out = np.empty((count, self.constant.shape[1], days * (minutes - first)))
        state = self.weights, self.constant, self.means, self.state
        loop = _run_blocks if not first and days * minutes >= LEAST_BLOCK else _run
        loop(self.wiring, *state, np.ascontiguousarray(series, float), daily, out)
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
    given, values = out.shape[2] // series.shape[2], np.empty(series.shape[1])
    first = series.shape[3] - given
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
                        out[n, output, day * given + t - first] = h[output]
                for s in range(len(values)):
                    values[s] = series[n, s, day, t]
                start = take_in(wiring, own_means, values, pasts, start, daily)


@compiled
def _run_blocks(
    wiring: Wiring,
    weights: Array,
    constant: Array,
    means: Array,
    state: Array,
    series: Array,
    daily: bool,
    out: Array,
) -> None:
    """As `_run`, and several times as fast on a history: its rows become matrix products.

    `pasts` (past, lag or scale, minute) holds what `take_in` would leave before each minute.
    """
    factors, minutes, total = wiring.factors, series.shape[3], out.shape[2]
    flat = series.reshape(len(series), series.shape[1], total)
    rates = np.vstack((wiring.rates[None], np.ones((1, len(wiring.rates)))))
    room = np.empty(len(factors) * weights.shape[2] * BLOCK_MINUTES)
    for n, block in np.ndindex(len(series), -(-total // BLOCK_MINUTES)):
        start, stop = block * BLOCK_MINUTES, min((block + 1) * BLOCK_MINUTES, total)
        x, h = np.empty(stop - start), np.empty((out.shape[1], stop - start))
        pasts = room[: len(room) // BLOCK_MINUTES * len(x)].reshape(
            len(factors), weights.shape[2], len(x)
        )
        for p in range(len(factors)):
            write_signal(flat[n, factors[p, 0], start:stop], wiring.forms[p], x)
            if factors[p, 1] >= 0:
                x *= flat[n, factors[p, 1], start:stop]
            for t in range(len(x)):
                x[t] = x[t] - means[n, p] if abs(x[t]) < np.inf else np.nan
            if len(wiring.rates):
                run_means(x, rates, state[n, p], pasts[p])
            else:
                _write_lags(x, start, 0 if daily else minutes, state[n, p], pasts[p])
        for output in range(len(h)):
            h[output] = constant[n, output]
        _add_rows(wiring.rows, weights[n], pasts, h)
        for output in range(len(h)):
            into, found = out[n, output, start:stop], h[output]
            for t in range(len(into)):
                into[t] = found[t]


@compiled
def _write_lags(x: Array, start: int, minutes: int, state: Array, out: Array) -> None:
    """Write `out` (lag, minute) from a signal that begins at minute `start` of the history.

    Each day of `minutes` and each gap empties the window. With 0 minutes, nothing does.
    """
    lags = len(out)
    tape, latest, known = np.empty(lags + len(x)), np.empty(len(x), np.uint64), np.empty(len(x))
    tape[:lags], end, run = state[:lags][::-1], lags, lags
    for t in range(len(x)):
        run = 0 if minutes and (start + t) % minutes == 0 else run
        latest[t], known[t] = end - 1, run
        if x[t] == x[t]:
            tape[end], end, run = x[t], end + 1, run + 1
        elif minutes:
            run = 0
    for lag in range(lags):
        row, back = out[lag], np.uint64(lag)
        for t in range(len(x)):
            row[t] = tape[latest[t] - back] * (lag < known[t])
        state[lag] = tape[end - 1 - lag] * (lag < run)


@compiled
def _add_rows(rows: Array, weights: Array, pasts: Array, h: Array) -> None:
    """As `add_effects`, for h (output, minute). Neighbouring rows of one past share a product."""
    first = 0
    while first < len(rows):
        x, adds, stop = rows[first, 1], rows[first, 2], first + 1
        while stop < min(len(rows), first + BLOCK_ROWS) and (rows[stop, 1], rows[stop, 2]) == (
            x,
            adds,
        ):
            stop += 1
        sums = weights[first:stop] @ (pasts[x] ** 2 if adds == SUM_OF_SQUARES else pasts[x])
        for n in range(first, stop):
            into, total = h[rows[n, 0]], sums[n - first]
            other = pasts[rows[n, 3], rows[n, 4]] if adds == ROW_OF_MATRIX else total
            if adds in (SQUARE_OF_SUM, ROW_OF_MATRIX):
                for t in range(len(into)):
                    into[t] += total[t] * other[t]
            else:
                for t in range(len(into)):
                    into[t] += total[t]
        first = stop
