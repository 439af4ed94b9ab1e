"""Simulated stocks on an index, as bars, and one plain equation for all of them as a rival."""

import numpy as np
import xarray as xr
from scipy.signal import lfilter

from mqdist.model.simulation import bars_of
from mqdist.results.labels import simulated_dataset

INDEX, SCALES = "INDEX", np.array([2.0, 15, 200])
USUAL = np.array([0.15, 0.3, 0.35])


def universe(stocks, days, minutes=78, *, unlike=False, drift=0.0, seed=0):
    """Bars, and the true variance `sigma2` of each raw return.

    Residuals and the index feed on their own squares at three scales. The residuals also share a
    level that moves at random, and each day has a U shape. `unlike` stocks have weights of their
    own, and every other one has a coarse tick. β follows a random walk of `drift` a day.
    """
    rng, count, steps = np.random.default_rng(seed), stocks + 1, days * minutes
    weights = np.tile(USUAL, (count, 1))
    if unlike:
        weights[1:] = rng.dirichlet(np.full(3, 0.4), stocks) * rng.uniform(0.3, 0.9, (stocks, 1))
    shocks = rng.standard_t(6, (steps, count)) / 1.5**0.5
    means, h = np.ones((count, 3)), np.empty((steps, count))
    for t in range(steps):
        h[t] = 1 + (weights * (means - 1)).sum(1)
        means += ((h[t] * shocks[t] ** 2)[:, None] - means) / SCALES
    level = np.exp(0.4 * lfilter([(1 - 0.99**2) ** 0.5], [1, -0.99], rng.standard_normal(steps)))
    h[:, 1:] *= level[:, None] * rng.uniform(0.5, 2, stocks) ** 2
    shape = 0.7 + 2 * np.exp(-np.arange(minutes) / 5) + 0.5 * np.linspace(0, 1, minutes) ** 8
    h = 1e-6 * h.T.reshape(count, days, minutes) * shape
    own = np.sqrt(h) * shocks.T.reshape(h.shape)
    beta = rng.uniform(0.6, 1.4, (count, 1)) + drift * rng.standard_normal((count, days)).cumsum(1)
    beta[0] = 0
    r, sigma2 = own + beta[..., None] * own[0], h + beta[..., None] ** 2 * h[0]
    # A fat tail is a bar whose whole path is wide, so its range shows it too.
    prices = bars_of(r, sigma2 * (0.5 + 0.5 * r**2 / sigma2), rng)
    for values in prices.values() if unlike else ():
        values[1::2] = np.round(values[1::2] / 0.2) * 0.2
    names = [INDEX, *(f"S{n:03}" for n in range(stocks))]
    return simulated_dataset(prices | {"sigma2": sigma2}, "2020-01-02", names)


def loss(bars, h, days):
    """Each asset's mean log h + r²/h over these days, with r its raw return."""
    r = np.log(bars["close"] / bars["open"])
    return (np.log(h) + r**2 / h).sel(day=days).mean(["day", "minute"])


def _mean(x, scale, start):
    """Of earlier values along the last axis. A gap counts as the value before it."""
    flat = x.reshape(*x.shape[:-2], -1)
    last = np.maximum.accumulate(np.where(np.isfinite(flat), np.arange(flat.shape[-1]), 0), -1)
    filled = np.nan_to_num(np.take_along_axis(flat, last, -1), nan=start)
    return start + lfilter([0, 1 / scale], [1, 1 / scale - 1], filled - start).reshape(x.shape)


def one_equation(bars, fitted, index=INDEX):
    """The variance (asset, day, minute) from one regression for all stocks, in plain NumPy.

    Each asset is scaled by its level over the last 60 days and by the mean shape of a day. The
    features are means of its own range-based variance, the index's and the crowd's, and its
    trends. The weights are 1/h², of a pilot and then of the fit. `fitted` is a mask of days.
    """
    r = np.log(bars["close"] / bars["open"]).values
    variance = (np.log(bars["high"] / bars["low"]).values / 3 + 2 * abs(r) / 3) ** 2
    known = np.isfinite(r).any(-1)
    daily = [np.where(known, np.nansum(x, -1), np.nan) for x in (r**2, variance, np.isfinite(r))]
    squares, ranges, count = (
        xr.DataArray(x).rolling(dim_1=60, min_periods=3).sum().shift(dim_1=1).values for x in daily
    )
    level, of_ranges = ((x / count)[..., None] for x in (squares, ranges))
    shape = np.nanmean(np.minimum(r**2 / level, 50)[:, fitted], (0, 1))
    unit = level * shape
    x, v = np.clip(r / np.sqrt(unit), -10, 10), np.minimum(variance / of_ranges / shape, 100)
    stocks, month = bars["asset"].values != index, 20 * r.shape[-1]
    crowd = np.nansum(v[stocks], 0) / np.where(known[stocks].any(0), 1, np.nan)[:, None]
    crowd /= np.maximum(np.isfinite(v[stocks]).sum(0), 1)
    own = [_mean(v, s, 1) for s in np.geomspace(1, month, 8)]
    shared = [_mean(y, s, 1) for y in (v[~stocks][0], crowd) for s in np.geomspace(1, month / 4, 4)]
    trends = [_mean(x, s, 0) * (2 * s - 1) ** 0.5 for s in (3, 10, 30, 100)]
    columns = np.ones(1), *own, *shared, *(t**2 for t in trends), *trends[1::2]
    features = np.stack(np.broadcast_arrays(*(c.astype(np.float32) for c in columns)), -1)
    h = pilot = 0.02 + np.mean(own[1:-1], 0)
    used = np.isfinite(x) & stocks[:, None, None] & fitted[:, None]
    for _ in range(2):
        z = features[used] / h[used, None]
        theta = np.linalg.solve(z.T @ z, z.T @ np.minimum(x[used] ** 2 / h[used], 50))
        h = np.maximum(features @ theta, 0.3 * pilot)
    return bars["close"].copy(data=h * unit)
