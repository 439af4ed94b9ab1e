"""Plain NumPy versions of the compiled code: the tests' oracle and the benchmarks' baseline."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mqdist.estimation.regression.lagged import recent_weights
from mqdist.schema.terms import COVARIANCE, HAWKES, LEVERAGE


def lagged(r, lags):
    """(..., minute, lag) for the minutes that have `lags` before them."""
    return sliding_window_view(r[..., :-1], lags, axis=-1)[..., ::-1]


def features(r, *bases):
    """One day's regressors (minute, unknown), from returns (member, minute).

    Give one basis for all members, or one for each.
    """
    past = lagged(r, bases[0].lags)
    columns = [np.ones((past.shape[1], 1))]
    for member, x in enumerate(past):
        basis = bases[member % len(bases)]
        trend = x @ basis.trend.T
        a, b = basis.products.T
        columns += [
            x**2 @ basis.functions[HAWKES].T,
            trend[:, a] * trend[:, b],
            x @ basis.functions[LEVERAGE].T,
        ]
        if member:
            columns.append((past[0] * x) @ basis.functions[COVARIANCE].T)
    return np.hstack(columns)


def pilot(r, lags):
    recent = lagged(r, lags) ** 2 @ recent_weights(lags)
    return (
        0.2 + 0.65 * recent[0] + 0.15 * recent[1:].mean(0) if len(r) > 1 else 0.2 + 0.8 * recent[0]
    )


def weighted_day(r, variance, basis, cap=np.inf):
    """One day's regressors and response over the pilot, for the target r[0]."""
    x, y, h = features(r, basis), variance[basis.lags :], pilot(r, basis.lags)
    whole = np.isfinite(h) & np.isfinite(y) & np.isfinite(r[:, basis.lags :]).all(0)
    return x[whole] / h[whole, None], np.minimum(y[whole] / h[whole], cap)


def weighted_fit(r, variance, basis):
    """Coefficients, and their day-clustered covariance, from returns (member, day, minute)."""
    days = [weighted_day(r[:, d], variance[d], basis) for d in range(r.shape[1])]
    inverse = np.linalg.inv(sum(x.T @ x for x, _ in days))
    theta = inverse @ sum(x.T @ y for x, y in days)
    scores = np.array([x.T @ (y - x @ theta) for x, y in days])
    return theta, inverse @ scores.T @ scores @ inverse


def within_fit(r, variance, basis, cap=np.inf):
    """The same with baselines for each day, half day and quarter, combined to cancel the bias."""
    matrices = []
    for d in range(r.shape[1]):
        z = np.column_stack(weighted_day(r[:, d], variance[d], basis, cap))
        matrices.append(np.zeros((z.shape[1] - 1,) * 2))
        for parts, share in {1: 8 / 3, 2: -2, 4: 1 / 3}.items() if len(z) else ():
            dummies = z[:, :1] * (parts * np.arange(len(z))[:, None] // len(z) == np.arange(parts))
            rest = z[:, 1:] - dummies @ np.linalg.lstsq(dummies, z[:, 1:])[0]
            matrices[-1] += share * rest.T @ rest
    total = sum(matrices)
    inverse = np.linalg.inv(total[:-1, :-1])
    theta = inverse @ total[:-1, -1]
    scores = np.array([matrix[:-1] @ np.r_[-theta, 1] for matrix in matrices])
    return np.r_[0, theta], np.pad(inverse @ scores.T @ scores @ inverse, (1, 0))


def raw_day(bars, max_gap, min_coverage):
    open_, high, low, close = bars
    r = np.log(close / open_)
    variance = ((high - low) / open_ / 3 + 2 * abs(close - open_) / open_ / 3) ** 2
    absent = np.isnan(close)
    if 1 - absent.mean() < min_coverage or not np.nansum(r**2):
        return np.full((2, len(r)), np.nan)
    edges = np.flatnonzero(np.diff(np.r_[0, absent, 0]))
    for start, stop in edges.reshape(-1, 2):
        if stop - start <= max_gap:
            r[start:stop] = variance[start:stop] = 0
    return np.array([r, variance])


def prepare(bars, window, max_gap=5, min_coverage=0.8, include_today=False):
    """One asset's r and variance (day, minute), from open, high, low, close (4, day, minute)."""
    r, variance = np.stack([raw_day(day, max_gap, min_coverage) for day in bars.swapaxes(0, 1)], 1)
    usable = np.flatnonzero(np.isfinite(r).any(1))
    x, y = np.full((2, *r.shape), np.nan)
    for n, day in list(enumerate(usable))[window:]:
        past = usable[n - window : n + include_today]
        x[day] = r[day] / np.sqrt(np.nanmean(r[past] ** 2, 0))
        y[day] = variance[day] / np.nanmean(variance[past], 0)
    profile = np.nanmean(y, 0)
    x, y = x / np.sqrt(profile), y / profile
    x -= np.nanmean(x)
    x[:, 1:] -= np.nanmean(x[:, 1:] * x[:, :-1]) / np.nanvar(x) * np.nan_to_num(x[:, :-1])
    return x / np.nanstd(x), y
