import pickle

import numpy as np
import pandas as pd
import pytest

import mqdist
from mqdist import InputError
from mqdist.results.feed import STAMP_PARTS
from tests.stores import catalog, simulated_bars

XNYS_HOLIDAYS = ["2024-05-27", "2024-06-19", "2024-07-04"]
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


def frames_of(bars, day):
    """A frame for each minute, and its stamp on the session's clock."""
    frames = [
        bars.isel(day=day, minute=m).reset_coords(drop=True).to_dataframe() for m in range(60)
    ]
    start = pd.Timestamp(bars["day"].values[day]) + pd.Timedelta(hours=10)
    return frames, pd.date_range(start, periods=60, freq="min")


def aware(stamp):
    return stamp.tz_localize("America/New_York")


STAMPED = {
    "naive": lambda f, t: f.assign(timestamp=t),
    "UTC": lambda f, t: f.assign(when=aware(t).tz_convert("UTC")),
    "epoch": lambda f, t: f.assign(t=aware(t).value // 10**6),
    "text": lambda f, t: f.assign(Datetime=aware(t).isoformat()),
    "date and time": lambda f, t: f.assign(date=int(f"{t:%Y%m%d}"), time=int(f"{t:%H%M}")),
    "objects": lambda f, t: f.assign(date=t.date(), time=t.time()),
    "time alone": lambda f, t: f.assign(time=f"{t:%H:%M}"),
    "parts": lambda f, t: f.assign(**{part: getattr(t, part) for part in STAMP_PARTS}),
    "grid": lambda f, t: f.assign(day=t.normalize(), minute=t.minute),
    "end": lambda f, t: f.assign(close_time=t + pd.Timedelta("59999ms")),
    "level": lambda f, t: pd.concat({t: f}),
    "index": lambda f, t: f.reset_index(names="symbol").set_axis([t.to_period("min")] * len(f)),
    "dict": lambda f, t: {**f, "timestamp": t.to_pydatetime()},
    "dataset": lambda f, t: f.to_xarray().assign_coords(time=t),
}


@pytest.fixture(scope="module")
def at_the_open(kernels, bars):
    return pickle.dumps(kernels.mq.live(bars.isel(day=slice(56)), horizon=5, quantiles=0.05))


@pytest.fixture(scope="module")
def batch(kernels, bars):
    return kernels.mq.forecast(bars, horizon=5)["variance"]


@pytest.mark.parametrize("form", STAMPED)
def test_the_clock_follows_stamps_through_repeats_gaps_and_late_bars(
    at_the_open, batch, bars, form
):
    live, (frames, stamps) = pickle.loads(at_the_open), frames_of(bars, 56)
    feed = [STAMPED[form](frame, stamp) for frame, stamp in zip(frames[:9], stamps, strict=False)]
    for minute in (0, 1, 2, 6, 7):
        live.update(feed[minute])
    assert live.minute == 8 and not np.allclose(live.forecast["variance"] / batch[:, 56, 8], 1)
    with pytest.raises(InputError, match="Minute 1 cannot come now"):
        live.update(feed[1])
    for minute in (4, 8, 3, 5):
        live.update(feed[minute])
    assert live.minute == 9
    np.testing.assert_allclose(live.forecast["variance"], batch[:, 56, 9], rtol=1e-5)


def test_rows_may_come_in_any_grouping_and_be_corrected(at_the_open, batch, bars):
    live, (frames, stamps) = pickle.loads(at_the_open), frames_of(bars, 56)
    rows = [frame.assign(timestamp=stamp) for frame, stamp in zip(frames, stamps, strict=True)]
    live.update(pd.concat([*rows[:57], rows[57].assign(close=rows[57]["open"])]))
    live.update(rows[57])
    live.update(pd.concat([rows[58][:2], rows[57][2:]]))  # two assets still show their last bar
    live.update(rows[59][:1])
    assert live.minute == 0
    live.update(pd.concat([rows[59][1:], rows[58][2:]]))  # after the close
    np.testing.assert_allclose(live.forecast["variance"], batch[:, 57, 0], rtol=1e-5)
    with pytest.raises(InputError, match="Minute 59 cannot come now"):
        live.update(frames[59], minute=59)
    with pytest.raises(InputError, match="09:59 is outside the session"):
        live.update(frames[0].assign(timestamp=stamps[0] + pd.Timedelta("1439min")))


def test_stamps_may_mark_the_end(kernels, at_the_open, bars):
    frames, stamps = frames_of(bars, 56)
    live = kernels.mq.live(bars.isel(day=slice(56)), label="end")
    live.update(frames[0].assign(timestamp=stamps[1]))
    assert live.minute == 1
    with pytest.warns(UserWarning, match='label="end"'):
        pickle.loads(at_the_open).update(frames[0].assign(timestamp=stamps[1]))


def test_the_calendar_gives_a_half_day(tmp_path, client):
    pytest.importorskip("exchange_calendars")
    days = pd.bdate_range(end="2024-07-05", periods=44, freq="C", holidays=XNYS_HOLIDAYS)
    session = {"start": "12:30", "end": "13:30", "calendar": "XNYS"}
    path = catalog(tmp_path, simulated_bars(2, days=44).assign_coords(day=days), session)
    kernels = mqdist.calibrate(path, client=client).load()
    bars = mqdist.open_bars(tmp_path / "store").load()
    batch = kernels.mq.forecast(bars, horizon="close")["variance"]
    live = kernels.mq.live(bars.isel(day=slice(-2)), horizon="close")
    for minute in range(30):
        np.testing.assert_allclose(live.forecast["variance"], batch[:, -2, minute], rtol=1e-5)
        live.update(bars.isel(day=-2, minute=minute).to_dataframe().drop(columns="trading"))
    np.testing.assert_allclose(live.forecast["variance"], batch[:, -1, 0], rtol=1e-5)


@pytest.mark.parametrize("price", [1e-300, 1e3, 1e30, np.finfo(float).max])
def test_an_absurd_price_is_a_missing_bar(kernels, at_the_open, bars, price):
    spoilt, missing = bars.copy(deep=True), bars.copy(deep=True)
    spoilt["close"][0, 56, 0] = price
    for prices in missing.data_vars.values():
        prices[0, 56, 0] = np.nan
    expected = kernels.mq.forecast(missing, horizon=5)
    assert kernels.mq.forecast(spoilt, horizon=5).equals(expected)
    with pytest.warns(UserWarning, match="'A' counts as missing"):
        found = pickle.loads(at_the_open).update(spoilt.isel(day=56, minute=0))
    np.testing.assert_allclose(found["variance"], expected["variance"][:, 56, 1], rtol=1e-5)
