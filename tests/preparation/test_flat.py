import numpy as np
import pytest
import xarray as xr

import mqdist
from mqdist.preparation.steps.returns import raw_series
from mqdist.results.failures import left_out
from mqdist.schema.settings import Preparation
from mqdist.schema.variables import DIMS
from tests.stores import bars_with, catalog


def noise(days=40, minutes=300):
    return 1e-3 * np.random.default_rng(0).standard_normal((1, days, minutes))


def raw(r, live=False):
    prices = {"open": np.ones(r.shape), "close": np.exp(r)}
    settings = Preparation(variance="squared", min_coverage=0.01)
    return raw_series(prices, np.ones(r.shape[1:], bool), settings, live=live)


def test_long_flat_runs_are_missing_wherever_they_lie_and_short_ones_are_zeros():
    r = noise(5)
    r[0, 0, :40] = r[0, 1, 180:] = r[0, 2, 20:80] = r[0, 2, 81:200] = r[0, 3, 100:108] = 0
    r[0, 4, 100:160] = 0
    r[0, 4, 101:160:3] = np.nan  # a limit lock, with a trade now and then
    found = raw(r)
    assert found.flat.tolist() == [[40, 120, 179, 0, 40]]
    assert np.isnan(found.r[0]).sum(1).tolist() == [40, 120, 179, 0, 60]


@pytest.mark.parametrize("ticks_a_minute", [0.03, 0.1, 0.3, 1])
def test_a_stock_that_trades_on_a_few_ticks_keeps_its_zeros(ticks_a_minute):
    price = np.round(500 + np.cumsum(ticks_a_minute * 1e3 * noise(200, 301), -1))
    r = np.diff(np.log(price))
    assert raw(r).flat.sum() < 0.002 * (r == 0).sum()
    if ticks_a_minute >= 0.3:
        r[0, 5, 180:] = 0
        assert raw(r).flat[0, 5] >= 120


def test_quiet_night_hours_keep_their_zeros():
    r = noise(50, 1380)
    r[:, :, :700] *= np.random.default_rng(1).random((50, 700)) < 0.15
    assert raw(r).flat.sum() < 0.005 * (r == 0).sum()


def test_live_judges_a_run_by_its_past_alone():
    r = noise(1)
    r[0, 0, 100:200] = 0
    whole = raw(r, live=True).r
    assert np.isnan(whole[0, 0]).nonzero()[0].tolist() == list(range(109, 200))
    for now in (105, 110, 150):
        so_far = np.where(np.arange(300) < now, r, np.nan)
        np.testing.assert_array_equal(raw(so_far, live=True).r[..., :now], whole[..., :now])


def test_padded_hours_fake_no_feedback_and_are_reported(tmp_path, client):
    r = noise()
    r[0, 30, 180:] = 0
    days = np.busday_offset("2024-01-02", np.arange(40))
    bars = bars_with(xr.DataArray(r, {"asset": ["A"], "day": days, "minute": np.arange(300)}, DIMS))
    with pytest.warns(UserWarning, match="120 of A"):
        series = mqdist.prepare(bars, window=10)
    kept = mqdist.prepare(bars, window=10, flat="keep")
    fixed, faked = (float(mqdist.fit(s, lags=20)["phi_sum"].squeeze()) for s in (series, kept))
    assert abs(fixed) < 0.15 and faked > 0.5
    kernels = mqdist.calibrate(catalog(tmp_path, bars, session={"end": "15:00"}), client=client)
    assert left_out(kernels) == {"A": {"flat_minutes": 120}}


def test_an_unnamed_break_is_named_as_the_cause():
    r = noise()
    bars = bars_with(xr.DataArray(r, dims=DIMS)).where(
        abs(xr.DataArray(range(300), dims="minute") - 150) > 45
    )
    with pytest.warns(UserWarning, match="Name any break"):
        series = mqdist.prepare(bars, window=10)
    assert "coverage" in mqdist.fit(series, lags=5)["status"].item()
