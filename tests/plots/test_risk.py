import numpy as np
import pytest

import mqdist
from mqdist.plots import forecast_band


@pytest.fixture(scope="module")
def forecast(series, pairs):
    return pairs.mq.forecast(series, assets=["A", "B"], quantiles=[0.95, 0.05])


def test_returns_beyond_the_band_are_marked_and_counted(series, forecast):
    # The returns have more days, and their assets in another order.
    figure = forecast_band(forecast.isel(day=[-2, -1]), series["r"].isel(asset=[2, 1, 0]))
    r = series["r"].sel(asset="B").values[-2:].ravel()
    band = forecast["return_quantile"].sel(asset="B", probability=[0.05, 0.95])
    low, high = band.values[:, -2:].reshape(2, -1)
    drawn = [line.get_ydata() for line in figure.axes[1].lines]
    np.testing.assert_array_equal(drawn[:2], [low, high])
    np.testing.assert_array_equal(drawn[3], outside := r[(r < low) | (r > high)])
    assert figure.axes[1].texts[0].get_text() == f"{len(outside)} of 400 returns are outside"


def test_a_book_has_one_panel(series, pairs):
    book = pairs.mq.portfolio(series, {"A": 1, "B": -1}, quantiles=[0.01, 0.99]).isel(day=-1)
    (ax,) = forecast_band(book, series["r"][0] - series["r"][1].drop_vars("asset")).axes
    assert ax.texts[0].get_text().endswith("of 200 returns are outside")
    with pytest.raises(mqdist.InputError, match="weighted sum"):
        forecast_band(book, series["r"])


def test_what_cannot_be_drawn_is_refused_with_a_remedy(forecast):
    with pytest.raises(mqdist.InputError, match=r"\.sel\(asset="):
        forecast_band(forecast)
    with pytest.raises(mqdist.InputError, match="Pass quantiles="):
        forecast_band(forecast.isel(probability=0))


def test_one_selected_asset_finds_its_own_returns(series, forecast):
    day = forecast.isel(day=-1)
    (alone,) = forecast_band(day.sel(asset="B"), series["r"]).axes
    both = forecast_band(day, series["r"]).axes
    assert alone.get_title() == "B"
    np.testing.assert_array_equal(alone.lines[3].get_ydata(), both[1].lines[3].get_ydata())
