"""Horizons, responses and spillovers, against simulated futures of the fitted equations."""

import warnings
from datetime import timedelta

import numpy as np
import pytest
from scipy import stats

import mqdist
from mqdist import InputError
from tests.stores import bars_with, catalog
from tests.support import decaying, mild, simulate

LAGS, PATHS, STEPS = 5, 40_000, 20


@pytest.fixture(scope="module")
def series():
    leverage = decaying([[-0.15, -0.1], [0, -0.1]], LAGS, 0.3)
    cross = decaying([[0, -0.1], [0.1, 0]], LAGS, 0.3)
    process = mild(lags=LAGS, cross=0.2, leverage=leverage, phi_cross=cross, correlation=0.5)
    return simulate(process, days=800, minutes=60, seed=0)[["r"]]


@pytest.fixture(scope="module", params=[False, True], ids=["window", "memory"])
def kernels(request, series):
    return mqdist.fit(series, lags=LAGS, layout="joint", memory=request.param, cap=np.inf)


def futures(kernels, past, first=None, paths=PATHS):
    """The mean variance (asset, step) of many paths that follow `past` (asset, minute).

    Without a past, each path has its own, and takes its first step at the mean variance.
    """
    k, rng = {name: v.values for name, v in kernels.items()}, np.random.default_rng(1)
    memory = "memory_phi" in k
    covariance = k["memory_covariance" if memory else "covariance"]
    spread = np.sqrt(covariance.diagonal())
    mixing = np.linalg.cholesky(covariance / np.outer(spread, spread))
    if memory:
        scales = kernels["scale_minutes"].values[:, None]
        state = np.zeros((3, 2, len(scales), 1))
        state[0] = covariance.diagonal()[:, None, None]
    else:
        state = np.zeros((2, LAGS, 1))

    def enter(state, r):
        if memory:
            new = np.array([r**2, r, r * r[::-1] - covariance[0, 1]])[:, :, None]
            return state + (new - state) / scales
        return np.concatenate(
            [r[:, None], np.broadcast_to(state[:, :-1], (2, LAGS - 1, r.shape[1]))], 1
        )

    def variance(state):
        if memory:
            trend = state[1] * np.sqrt(2 * scales - 1)
            terms = {"variance": state[0], "trend": trend**2, "leverage": trend, "cross": state[2]}
            terms, baseline = {f"memory_{n}": x for n, x in terms.items()}, k["memory_baseline"]
        else:
            products = state * state[::-1] - covariance[0, 1]
            terms = {"K": state[:, :, None] * state[:, None], "leverage": state}
            terms, baseline = terms | {"phi_cross": products}, k["baseline"]
        found = sum(k[n].reshape(2, -1) @ x.reshape(-1, x.shape[-1]) for n, x in terms.items())
        return np.maximum(baseline[:, :1] + found, 0)

    if past is None:
        past = spread[:, None, None] * np.tensordot(mixing, rng.standard_normal((2, 10, paths)), 1)
        ordinary = spread[:, None] ** 2
    for r in past.swapaxes(0, 1):
        state = enter(state, r.reshape(2, -1))
    means = []
    for step in range(STEPS):
        h, shocks = variance(state), rng.standard_normal((2, paths))
        if step == 0 and past.ndim == 3:
            h, shocks[0] = ordinary, shocks[0] if first is None else first
        means.append(h.mean(1))
        state = enter(state, np.sqrt(h) * (mixing @ shocks))
    return np.transpose(means)


def test_horizons_are_the_mean_of_many_futures(kernels, series):
    day = series.isel(day=[0]).copy(deep=True)
    day["r"][:, 0, 27:30] = [[-3, -4, -2], [1, -2, -3]]
    expected = futures(kernels, day["r"].values[:, 0, :30]).cumsum(1)
    assert (expected[:, 0] > 1.3 * expected[:, -1] / STEPS).all()
    for n in (1, 2, 7, STEPS):
        found = kernels.mq.forecast(day, horizon=n, guard=False)["variance"][:, 0, 30]
        np.testing.assert_allclose(found, expected[:, n - 1], rtol=0.015)


def test_a_duration_is_turned_into_bars(kernels, series):
    coarse = series.isel(day=slice(3)).assign_attrs(bar_minutes=5)
    durations = {
        "30min": 6,
        "1h": 12,
        timedelta(minutes=5): 1,
        np.timedelta64(2, "h"): 24,
        "2d": 120,
    }
    for duration, bars in durations.items():
        found = kernels.mq.forecast(coarse, horizon=duration)
        assert found.identical(kernels.mq.forecast(coarse, horizon=bars))
    for wrong in ("7min", "30", "-5min", "", "6 days"):
        with pytest.raises(InputError, match="cannot be forecast"):
            kernels.mq.forecast(coarse, horizon=wrong)


def test_a_response_is_the_mean_of_many_futures(kernels):
    shocked, usual = (futures(kernels, None, first) for first in (-3, None))
    mean = kernels["memory_mean_square" if "memory_phi" in kernels else "mean_square"].values[0]
    found = kernels.mq.response("A", size=-3, minutes=STEPS - 1).to_numpy().T
    assert found[0, 0] > found[1, 0] > 0.5
    np.testing.assert_allclose(found, (shocked - usual)[:, 1:] / mean[:, None], 0.05, 0.02)


