import json

import numpy as np
import pytest

import mqdist
from mqdist import InputError
from tests.stores import bars_with, catalog, simulated_bars
from tests.support import decaying, mild, relative_error, simulate

PARTS = ["baseline", "hawkes", "zumbach", "leverage", "covariance"]


@pytest.fixture(scope="module")
def process():
    leverage, cross = decaying([[-0.2, -0.1], [0, 0]], 5, 0.3), decaying([[0, 0.1], [0, 0]], 5, 0.3)
    return mild(lags=5, cross=0.25, leverage=leverage, phi_cross=cross, correlation=0.3)


@pytest.fixture(scope="module")
def bars(process):
    return simulate(process, days=1200, minutes=60, bars=True, seed=0)


@pytest.fixture(scope="module")
def kernels(tmp_path_factory, client, bars):
    prepare = {"window": 300, "variance": "squared"}
    path = catalog(tmp_path_factory.mktemp("store"), bars, prepare=prepare)
    return mqdist.calibrate(path, client=client, until=bars["day"].values[999])


@pytest.fixture(scope="module")
def remembering(tmp_path_factory, client, bars):
    path = catalog(
        tmp_path_factory.mktemp("memory"), bars.isel(day=slice(300)), model={"memory": True}
    )
    return mqdist.calibrate(path, client=client).load()


def test_exact_kernels_give_the_true_variance(process):
    series = mqdist.simulate(mild(lags=5, phi_cross=process.phi_cross), days=20, seed=0)
    kernels = mqdist.fit(series.rename(sigma2="variance"), lags=5)
    forecast = kernels.mq.forecast(series)
    np.testing.assert_allclose(forecast["variance"][..., 5:], series["sigma2"][..., 5:], rtol=1e-4)
    assert float(abs(forecast["leverage"]).max()) < 1e-4 < float(abs(forecast["zumbach"]).max())
    alone = kernels.mq.forecast(series, assets=["A"], partners={"A": "A"})
    assert (forecast["sources"].values.tolist(), alone["sources"].item()) == (["B", "A"], "")


def test_forecasts_are_in_the_returns_own_units(kernels, bars):
    forecast = kernels.mq.forecast(bars).isel(day=slice(1000, None))
    np.testing.assert_allclose(sum(forecast[part] for part in PARTS), forecast["variance"])
    assert (forecast["variance"] > 0).all()
    ratio = (forecast["variance"] / (5e-4**2 * bars["sigma2"])).isel(minute=slice(5, None))
    assert float(ratio.mean()) == pytest.approx(1, abs=0.05)
    assert float(np.log(ratio).std()) < 0.25 < float(np.log(bars["sigma2"]).std())


@pytest.mark.parametrize(
    ("memory", "horizon"), [(False, 1), (True, 1), (True, 30), (True, "tomorrow")]
)
@pytest.mark.parametrize("change", ["moved", "missing"])
def test_later_bars_change_no_earlier_forecast(kernels, remembering, bars, change, memory, horizon):
    kernels = remembering if memory else kernels
    options = {"horizon": horizon, "quantiles": None if horizon == "tomorrow" else 0.01}
    name = "variance" if horizon == "tomorrow" else "return_quantile"
    before, after = bars.copy(deep=True), bars.copy(deep=True)
    for field in ("open", "high", "low", "close"):
        before[field][:, 1100, 27:30] = after[field][:, 1100, 27:30] = np.nan
        for later in (np.s_[:, 1100, 30:], np.s_[:, 1101:]):
            after[field][later] = after[field][later] ** 1.1 if change == "moved" else np.nan
    first, second = (
        kernels.mq.forecast(b, **options)[name].values.reshape(2, -1) for b in (before, after)
    )
    now = 1100 * 60 + 31  # minute 30 is forecast before its own bar
    np.testing.assert_array_equal(first[:, :now], second[:, :now])
    assert (first[:, now + 3] != second[:, now + 3]).all()
    assert np.isfinite(second[:, now : now + 29]).all()


def test_a_run_of_the_first_release_has_no_guard(kernels, bars):
    settings = json.loads(kernels.attrs["settings"])
    del settings["prepare"]["seasonality"], settings["model"]["cap"]
    old, some = kernels.assign_attrs(settings=json.dumps(settings)), bars.isel(day=slice(305))
    assert old.mq.forecast(some).equals(old.mq.forecast(some, guard=False))
    assert not kernels.mq.forecast(some).equals(kernels.mq.forecast(some, guard=False))


def test_a_negative_equation_is_floored(kernels, bars):
    forecast = kernels.assign(leverage_self=50 * kernels["leverage_self"]).mq.forecast(bars)
    assert (forecast["variance"][:, 300:] > 0).all()
    assert (forecast["variance"] - forecast["baseline"] < -forecast["variance"]).any()


