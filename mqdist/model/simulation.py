"""Sample paths of an MQARCH process, and bars that go with them."""

from typing import NamedTuple

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.model.process import Process, kernels_by_term
from mqdist.model.recursion import Effect, Recursion, Wiring, add_effects, take_in
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError

# Leverage and covariance terms can make a variance negative. It is held at this share of its mean.
FLOOR = 1e-3
# Shocks are drawn so many steps at a time. Another number would change the path of every seed.
STEPS_AT_ONCE = 4096
BURN_IN_LAGS = 40  # feedback of 0.9 then keeps under 2% of where it began


class Path(NamedTuple):
    r: Array  # (asset, step)
    variance: Array  # conditional on the past
    floored: Array  # steps per asset


def sample_path(process: Process, steps: int, dof: float | None, rng: np.random.Generator) -> Path:
    """Run the process from its mean, past a burn-in. Shocks are Student if `dof` is given."""
    n, lags = process.phi.shape[1:]
    before = np.sqrt(process.mean_variance) * rng.standard_normal((n, lags)).T
    shocks = np.empty((BURN_IN_LAGS * lags + steps, n))
    for some in np.split(shocks, range(STEPS_AT_ONCE, len(shocks), STEPS_AT_ONCE)):
        some[:] = draw_shocks(process.correlation, len(some), dof, rng)
    recursion = Recursion(_effects(process), process.baseline[None], None)
    return run_path(recursion, process.mean_variance, before, shocks, steps, np.empty(0))


def _effects(process: Process) -> list[Effect]:
    effects, variances = [], np.tile(process.mean_variance, (len(process.phi), 1))
    for term, cube in kernels_by_term(process):
        means = process.covariance if term.signal.paired else term.signal.mean(variances)
        for i, j in np.argwhere(cube.reshape(*means.shape, -1).any(-1)).tolist():
            effects.append(Effect(i, term, i, j, cube[None, i, j], means[None, i, j]))
    return effects


def draw_shocks(
    correlation: Array, steps: int, dof: float | None, rng: np.random.Generator
) -> Array:
    """(step, asset) of unit variance: Gaussian, or multivariate Student."""
    shocks = rng.standard_normal((steps, len(correlation))) @ np.linalg.cholesky(correlation).T
    return shocks if dof is None else shocks * np.sqrt((dof - 2) / rng.chisquare(dof, (steps, 1)))


def run_path(
    recursion: Recursion, mean: Array, before: Array, shocks: Array, steps: int, mix: Array
) -> Path:
    """The last `steps` of r = √h·shock, for one recursion whose outputs are its series' variances.

    `mean` is (asset,), and `before` (step, asset) holds the returns that the path follows. One
    more series is the root of the crowd, `mix` · r².
    """
    r, variance = np.empty((2, *shocks.shape[::-1]))
    state = recursion.weights[0], recursion.constant[0], recursion.means[0], recursion.state[0]
    _feed_back(recursion.wiring, *state, FLOOR * mean, mix, before.copy(), shocks, r, variance)
    if not np.isfinite(r).all():
        raise InputError("The simulated variance overflowed. Scale the kernels down.")
    r, variance = r[:, -steps:], variance[:, -steps:]
    return Path(r, variance, (variance <= FLOOR * mean[:, None]).sum(-1))


@compiled
def _feed_back(
    wiring: Wiring,
    weights: Array,
    constant: Array,
    means: Array,
    pasts: Array,
    floor: Array,
    mix: Array,
    before: Array,
    shocks: Array,
    r: Array,
    variance: Array,
) -> None:
    h, now, start = np.empty(len(r)), np.empty(len(r) + 1), 0
    for earlier in before:
        start = take_in(wiring, means, earlier, pasts, start, False)
    for t in range(len(shocks)):
        for i in range(len(h)):
            h[i] = constant[i]
        add_effects(wiring, weights, pasts, start, h)
        for i in range(len(h)):
            variance[i, t] = max(h[i], floor[i])
            r[i, t] = now[i] = np.sqrt(variance[i, t]) * shocks[t, i]
        crowd = 0.0
        for i in range(len(mix)):
            crowd += mix[i] * now[i] ** 2
        now[-1] = np.sqrt(crowd)
        start = take_in(wiring, means, now, pasts, start, False)


def bars_of(r: Array, variance: Array, rng: np.random.Generator) -> dict[str, Array]:
    """Prices with the log returns `r` (asset, day, minute). Every day opens at 100.

    Daily bars, which have one minute, open at the previous close instead.
    The high and the low are each drawn from the extreme of a Brownian bridge across the bar.
    """
    if r.shape[-1] == 1 < r.shape[-2]:
        as_one_day = bars_of(r.swapaxes(-1, -2), variance.swapaxes(-1, -2), rng)
        return {name: prices.swapaxes(-1, -2) for name, prices in as_one_day.items()}
    close = 100 * np.exp(np.cumsum(r, axis=-1))
    open_ = np.concatenate([np.full((*r.shape[:-1], 1), 100.0), close[..., :-1]], axis=-1)
    up, down = (np.sqrt(r**2 + 2 * variance * rng.standard_exponential(r.shape)) for _ in "hl")
    return {
        "open": open_,
        "high": np.maximum(open_ * np.exp((r + up) / 2), np.maximum(open_, close)),
        "low": np.minimum(open_ * np.exp((r - down) / 2), np.minimum(open_, close)),
        "close": close,
    }
