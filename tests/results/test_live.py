import numpy as np
import pytest

import mqdist
from mqdist import InputError
from tests.stores import catalog, simulated_bars

FACTOR = {"layout": "factor", "factors": ["A"], "sectors": {"B": ["C"]}}
MODELS = {
    "pairs": ({}, {}),
    "factor with memory": (FACTOR | {"memory": True}, {}),
    "joint with memory, ahead": ({"layout": "joint", "memory": True}, {"horizon": 10}),
    "factor to the close": (FACTOR, {"horizon": "close"}),
}


@pytest.fixture(scope="module")
def bars():
    """The last days have gaps, a flat stretch, a break, and an early close."""
    bars = simulated_bars(4, days=60, correlation=0.4)
    for prices in bars.data_vars.values():
        prices[1, 57, 20:23] = prices[0, 57, 40:50] = prices[2, 58] = np.nan
        prices[:, 58, 5:7] = prices[:, 58, 50:] = prices[:, :, 30:32] = np.nan
        prices[3, 59, 35:55] = 100
    trading = np.ones((60, 60), bool)
    trading[:, 30:32] = False
    return bars.assign_coords(trading=(("day", "minute"), trading))


def run_of(folder, client, bars, model):
    path = catalog(folder, bars.drop_vars("trading").isel(day=slice(56)), model=model)
    return mqdist.calibrate(path, client=client).load()


@pytest.fixture(scope="module")
def kernels(tmp_path_factory, client, bars):
    return run_of(tmp_path_factory.mktemp("live"), client, bars, {"memory": True})


def so_far(bars, day, minute):
    history = bars.isel(day=slice(day + 1)).copy(deep=True)
    for prices in history.data_vars.values():
        prices[:, day, minute:] = np.nan
    return history


@pytest.mark.parametrize("name", MODELS)
def test_live_equals_the_batch(tmp_path, client, bars, name):
    model, options = MODELS[name]
    kernels = run_of(tmp_path, client, bars, model)
    batch = kernels.mq.forecast(bars, quantiles=0.05, **options)
    batch = batch.assign({"q0.05": batch["return_quantile"][0]}).drop_dims("probability")
    expected = batch.to_dataarray().transpose("day", "minute", "asset", ...).values
    live = kernels.mq.live(so_far(bars, 56, 45), quantiles=0.05, **options)
    assert list(live.forecast) == list(batch)
    checked = 0
    for day, minute in np.argwhere(bars["trading"].values)[56 * 58 + 43 :]:
        if live.minute == minute:
            size = expected[day, minute, :, :1]
            np.testing.assert_allclose(
                live.forecast / size, expected[day, minute] / size, 1e-5, 1e-5
            )
            checked += 1
        bar = bars.isel(day=day, minute=minute)
        if bar["close"].notnull().any():  # otherwise the feed is silent
            live.update(bar)
    assert checked > 170 and live.minute == 0


def test_a_bar_may_be_a_frame_or_arrays(kernels, bars):
    first, second, third = (kernels.mq.live(so_far(bars, 58, 0)) for _ in range(3))
    for minute in range(3):
        bar = bars.isel(day=58, minute=minute)
        expected = first.update(bar)
        frame = bar.reset_coords(drop=True).to_dataframe().dropna()[::-1]
        assert second.update(frame).equals(expected)
        arrays = {name: prices.sel(asset=third.series).values for name, prices in bar.items()}
        assert third.update(arrays).equals(expected)


def test_an_early_close_is_not_a_gap(kernels, bars):
    half = bars.copy(deep=True)
    half["trading"][57, 20:] = False
    expected = kernels.mq.forecast(half)["variance"][:, 58, 0]
    live = kernels.mq.live(so_far(bars, 57, 20))
    np.testing.assert_allclose(live.close_day(early=True)["variance"], expected, rtol=1e-5)


def test_a_wrong_bar_is_refused_and_changes_nothing(kernels, bars):
    live, clean = (kernels.mq.live(so_far(bars, 57, 10)) for _ in range(2))
    bar = bars.isel(day=57, minute=10)
    for wrong, message in [
        (bars.isel(day=57, minute=9), "Minute 9 cannot come now"),
        (bars.isel(day=56, minute=30), "is over"),
        (bar.drop_vars("high"), "has no high"),
        (bar.assign(low=0 * bar["low"]), "The low of 'A' is 0"),
        (bar.assign_coords(asset=list("wxyz")), "none of the assets"),
        (bars.isel(day=57, minute=[10, 11]), "one price of each kind"),
    ]:
        with pytest.raises(InputError, match=message):
            live.update(wrong)
    assert live.update(bar).equals(clean.update(bar))
    with pytest.raises(InputError, match="has no forecast"):
        kernels.mq.live(bars.isel(day=slice(10)))