def test_a_stocks_forecast_includes_its_factor(tmp_path, client):
    r = 5e-4 * mqdist.simulate(mild(lags=5), days=500, minutes=60, seed=0)["r"]
    r[1] += 2 * r[0].values
    model = {"layout": "factor", "factors": ["A"]}
    path = catalog(tmp_path, bars_with(r), model=model, prepare={"window": 200})
    kernels, bars = mqdist.calibrate(path, client=client), mqdist.open_bars(tmp_path / "store")
    forecast = kernels.mq.forecast(bars)
    assert kernels.sel(source="A").mq.forecast(bars, assets="B").equals(forecast.sel(asset=["B"]))
    np.testing.assert_allclose(forecast["factors"][1], 4 * forecast["variance"][0], rtol=0.02)
    np.testing.assert_allclose((r**2 / forecast["variance"]).mean(["day", "minute"]), 1, atol=0.05)


def test_the_true_model_wins_out_of_sample(kernels, bars):
    scores = mqdist.evaluate(kernels, bars).set_index(["asset", "model"])
    assert (scores["days"] == 200).all()
    rivals = scores.drop("mqdist", level="model")
    assert set(rivals.index.get_level_values("model")) == {
        "no cross terms",
        "EWMA",
        "GJR-GARCH",
        "range HAR",
    }
    assert (rivals["excess"] > 0).all() and (rivals["p"] < 0.01).all()
    excess = scores.loc[("A", "EWMA"), "qlike"] - scores.loc[("A", "mqdist"), "qlike"]
    assert scores.loc[("A", "EWMA"), "excess"] == pytest.approx(excess)

    # The scores again, from the public forecasts and the raw returns.
    squares = (np.log(bars["close"] / bars["open"]) ** 2).sel(asset="A")[1000:]
    for n, column in [(1, "qlike"), (5, "qlike_5"), (30, "qlike_30")]:
        h = kernels.mq.forecast(bars, horizon=n, assets="A")["variance"][0, 1000:]
        losses = np.log(h) + squares.rolling(minute=n).sum().shift(minute=1 - n) / h
        assert scores.loc[("A", "mqdist"), column] == pytest.approx(float(losses.mean()))
    # The days are nearly independent here, so a plain error of the mean is close.
    h, alone = (kernels.mq.forecast(bars, partners={"A": p})["variance"][0, 1000:] for p in "BA")
    daily = (np.log(alone / h) + squares / alone - squares / h).mean("minute")
    plain = float(daily.std() / 200**0.5)
    assert scores.loc[("A", "no cross terms"), "se"] == pytest.approx(plain, rel=0.3)


def test_every_model_is_scored_on_a_feed_of_few_ticks(tmp_path, client):
    bars = (simulated_bars(1, days=80, minutes=300) / 0.2).round() * 0.2
    path = catalog(tmp_path, bars, session={}, model={"memory": True})
    kernels = mqdist.calibrate(path, client=client, until=bars["day"].values[59])
    scores = mqdist.evaluate(kernels, bars)
    assert (bars["close"] == bars["open"]).mean() > 0.7
    assert np.isfinite(scores[["qlike", "qlike_5", "qlike_30"]]).all(axis=None)


def test_simulating_from_a_fit_gives_the_fit_back(process, bars):
    fitted = mqdist.fit(bars, lags=5)
    with pytest.warns(UserWarning, match="floored"):
        series = fitted.assign(baseline=fitted["baseline"] * [[1, 0.01], [1, 1]]).mq.simulate(
            days=50, seed=0
        )
    assert series["floored"][0] > 0
    again = mqdist.fit(fitted.mq.simulate(days=2000, seed=1), lags=5)
    for name in ("K", "K_self", "leverage_self"):
        assert relative_error(again[name][0, 1], fitted[name][0, 1]) < 0.15


def test_a_forecast_that_cannot_be_made_says_why(kernels, bars):
    short = bars.isel(day=slice(301)).copy(deep=True)
    short["close"][0, 4, 30:] = np.nan  # a half day is not usable
    with pytest.warns(UserWarning, match="'A' has no forecast: 300 usable days of 'A'"):
        found = kernels.mq.forecast(short)
    assert found["variance"].count(["day", "minute"]).values.tolist() == [0, 60]
    with pytest.raises(InputError, match="'A' has no forecast"):
        kernels.mq.forecast(short, assets="A")


def test_unsuitable_data_are_refused(kernels, bars):
    for data, message in [
        (bars.isel(day=slice(100)), "only serve to normalise"),
        (bars.isel(minute=slice(30)), "30 minutes a day"),
        (bars.isel(asset=[0]), "no asset 'B'"),
        (bars.assign_attrs(start="09:30"), "start 09:30"),
    ]:
        with pytest.raises(InputError, match=message):
            kernels.mq.forecast(data)
    with pytest.raises(InputError, match="no kernels for 'typo'"):
        kernels.mq.forecast(bars, partners={"typo": "B"})
    with pytest.raises(InputError, match="0 after"):
        mqdist.evaluate(kernels, bars.isel(day=slice(1000)))
