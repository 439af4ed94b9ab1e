import numpy as np
import pytest

import mqdist
from mqdist import InputError
from mqdist.events import Events, Hawkes, simulate, to_bars, to_series
from tests.model.events.reference import QUADRATIC_2D


def test_bars_match_a_walk_through_the_events():
    events = simulate(QUADRATIC_2D, 130, seed=0)
    bars = to_bars(events, minutes=30, tick=0.01).stack(time=("day", "minute"))
    assert bars.sizes == {"asset": 2, "time": 120}
    for asset, (times, signs) in enumerate(zip(events.times, events.signs, strict=True)):
        price, rows = 100.0, []
        for minute in range(120):
            path = [price]
            for sign in signs[times.astype(int) == minute]:
                path.append(price := price * np.exp(0.01 * sign))
            rows.append([path[0], max(path), min(path), path[-1], len(path) - 1])
        found = bars[["open", "high", "low", "close", "events"]].isel(asset=asset).to_dataarray()
        np.testing.assert_allclose(found.T, rows)


def test_days_are_business_days_and_minutes_start_at_zero():
    bars = to_bars(Events([], 9, []), minutes=3, start="2024-01-05")
    assert bars["close"].dims == ("asset", "day", "minute")
    assert bars.day.dt.day.values.tolist() == [5, 8, 9]
    assert bars.minute.values.tolist() == [0, 1, 2]
    assert (bars["close"] == 100).all()


@pytest.mark.parametrize(
    ("variance", "expected"),
    [("squared", [1, 0, 1]), ("range", [1, 0, (2 / 3 + 2 / 3) ** 2]), ("count", [1, 0, 3])],
)
def test_series_are_in_ticks(variance, expected):
    events = Events([0.5, 2.0, 2.1, 2.9], 3, [-1, 1, 1, -1])
    series = to_series(events, variance=variance, minutes=3).squeeze()
    np.testing.assert_array_equal(series.r, [-1, 0, 1])
    np.testing.assert_allclose(series.variance, expected)


@pytest.mark.parametrize(
    ("convert", "options", "message"),
    [
        (to_bars, {"minutes": 301}, "no whole day"),
        (to_bars, {"tick": 0}, "no usable prices"),
        (to_bars, {"tick": 1e4}, "no usable prices"),
        (to_series, {"variance": "parkinson"}, "Choose from squared, range, count"),
    ],
)
def test_bad_options_are_refused(convert, options, message):
    with pytest.raises(InputError, match=message):
        convert(Events([1.0], 300, [1]), **options)


def test_bars_go_through_preparation_and_fitting():
    model = Hawkes(0.05, 0.5, 0.5)
    bars = to_bars(simulate(model, 300 * 300, seed=0))
    kernels = mqdist.fit(mqdist.prepare(bars, window=100), lags=10, terms=["hawkes"]).squeeze()
    assert kernels["status"] == "ok"
    assert kernels["phi_sum"] > 10 * kernels["phi_sum_se"]
