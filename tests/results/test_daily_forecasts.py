"""Horizons, quantiles, books, live use and scores on one bar a day."""

import numpy as np
import pandas as pd
import pytest

import mqdist
from mqdist import InputError
from mqdist.model.forecasts.horizons import Span
from mqdist.model.forecasts.quantiles import Residuals
from tests.stores import catalog, simulated_bars

MODELS = {
    "pooled": {"layout": "factor", "factors": ["(market)"], "memory": True},
    "window": {},
}
BOOK = {"A": 1, "B": -1, "C": 0.5}


@pytest.fixture(scope="module")
def bars():
    """B has its own holidays, and C a long halt."""
    bars = simulated_bars(3, days=1500, minutes=1, correlation=0.4)
    for prices in bars.data_vars.values():
        prices[1, 7::31] = prices[2, 1478:1492] = np.nan
    return bars


@pytest.fixture(scope="module", params=MODELS)
def kernels(request, tmp_path_factory, client, bars):
    path = catalog(
        tmp_path_factory.mktemp("daily"), bars, {"daily": True}, model=MODELS[request.param]
    )
    path.write_text(path.read_text().replace("window = 20", ""))
    return mqdist.calibrate(path, client=client, until=bars["day"].values[1099]).load()


def test_a_horizon_counts_days():
    """With h = 0.5 + 0.5 r², the variance k days on is 1 + (h − 1) / 2ᵏ."""
    series = mqdist.simulate(mqdist.Process(0.5, [0.5]), days=400, minutes=1, seed=0)
    kernels = mqdist.fit(series.rename(sigma2="variance"), lags=1, terms=["hawkes"], cap=np.inf)
    first = kernels.mq.forecast(series, guard=False)["variance"]
    np.testing.assert_allclose(first[0, 1:], series["sigma2"][0, 1:], rtol=0.01)
    for horizon, days in [(5, 5), ("20d", 20)]:
        expected = days + (first - 1) * (0.5 ** np.arange(days)).sum()
        found = kernels.mq.forecast(series, horizon=horizon, guard=False)["variance"]
        np.testing.assert_allclose(found, expected, rtol=0.01)
    for wrong in ("close", "tomorrow", "30min", "1w", 251):
        with pytest.raises(InputError, match="from daily bars"):
            kernels.mq.forecast(series, horizon=wrong)


def test_quantiles_learn_from_spans_once_they_have_ended():
    r, span = np.random.default_rng(0).standard_normal((1, 6000, 1)) - 0.5, Span(4, 1)
    r[:, 5::7] = np.nan
    np.testing.assert_allclose(span.outcome(r)[0, 3], r[0, [3, 4, 6, 7]].sum())
    variance, whole, daily = (
        np.full(r.shape, 4),
        *(Residuals(1, np.array([0.5]), span) for _ in "ab"),
    )
    found = whole.advance(r, variance)[0, 0]
    assert found[3] == found[0] != found[4]
    assert found[-1] == pytest.approx(-0.6, abs=0.15)  # between −1 and the prior's 0
    one_by_one = [daily.advance(r[:, [day]], variance[:, [day]]).item() for day in range(30)]
    np.testing.assert_allclose(one_by_one, found[:30])


@pytest.mark.slow
def test_live_equals_the_batch(kernels, bars):
    options = {"horizon": 5, "quantiles": 0.05}
    batch = kernels.mq.forecast(bars, assets=list(BOOK), **options).isel(minute=0)
    book = kernels.mq.portfolio(bars, BOOK, **options).isel(minute=0)
    matrix = kernels.mq.covariance(bars, horizon=5, days=bars["day"].values[-1])["covariance"]
    weights = list(BOOK.values())
    assert book["variance"][-1] == pytest.approx(weights @ matrix.values[..., 0, 0] @ weights)
    live = kernels.mq.live(bars.isel(day=slice(1475)), assets=list(BOOK), weights=BOOK, **options)
    for day in range(1475, 1500):
        for found, expected in [(live.forecast, batch), (live.portfolio, book)]:
            for column, name in [("variance", "variance"), ("q0.05", "return_quantile")]:
                expected_now = expected[name].isel(day=day).values.ravel()
                np.testing.assert_allclose(found[column], expected_now, rtol=1e-4)
        frame = bars.isel(day=day, minute=0).to_dataframe().drop(columns="minute")
        for part in (frame[:1], frame[1:]):  # as markets close one after another
            live.update(part.rename(columns={"day": "Date"}))
    before = live.forecast
    with pytest.warns(UserWarning, match="'A' counts as missing"):
        assert live.update(pd.DataFrame({"close": [1e300]}, ["A"])).equals(before)


def test_rivals_get_daily_settings(kernels, bars):
    scores = mqdist.evaluate(kernels, bars).set_index(["model", "asset"])
    assert scores[["qlike", "qlike_5", "qlike_20", "ratio"]].notna().all(axis=None)
    np.testing.assert_allclose(scores["ratio"], 1, atol=0.3)
    assert scores.loc["GJR-GARCH", "excess"].abs().max() < 0.1
    squares = np.log(bars["close"][0, :, 0]).diff("day").values[1099:] ** 2
    outcome = np.convolve(squares, np.ones(20), "valid")
    h = kernels.mq.forecast(bars, assets="A", horizon=20)["variance"].values[0, 1100:-19, 0]
    expected = np.mean(np.log(h) + outcome / h)
    assert scores.loc[("mqdist", "A"), "qlike_20"] == pytest.approx(expected, abs=1e-4)
    assert mqdist.evaluate(kernels, bars, covariance=True)["score"].notna().all()
