import numpy as np
import pytest
import xarray as xr

import mqdist
from mqdist import InputError
from tests.stores import bars_with, catalog, simulated_bars
from tests.support import assert_same

MARKET = "(market)"
MODEL = {"layout": "factor", "factors": [MARKET]}


@pytest.fixture(scope="module")
def returns():
    """18 stocks on a common factor, so two tiles. One lists late, and one has gaps."""
    bars = simulated_bars(assets=19, days=90)
    r = np.log(bars["close"] / bars["open"])
    r = r[1:] + np.linspace(0.5, 1.5, 18)[:, None, None] * r.values[0]
    r[17, :30] = r[2, :, 7::9] = np.nan
    return r


def with_index(r):
    """The same stocks, and their mean as an ordinary asset."""
    return xr.concat([r, r.mean("asset").expand_dims(asset=["INDEX"])], "asset")


def same_numbers(first, second, names):
    for name in names:
        np.testing.assert_allclose(first[name], second[name], rtol=2e-3, atol=2e-4, err_msg=name)


@pytest.fixture(scope="module")
def runs(returns, tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("market")
    own = catalog(folder / "own", bars_with(returns), model=MODEL)
    stored = catalog(
        folder / "index", bars_with(with_index(returns)), model=MODEL | {"factors": ["INDEX"]}
    )
    indexed = mqdist.calibrate(stored, client=client).load()
    order = [*returns["asset"].values, "INDEX"]
    return mqdist.calibrate(own, client=client).load(), indexed.sel(target=order)


def test_a_run_equals_one_on_a_stored_index(runs):
    assert runs[0]["target"].values[-1] == MARKET and (runs[0]["status"] == "ok").all()
    same_numbers(*runs, ["beta", "phi", "phi_self", "leverage", "pool_phi"])


@pytest.mark.parametrize("chunks", [None, {"asset": 5, "day": 20}])
def test_prepare_and_fit_equal_the_run(returns, runs, chunks):
    bars = bars_with(returns)
    series = mqdist.prepare(bars.chunk(chunks) if chunks else bars, factors=MARKET, window=20)
    same_numbers(mqdist.fit(series, lags=5, **MODEL), runs[0], ["phi_self"])


@pytest.mark.parametrize("chunks", [None, {"asset": 5, "day": 20}])
def test_fit_takes_the_market_out_of_whole_returns(returns, chunks):
    market = returns.mean("asset")
    beta = (returns * market).sum(["day", "minute"]) / (market**2 + 0 * returns).sum(
        ["day", "minute"]
    )
    by_hand = xr.concat([returns - beta * market, market.expand_dims(asset=[MARKET])], "asset")
    given = returns.chunk(chunks) if chunks else returns
    found = mqdist.fit(given.to_dataset(name="r"), lags=5, **MODEL)
    np.testing.assert_allclose(found["beta"][:-1, 0], beta)
    same_numbers(found, mqdist.fit(by_hand.to_dataset(name="r"), lags=5, **MODEL), ["phi"])


@pytest.mark.slow
def test_a_night_equals_a_fresh_run_after_one_member_is_corrected(returns, tmp_path, client):
    bars = bars_with(returns[[0, 1, 17]])
    path = catalog(tmp_path, bars.isel(day=slice(80)), model=MODEL, run={"drift": 0})
    mqdist.calibrate(path, client=client)
    mqdist.write_bars(bars.isel(day=slice(80, None)), tmp_path / "store")
    mqdist.write_bars(bars.isel(asset=[1], day=[25]).roll(minute=9), tmp_path / "store")
    nightly = mqdist.calibrate(path, client=client).load()
    assert_same(nightly, mqdist.calibrate(path, client=client, full=True))


def test_one_asset_is_no_market(returns):
    with pytest.raises(InputError, match="Add assets"):
        mqdist.prepare(bars_with(returns[:1]), factors=MARKET, window=20)


def test_forecasts_equal_those_on_a_stored_index(returns, runs):
    found = runs[0].mq.forecast(bars_with(returns))
    indexed = runs[1].mq.forecast(bars_with(with_index(returns)))
    assert found["variance"][:, -1].notnull().all()
    for part in ("variance", "factors"):
        np.testing.assert_allclose(found[part], indexed[part], rtol=2e-3)


def test_live_equals_forecast_though_a_member_comes_late(returns, runs):
    bars, (asset, *_, late) = bars_with(returns), returns["asset"].values
    wanted = runs[0].mq.forecast(bars, assets=[asset])["variance"][0, -1]
    live = runs[0].mq.live(bars.isel(day=slice(-1)), assets=[asset])
    assert set(live.series) == set(returns["asset"].values)
    for minute in range(9):
        bar = bars.isel(day=-1, minute=minute)
        live.update(bar.drop_sel(asset=late))
        found = live.update(bar.sel(asset=[late]))["variance"].item()
        assert found == pytest.approx(wanted[minute + 1].item(), rel=1e-4)


def test_a_fit_of_whole_returns_forecasts_whole_returns(returns):
    series = returns.to_dataset(name="r")
    found = mqdist.fit(series, lags=5, **MODEL).mq.forecast(series)
    np.testing.assert_allclose(
        (returns**2 / found["variance"]).mean(["day", "minute"]), 1, atol=0.1
    )


def test_a_market_without_its_members_is_not_forecast_in_silence(returns, runs):
    with pytest.warns(UserWarning, match="the data lack 1"):
        runs[0].mq.forecast(bars_with(returns[1:]), assets=[MARKET])
    with pytest.raises(InputError, match="the data lack 16"):
        runs[0].mq.forecast(bars_with(returns[:2]))


def test_the_market_is_evaluated_like_any_asset(returns, tmp_path, client):
    bars = bars_with(returns[:3])
    path = catalog(tmp_path, bars.isel(day=slice(70)), model=MODEL)
    scores = mqdist.evaluate(mqdist.calibrate(path, client=client), bars)
    assert scores["asset"].nunique() == 4 and scores["qlike"].notnull().all()
