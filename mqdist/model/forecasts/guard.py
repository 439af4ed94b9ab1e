"""The guard: how far to trust a linear equation, judged by its recent forecasts.

A forecast starts from a plain one that cannot be negative. It moves towards the target's own
equation, and from there towards the whole equation, each time by a weight from 0 to 1. It is then
multiplied by a level. The weights and the level follow the score of earlier minutes, so when a feed
changes and an equation stops fitting, the equation fades out within days.

For a move from h₀ to h = h₀ + w·d, let s = d/h. The weight is a Gauss-Newton step on the score
log h + r²/h, with forgetting: w = (PRIOR + Σ s·(r²/h − 1 + w·s)) / (PRIOR + Σ s²).

The constants are round numbers. The manual scores them on feeds that change after the fit.
"""

import numpy as np

from mqdist.model.compiled import compiled_in_order
from mqdist.model.signals import next_mean
from mqdist.schema.arrays import Array

LEAST, MOST = 0.5, 3.0  # an equation is held between these multiples of the plain forecast
RECENT_MINUTES = 3000  # the mean age of the evidence
# A weight starts at one, with as much information as a few hundred minutes bring.
PRIOR = 20.0
LARGEST_SURPRISE = 200.0  # in forecast variances: the most that one minute counts
ABSENT_MINUTES = 10  # a source that has been missing for about this long is left out

Three = tuple[Array, Array, Array]  # the forecasts of the plain, the own and the whole equation


class Guard:
    def __init__(self, level: Array) -> None:
        self.level, self.evidence = np.array(level, float), np.zeros((len(level), 2, 2))

    def advance(self, spans: Three, minutes: Three, informed: Array, squares: Array) -> Array:
        """Blend the forecasts of `spans`, and learn from those of single `minutes`.

        Each array is (equation, minute), but those of `spans` and the result have the span as a
        first axis. `informed` is the share of its inputs that the whole equation has, and
        `squares` are the squared returns that followed.
        """
        given = [np.ascontiguousarray(x, float) for x in (*spans, *minutes, informed, squares)]
        return _advance(tuple(given[:3]), tuple(given[3:6]), *given[6:], self.level, self.evidence)


@compiled_in_order
def _advance(
    spans: Three, minutes: Three, informed: Array, squares: Array, level: Array, evidence: Array
) -> Array:
    (plain, own, whole), (next_plain, next_own, next_whole) = spans, minutes
    out = plain.copy()
    for n in range(len(squares)):
        for t in range(squares.shape[1]):
            minute, square = next_plain[n, t], squares[n, t] / level[n]
            for step in range(2):
                gradient, information = evidence[n, step, 0], evidence[n, step, 1]
                share = informed[n, t] if step else 1.0
                weight = min(max((PRIOR + gradient) / (PRIOR + information), 0.0), 1.0)
                for s in range(len(out)):
                    held = _held(whole[s, n, t] if step else own[s, n, t], plain[s, n, t])
                    out[s, n, t] += weight * share * (held - out[s, n, t])
                held = _held(next_whole[n, t] if step else next_own[n, t], next_plain[n, t])
                move = share * (held - minute)
                minute += weight * move
                if square == square:  # a Gauss-Newton step on log h + r²/h, with forgetting
                    slope, surprise = move / minute, min(square / minute, LARGEST_SURPRISE) - 1
                    gradient += slope * (surprise + weight * slope) - gradient / RECENT_MINUTES
                    information += slope * slope - information / RECENT_MINUTES
                    evidence[n, step, 0], evidence[n, step, 1] = gradient, information
            for s in range(len(out)):
                out[s, n, t] *= level[n]
            if square == square:
                level[n] *= 1 + (min(square / minute, LARGEST_SURPRISE) - 1) / RECENT_MINUTES
    return out


@compiled_in_order
def _held(forecast: float, plain: float) -> float:
    return min(max(forecast, LEAST * plain), MOST * plain)


def known_lags(r: Array, lags: int) -> Array:
    """(equation, day, minute): the share of `lags` since the open or any member's last gap.

    `r` is (equation, member, day, minute).
    """
    minute = np.arange(r.shape[-1])
    after_gap = np.roll(np.where(np.isfinite(r).all(1), 0, minute + 1), 1, -1)
    after_gap[..., 0] = 0
    return np.minimum(minute - np.maximum.accumulate(after_gap, -1), lags) / lags


def known_lately(r: Array, state: Array) -> Array:
    """(equation, minute): the recent share of the target's minutes that all its sources have."""
    known = np.isfinite(r).reshape(*r.shape[:2], -1)
    return _recent_share(known[:, 0].copy(), np.ascontiguousarray(known.all(1)), state)


@compiled_in_order
def _recent_share(counted: Array, known: Array, state: Array) -> Array:
    out, rate = np.empty(known.shape), 1 / ABSENT_MINUTES
    for n, t in np.ndindex(known.shape):
        out[n, t] = state[n]
        if counted[n, t]:
            state[n] = next_mean(state[n], 1 - rate, rate, known[n, t])
    return out
