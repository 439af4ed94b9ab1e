"""Sample paths of an MQARCH process, and bars that go with them."""

from typing import NamedTuple

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.model.process import Process
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError

# Leverage and covariance terms can make a variance negative. It is held at this share of its mean.
FLOOR = 1e-3
STEPS_AT_ONCE = 4096
BURN_IN_LAGS = 40


class Path(NamedTuple):
    r: Array  # (asset, step)
    variance: Array  # conditional on the past
    floored: Array  # steps per asset


def sample_path(process: Process, steps: int, dof: float | None, rng: np.random.Generator) -> Path:
    """Run the process from its mean, past a burn-in. Shocks are Student if `dof` is given."""
    n, lags = len(process.baseline), process.phi.shape[-1]
    burn_in = BURN_IN_LAGS * lags
    r, variance = np.zeros((2, n, lags + burn_in + steps))
    r[:, :lags] = np.sqrt(process.mean_variance)[:, None] * rng.standard_normal((n, lags))
    links, kernels, squares = _links(process)
    constant = process.baseline - (process.phi_cross.sum(-1) * process.covariance).sum(-1)
    floor = FLOOR * process.mean_variance
    mixing = np.linalg.cholesky(process.correlation)
    for start in range(lags, r.shape[1], STEPS_AT_ONCE):
        count = min(STEPS_AT_ONCE, r.shape[1] - start)
        shocks = rng.standard_normal((count, n)) @ mixing.T
        if dof is not None:
            shocks *= np.sqrt((dof - 2) / rng.chisquare(dof, (count, 1)))
        _advance(r, variance, start, shocks, constant, floor, links, kernels, squares)
    if not np.isfinite(r).all():
        raise InputError("The simulated variance overflowed. Scale the kernels down.")
    r, variance = r[:, -steps:], variance[:, -steps:]
    return Path(r, variance, (variance <= floor[:, None]).sum(-1))


def _links(process: Process) -> tuple[Array, Array, Array]:
    """The (target, source) cells that have any effect, and their kernels, oldest lag first."""
    lags = process.phi.shape[-1]
    vectors = [process.phi - process.k**2, process.k, process.leverage, process.phi_cross]
    full = [process.K, process.K_cross]
    active = np.any([v.any(-1) for v in vectors], axis=0)
    for matrix in full:
        if matrix is not None:
            active |= matrix.any((-2, -1))
    squares = np.zeros((active.sum(), 2 * any(m is not None for m in full), lags, lags))
    for n, matrix in enumerate(full):
        if matrix is not None:
            squares[:, n] = (matrix[active] * (1 - np.eye(lags)))[:, ::-1, ::-1]
    kernels = np.stack([v[active, ::-1] for v in vectors], axis=1)
    return np.ascontiguousarray(np.argwhere(active)), np.ascontiguousarray(kernels), squares


@compiled
def _advance(
    r: Array,
    variance: Array,
    start: int,
    shocks: Array,
    constant: Array,
    floor: Array,
    links: Array,
    kernels: Array,
    squares: Array,
) -> None:
    lags = kernels.shape[-1]
    level = np.empty(len(r))
    for t in range(start, start + len(shocks)):
        level[:] = constant
        for n in range(len(links)):
            own, other = r[links[n, 0], t - lags : t], r[links[n, 1], t - lags : t]
            hawkes, k, leverage, cross = kernels[n, 0], kernels[n, 1], kernels[n, 2], kernels[n, 3]
            effect = trend = 0.0
            for a in range(lags):
                effect += (hawkes[a] * other[a] + leverage[a] + cross[a] * own[a]) * other[a]
                trend += k[a] * other[a]
            if squares.shape[1]:
                for a in range(lags):
                    K, K_cross = squares[n, 0, a], squares[n, 1, a]
                    for b in range(lags):
                        effect += (K[b] * other[a] + K_cross[b] * own[a]) * other[b]
            level[links[n, 0]] += effect + trend**2
        for i in range(len(r)):
            variance[i, t] = max(level[i], floor[i])
            r[i, t] = np.sqrt(variance[i, t]) * shocks[t - start, i]


def bars_of(r: Array, variance: Array, rng: np.random.Generator) -> dict[str, Array]:
    """Prices with the log returns `r` (asset, day, minute). Every day opens at 100.

    The high and the low are each drawn from the extreme of a Brownian bridge across the bar.
    """
    close = 100 * np.exp(np.cumsum(r, axis=-1))
    open_ = np.concatenate([np.full((*r.shape[:-1], 1), 100.0), close[..., :-1]], axis=-1)
    up, down = (np.sqrt(r**2 + 2 * variance * rng.standard_exponential(r.shape)) for _ in "hl")
    return {
        "open": open_,
        "high": np.maximum(open_ * np.exp((r + up) / 2), np.maximum(open_, close)),
        "low": np.minimum(open_ * np.exp((r - down) / 2), np.minimum(open_, close)),
        "close": close,
    }
