"""Equations applied to past returns: the variance, term by term."""

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.model.forecasts.equations import LINEAR
from mqdist.model.forecasts.horizons import Ahead
from mqdist.schema.arrays import Array
from mqdist.schema.memory import KIND_OF
from mqdist.schema.terms import TERMS

PARTS = ("baseline", *TERMS)


def memory_parts(ahead: Ahead, features: dict[str, Array]) -> Array:
    """(part, equation, bin, minute), from the features of `Means`."""
    minutes = features["square"].shape[-1]
    parts = np.zeros((len(PARTS), *ahead.baseline.shape, minutes))
    parts[0] = ahead.baseline[..., None]
    for name, term in ahead.terms.items():
        count, bins, members, scales = term.shape
        if term.any():
            columns = features[name][:, :members].reshape(count, members * scales, minutes)
            parts[PARTS.index(KIND_OF[name])] += term.reshape(count, bins, -1) @ columns
    return parts


def window_parts(ahead: Ahead, r: Array, first: int) -> Array:
    """The same at the minutes from `first` on, of returns (equation, member, day, minute).

    Lags that reach past the open or a gap take their mean.
    """
    K, (left, right) = ahead.terms["zumbach"], ahead.pairs.T
    r, first = _within_reach(r, first, K.shape[-1])
    signals = {
        "square": (r * r, ahead.mean_square),
        "return": (r, 0 * ahead.mean_square),
        "product": (
            r[:, left] * r[:, right] - ahead.covariance[..., None, None],
            0 * ahead.covariance,
        ),
    }

    def filtered(kernel: Array, signal: str) -> Array:
        given = (np.ascontiguousarray(x) for x in (kernel, *signals[signal]))
        return _filtered(*given, first)

    found = {term.name: filtered(ahead.terms[term.name], term.signal) for term in LINEAR}
    found["zumbach"] = _quadratic(K, r, r, first)
    found["baseline"] = np.broadcast_to(ahead.baseline[..., None], found["hawkes"].shape)
    if "cross_trend" in ahead.terms:
        both = (r.take(side, 1) for side in (left, right))
        found["covariance"] += _quadratic(ahead.terms["cross_trend"], *both, first)
    return np.array([found[name] for name in PARTS])


def known_share(r: Array, first: int, lags: int) -> Array:
    """(equation, minute): the share of lags at which every member's return is known."""
    r, first = _within_reach(r, first, lags)
    even = np.full((len(r), 1, 1, lags), 1 / lags)
    return _filtered(even, 1 + 0 * r.sum(1, keepdims=True), np.zeros((len(r), 1)), first)[:, 0]


def _within_reach(r: Array, first: int, lags: int) -> tuple[Array, int]:
    return np.array(r[..., max(first - lags, 0) :], float, order="C"), min(first, lags)


@compiled
def _backwards(x: Array, lags: int, latest_first: Array, known: Array) -> None:
    """Reverse one day, so that lags run forwards in memory, and count each minute's known lags."""
    run = 0
    for t in range(len(x)):
        latest_first[len(x) - 1 - t], known[t] = x[t], min(run, lags)
        run = run + 1 if np.isfinite(x[t]) else 0


@compiled
def _filtered(kernel: Array, signal: Array, mean: Array, first: int) -> Array:
    """Σ kernel(τ) signal(t − τ) over members and lags, as (equation, bin, minute)."""
    (count, bins, members, lags), (days, minutes) = kernel.shape, signal.shape[2:]
    out = np.zeros((count, bins, days, minutes - first))
    past, known = np.empty(minutes), np.empty(minutes, np.int64)
    for n, member, day in np.ndindex(count, members, days):
        _backwards(signal[n, member, day], lags, past, known)
        for b in range(bins):
            taps, usual = kernel[n, b, member], mean[n, member]
            whole = usual * taps.sum()
            for t in range(first, minutes):
                x, total = past[minutes - t :], whole
                for lag in range(known[t]):
                    total += taps[lag] * (x[lag] - usual)
                out[n, b, day, t - first] += total
    return out.reshape(count, bins, -1)


@compiled
def _quadratic(kernel: Array, left: Array, right: Array, first: int) -> Array:
    """Σ kernel(τ, υ) left(t − τ) right(t − υ) over members and both lags."""
    (count, bins, members, lags, _), (days, minutes) = kernel.shape, left.shape[2:]
    out = np.zeros((count, bins, days, minutes - first))
    past, known = np.empty((2, minutes)), np.empty((2, minutes), np.int64)
    for n, member, day in np.ndindex(count, members, days):
        _backwards(left[n, member, day], lags, past[0], known[0])
        _backwards(right[n, member, day], lags, past[1], known[1])
        for b in range(bins):
            for t in range(first, minutes):
                x, y, total = past[0, minutes - t :], past[1, minutes - t :], 0.0
                for lag in range(known[0, t]):
                    row, inner = kernel[n, b, member, lag], 0.0
                    for other in range(known[1, t]):
                        inner += row[other] * y[other]
                    total += x[lag] * inner
                out[n, b, day, t - first] += total
    return out.reshape(count, bins, -1)
