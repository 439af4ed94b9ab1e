"""Equations applied to past returns: the variance, term by term."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mqdist.model.forecasts.equations import LINEAR
from mqdist.model.forecasts.horizons import Ahead
from mqdist.schema.arrays import Array
from mqdist.schema.memory import KIND_OF
from mqdist.schema.terms import TERMS

PARTS = ("baseline", *TERMS)


def memory_parts(ahead: Ahead, features: dict[str, Array]) -> Array:
    """(part, equation, bin, minute), from the features of `Means`."""
    parts = np.zeros((len(PARTS), *ahead.baseline.shape, features["square"].shape[-1]))
    parts[0] = ahead.baseline[..., None]
    for name, term in ahead.terms.items():
        parts[PARTS.index(KIND_OF[name])] += _weighed(term, features[name][:, : term.shape[2]])
    return parts


def window_parts(ahead: Ahead, r: Array, first: int) -> tuple[Array, Array]:
    """The parts at the minutes from `first` on, of returns (equation, member, day, minute).

    Lags that reach past the open or a gap take their mean. The second result is the share of lags
    that are known, as (equation, member, minute).
    """
    K, lags = ahead.terms["K"], ahead.terms["K"].shape[-1]
    x, known = _lagged(r, lags, first)
    left, right = ahead.pairs.T
    parts = np.zeros((len(PARTS), *ahead.baseline.shape, x.shape[-1]))
    part = dict(zip(PARTS, parts, strict=True))
    phi, squares = np.diagonal(K, axis1=-2, axis2=-1), x * x
    signals = {"return": x, "square": np.where(known, squares, ahead.mean_square[..., None, None])}
    part["baseline"] += ahead.baseline[..., None]
    part["hawkes"] += _weighed(phi, signals["square"])
    part["zumbach"] += _quadratic(K, x, x) - _weighed(phi, squares)
    for term in (term for term in LINEAR if ahead.terms[term.name].any()):
        if term.signal not in signals:
            centre = ahead.covariance[..., None, None] * (known[:, left] & known[:, right])
            signals[term.signal] = x[:, left] * x[:, right] - centre
        part[term.name] += _weighed(ahead.terms[term.name], signals[term.signal])
    if "cross_trend" in ahead.terms:
        part["covariance"] += _quadratic(ahead.terms["cross_trend"], x[:, left], x[:, right])
    return parts, known.mean(2)


def _weighed(term: Array, features: Array) -> Array:
    """(equation, bin, member, n) with (equation, member, n, minute), summed over member and n."""
    size = term.shape[2] * term.shape[3]
    columns = features.reshape(len(features), size, features.shape[-1])
    return term.reshape(*term.shape[:2], size) @ columns


def _quadratic(K: Array, x: Array, y: Array) -> Array:
    bins = [np.einsum("emlt,emlt->et", K[:, n] @ y, x) for n in range(K.shape[1])]
    return np.stack(bins, 1)


def _lagged(r: Array, lags: int, first: int) -> tuple[Array, Array]:
    """Returns as (equation, member, lag, minute), zero if not known, and where they are known."""
    padded = np.concatenate([np.full((*r.shape[:-1], lags), np.nan), r[..., :-1]], -1)[..., first:]
    place = np.arange(padded.shape[-1])
    run = place - np.maximum.accumulate(np.where(np.isfinite(padded), -1, place), -1)
    known = np.arange(lags)[:, None, None] < run[:, :, None, :, lags - 1 :]
    x = np.moveaxis(sliding_window_view(padded, lags, axis=-1)[..., ::-1], -1, 2)
    shape = (*r.shape[:2], lags, -1)
    return np.where(known, x, 0).reshape(shape), known.reshape(shape)
