import numpy as np
import pytest
import xarray as xr

import mqdist
from mqdist import InputError
from mqdist.preparation.pipeline import Pipeline
from mqdist.schema.settings import Model, Preparation
from mqdist.schema.variables import DIMS
from tests.stores import bars_with, catalog, simulated_bars
from tests.support import assert_same


def expected(squares, bar_minutes=1, **settings):
    """What the seasonality expects of each minute of one asset's (day, minute) squares."""
    settings = Preparation(variance="squared", **settings).for_model(Model())
    state = Pipeline(settings, np.empty((1, 0), int), squares.shape[1], bar_minutes).start()
    return state.expected(squares[None].astype(np.float32), None)[0][0]


def market_shape(minutes, bar_minutes=1):
    """A steep open, a busy close, half hours, and one release."""
    t = np.arange(minutes) * bar_minutes
    shape = (1 + 8 * np.exp(-t / 10) + np.exp((t - t[-1]) / 30)) * np.where(t % 30, 1, 1.5)
    shape[minutes // 2 + 1] *= 8
    return shape


@pytest.mark.parametrize(("minutes", "bar_minutes"), [(390, 1), (1440, 1), (78, 5)])
def test_the_shape_is_recovered_with_its_spikes_and_a_break(minutes, bar_minutes):
    shape = market_shape(minutes, bar_minutes)
    squares = shape * np.random.default_rng(0).standard_normal((301, minutes)) ** 2
    squares[:, minutes // 4 : minutes // 3] = np.nan
    open_ = np.isfinite(squares[0])
    smooth, paper = (
        np.log(expected(squares, bar_minutes, seasonality=s)[-1] / shape)
        for s in ("smooth", "paper")
    )
    assert smooth[open_].std() < 0.6 * paper[open_].std()
    assert abs(smooth[open_].mean()) < 0.05 and np.abs(smooth[[0, minutes // 2 + 1]]).max() < 0.3


def test_a_bump_every_half_hour_is_kept_though_no_single_one_stands_out():
    bumps = np.arange(600) % 30 == 0
    squares = np.where(bumps, 1.25, 1) * np.random.default_rng(0).standard_normal((101, 600)) ** 2
    found = expected(squares)[-1]
    assert found[bumps].mean() / found[~bumps].mean() == pytest.approx(1.25, abs=0.08)


def test_the_level_is_the_mean_of_the_window_and_no_later_day_matters():
    squares = np.repeat(np.arange(1.0, 31)[:, None], 60, 1)
    squares[20] = np.nan
    found = expected(squares, window=10)
    assert np.isnan(found[:10]).all()
    np.testing.assert_allclose(found[[10, 20, 21, 22]].T, [[5.5, 15.5, 15.5, 16.6]] * 60, rtol=1e-5)
    squares[25:] *= np.arange(60)
    np.testing.assert_array_equal(expected(squares, window=10)[:26], found[:26])


@pytest.mark.parametrize("seasonality", ["smooth", "paper"])
def test_a_minute_that_never_trades_is_held_at_the_floor(seasonality):
    squares = np.ones((40, 100))
    squares[:, 50] = 0
    found = expected(squares, window=10, seasonality=seasonality)[-1]
    assert found[50] == pytest.approx(0.02, rel=0.1)


def test_one_jump_dents_neither_its_minute_nor_the_level():
    r = xr.DataArray(1e-4 * np.random.default_rng(0).standard_normal((1, 400, 300)), dims=DIMS)
    clean = {
        s: mqdist.prepare(bars_with(r), seasonality=s)["variance"] for s in ("smooth", "paper")
    }
    r[0, 200, 150] = 300e-4
    moved = {
        s: np.abs(np.log(mqdist.prepare(bars_with(r), seasonality=s)["variance"] / before))
        .drop_isel(day=200)
        .max()
        for s, before in clean.items()
    }
    assert moved["smooth"] < 0.06 and moved["paper"] > 1


def test_the_default_follows_the_method_and_include_today():
    bars = simulated_bars(1, days=30)
    for implied in ({"method": "paper"}, {"include_today": True}):
        series = mqdist.prepare(bars, window=10, **implied)
        assert series.identical(
            mqdist.prepare(bars, window=10, seasonality="paper", include_today=True)
        )
    with pytest.raises(InputError, match="earlier days only"):
        mqdist.prepare(bars, window=10, seasonality="smooth", include_today=True)


def test_a_correction_reaches_as_far_as_the_shape_remembers(tmp_path, client):
    bars = simulated_bars(1, days=420)
    path = catalog(tmp_path, bars, run={"drift": 0})
    mqdist.calibrate(path, client=client)
    mqdist.write_bars(bars.isel(day=[100]).roll(minute=9), tmp_path / "store")
    assert_same(
        mqdist.calibrate(path, client=client), mqdist.calibrate(path, client=client, full=True)
    )


@pytest.mark.parametrize(("minutes", "bar_minutes"), [(390, 1), (78, 5)])
def test_the_ends_of_the_day_and_of_a_break_are_not_smoothed_away(minutes, bar_minutes):
    shape, lunch = np.ones(minutes), slice(minutes // 2 - 6, minutes // 2)
    ends = [0, 1, lunch.start - 1, lunch.stop, minutes - 2, minutes - 1]
    shape[ends], shape[lunch] = [30 / bar_minutes, 3, 1.6, 5, 1, 2], np.nan
    squares = shape * np.random.default_rng(0).standard_t(6, (40, 150, minutes)) ** 2 / 1.5

    def ratio(kind):
        settings = Preparation(variance="squared", window=30, shape=kind).for_model(Model())
        state = Pipeline(settings, np.empty((40, 0), int), minutes, bar_minutes).start()
        found = shape / state.expected(squares.astype(np.float32), None)[0][:, -1]
        return found.mean(0)[ends] / np.nanmean(found)

    np.testing.assert_allclose(ratio("sharp"), 1, atol=0.15)
    assert ratio("blurred").max() > 1.25


def test_a_detail_too_faint_for_one_stock_is_pooled_in_the_factor_layout_alone():
    r = 1e-4 * np.random.default_rng(0).standard_normal((40, 130, 60))
    r[..., 37] *= np.sqrt(1.35)
    bars = bars_with(xr.DataArray(r, {"asset": [f"S{n}" for n in range(40)]}, DIMS))
    pooled, alone = (mqdist.prepare(bars, window=30, factors=f)["r"] for f in ("S0", None))
    assert (pooled[1:, :, 37] ** 2).mean() == pytest.approx(1, abs=0.07)
    assert (alone[1:, :, 37] ** 2).mean() > 1.2
    assert alone[:2].identical(mqdist.prepare(bars.isel(asset=[0, 1]), window=30)["r"])


def test_returns_keep_their_own_shape_where_ranges_are_wider():
    bars = simulated_bars(1, days=400)
    bars["high"][..., -1] *= 1.0005
    r = mqdist.prepare(bars, window=30)["r"]
    blurred = mqdist.prepare(bars, window=30, shape="blurred")["r"]
    assert (r[..., -1] ** 2).mean() == pytest.approx(1, abs=0.15)
    assert (blurred[..., -1] ** 2).mean() < 0.8


def test_a_listing_can_start_before_its_window_is_full():
    squares = np.repeat(np.arange(1.0, 16, dtype=np.float32)[None, :, None], 60, 2)
    settings = Preparation(variance="squared", window=10).for_model(Model())
    state = Pipeline(settings, np.empty((1, 0), int), 60, least_days=3).start()
    found = state.expected(squares, None)[0][0, :, 0]
    np.testing.assert_allclose(found[[2, 3, 9, 11]], [np.nan, 2, 5, 6.5], rtol=1e-5)