def test_spillovers_are_what_a_baseline_adds_to_the_mean_variances():
    phi = decaying([[0.4, 0, 0], [0.3, 0.3, 0], [0, 0.2, 0.5]], 3, 0.5)
    baseline = np.array([1.0, 0.2, 0.3])
    process = mqdist.Process(baseline, phi)
    series = mqdist.simulate(process, days=20, seed=0)
    kernels = mqdist.fit(series.rename(sigma2="variance"), lags=3, layout="joint")
    kernels["mean_square"][:] = process.mean_variance
    kernels["mean_square_self"][:] = process.mean_variance[:, None]
    doubled = [mqdist.Process(baseline * (1 + one), phi).mean_variance for one in np.eye(3)]
    expected = (np.array(doubled) / process.mean_variance - 1).T
    table, direct = kernels.mq.spillovers(), kernels.mq.spillovers(direct=True)
    np.testing.assert_allclose(table.iloc[:3, :3], expected, atol=1e-3)
    np.testing.assert_allclose(direct["baseline"][:3], baseline / process.mean_variance, atol=1e-3)
    assert abs(direct.loc["C", "A"]) < 1e-3 < 0.2 < table.loc["C", "A"]  # through B alone
    others = expected - np.diag(expected.diagonal())
    np.testing.assert_allclose(
        table["from others"][:4], [*others.sum(1), others.sum() / 3], atol=1e-3
    )
    np.testing.assert_allclose(table.loc["net"][:3], others.sum(0) - others.sum(1), atol=1e-3)


def test_what_has_no_answer_is_refused(kernels, series):
    for horizon in (0, 2.5, 301, "week", True):
        with pytest.raises(InputError, match="cannot be forecast"):
            kernels.mq.forecast(series, horizon=horizon)
    for options in ({"quantiles": [5]}, {"quantiles": 0.01, "horizon": "tomorrow"}):
        with pytest.raises(InputError, match="uantiles"):
            kernels.mq.forecast(series, **options)
    with pytest.raises(InputError, match="no kernels for 'a'"):
        kernels.mq.response("a")
    name = "memory_variance_self" if "memory_phi" in kernels else "K_self"
    with pytest.raises(InputError, match="explosive"):
        kernels.assign({name: 4 * kernels[name]}).mq.spillovers()
    three = mqdist.fit(mqdist.simulate(mild(3), days=20, seed=0), lags=2)
    with pytest.raises(InputError, match="one at a time"):
        three.mq.spillovers()


def test_a_simulation_follows_the_equation_that_forecasts(kernels):
    with warnings.catch_warnings(action="ignore"):  # a few variances are floored
        series = kernels.mq.simulate(days=100, minutes=60, seed=0)
    ratio = kernels.mq.forecast(series, guard=False)["variance"] / series["sigma2"]
    assert float(abs(ratio[:, 60:, LAGS:] - 1).median()) < 1e-3


def test_rare_news_at_a_set_time_is_learnt_for_longer_horizons():
    series = mqdist.simulate(mqdist.Process(0.7, [0.3]), days=800, minutes=90, seed=0)[["r"]]
    series["r"][0, ::10, 60] *= 15
    kernels = mqdist.fit(series.isel(day=slice(100)), lags=2, memory=True)
    outcome = (series["r"][0, 500:, 35:65] ** 2).sum("minute").mean()
    guarded, bare = (
        float(
            outcome
            / kernels.mq.forecast(series, horizon=30, guard=on)["variance"][0, 500:, 35].mean()
        )
        for on in (True, False)
    )
    assert bare > 1.4 and guarded - 1 < (bare - 1) / 2


def test_horizons_and_quantiles_follow_the_season(tmp_path, client):
    season = 1e-3 * np.geomspace(2, 1, 60)
    r = (
        season
        * mqdist.simulate(mqdist.Process(0.7, [0.3]), days=900, minutes=60, dof=4, seed=0)["r"]
    )
    bars = bars_with(r.where(r > 0, 1.3 * r) - r.where(r > 0, 1.3 * r).mean("day"))
    path = catalog(tmp_path, bars, model={"memory": True}, prepare={"window": 100})
    kernels, r = mqdist.calibrate(path, client=client), np.log(bars["close"] / bars["open"])[0]
    ahead = {
        h: kernels.mq.forecast(bars, horizon=h)["variance"][0] for h in (10, "close", "tomorrow")
    }
    # On average, a forecast of several minutes is the sum of the later forecasts of each.
    squares = kernels.mq.forecast(bars)["variance"][0, 101:].mean("day").values
    assert squares[0] > 2.5 * squares[-1]
    expected = {
        10: np.convolve(np.tile(squares, 2), np.ones(10), "valid")[:60],
        "close": squares[::-1].cumsum()[::-1],
        "tomorrow": np.full(60, squares.sum()),
    }
    for horizon, found in ahead.items():
        np.testing.assert_allclose(found[101:].mean("day"), expected[horizon], rtol=0.06)
    np.testing.assert_allclose(ahead["close"][:, 50], ahead[10][:, 50], rtol=0.01)

    levels = np.array([0.01, 0.5, 0.99])
    for horizon in (1, 10):
        found = kernels.mq.forecast(bars, horizon=horizon, quantiles=levels)
        later = r.rolling(minute=horizon).sum().shift(minute=1 - horizon)
        below = (later < found["return_quantile"][:, 0]).where(later.notnull())[150:]
        se = np.sqrt(levels * (1 - levels) / (750 * 60 / horizon))
        assert (abs(below.mean(["day", "minute"]) - levels) < 3 * se).all()
    normal = stats.norm.ppf(0.01) * np.sqrt(kernels.mq.forecast(bars)["variance"][0])
    assert (r < normal)[150:].mean() > 0.017
