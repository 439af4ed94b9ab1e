import dask
import numpy as np
import pytest

import mqdist
from mqdist import InputError
from tests import twins
from tests.stores import FIELDS, SESSION, bars_with, simulated_bars


@pytest.fixture(scope="module")
def bars():
    bars = simulated_bars(assets=18, days=200)
    for prices in bars.data_vars.values():
        prices[0, 50, 10:13] = prices[0, 51, 10:18] = prices[0, 52, 20:] = np.nan
        prices[0, 53, :2] = prices[0, 54, -6:] = prices[17, :70] = prices[17, 100:170] = np.nan
        prices[0, 55] = 100
    return bars


@pytest.mark.parametrize("method", ["weighted", "paper"])
def test_equals_the_plain_twin(bars, method):
    series = mqdist.prepare(bars, window=20, method=method, seasonality="paper")
    for asset in (0, 17):
        prices = bars[FIELDS].to_dataarray().values[:, asset]
        r, variance = twins.prepare(prices, 20, include_today=method == "paper")
        np.testing.assert_allclose(series["r"][asset], r, atol=1e-3)
        np.testing.assert_allclose(series["variance"][asset], variance, rtol=1e-5)


def test_gap_and_coverage_rules(bars):
    variance = mqdist.prepare(bars, window=20)["variance"].values[0]
    assert np.isnan(variance[:20]).all() and np.isfinite(variance[20:50]).all()
    assert not variance[50, 10:13].any()
    assert np.isnan(variance[51]).nonzero()[0].tolist() == list(range(10, 18))
    assert np.isnan(variance[[52, 55]]).all()


def test_dask_is_lazy_and_equals_memory(bars):
    def refuse(*_, **__):
        raise AssertionError("prepare computed something")

    with dask.config.set(scheduler=refuse):
        lazy = mqdist.prepare(bars.chunk(asset=5, day=30), window=20)
    assert lazy["r"].chunks
    assert lazy.compute().identical(mqdist.prepare(bars, window=20))


def test_a_selection_of_stored_bars_can_be_prepared_and_fitted_lazily(bars, tmp_path):
    mqdist.write_bars(bars, tmp_path / "store", session=SESSION)
    chosen = mqdist.open_bars(tmp_path / "store").isel(asset=[17, 0, 3], day=slice(5, None))
    lazy, loaded = (
        mqdist.fit(mqdist.prepare(b, window=20), lags=5) for b in (chosen, chosen.compute())
    )
    assert lazy.identical(loaded)


def test_removes_the_profile_the_trend_in_volatility_and_autocorrelation(bars):
    rng = np.random.default_rng(0)
    shocks = simulated_bars(1, days=600)["close"].copy(data=rng.standard_normal((1, 600, 60)))
    bounce = shocks - 0.3 * shocks.shift(minute=1, fill_value=0)
    level = np.outer(np.linspace(1, 3, 600), 1 + np.linspace(-2, 2, 60) ** 2)
    r = mqdist.prepare(bars_with(1e-4 * bounce * level))["r"].values[0, 100:]
    assert r.std() == pytest.approx(1, abs=1e-3)
    assert abs(np.mean(r[:, 1:] * r[:, :-1])) < 0.03
    np.testing.assert_allclose(
        [r[:, :10].std(), r[:, 25:35].std(), r[:100].std(), r[-100:].std()], 1, atol=0.06
    )


def test_close_only_bars_use_squared_returns(bars):
    series = mqdist.prepare(
        bars.assign(high=np.nan * bars["high"], low=np.nan * bars["low"]), window=20
    )
    np.testing.assert_array_equal(series["variance"], series["r"] ** 2)


def test_a_break_is_missing_however_short(bars):
    trading = np.ones((200, 60), bool)
    trading[:, 30:32] = False
    r = mqdist.prepare(bars.assign_coords(trading=(("day", "minute"), trading)), window=20)["r"]
    np.testing.assert_array_equal(r[1, 20:].notnull(), trading[20:])


def test_a_short_history_is_refused(bars):
    with pytest.raises(InputError, match="lower window"):
        mqdist.prepare(bars.isel(day=slice(100)))
