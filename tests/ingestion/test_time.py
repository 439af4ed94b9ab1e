"""Zones, windows, breaks, calendars, and bars made from finer data."""

import numpy as np
import pandas as pd
import pytest

from mqdist.ingestion.parse.zones import to_utc, to_wall
from mqdist.schema.errors import InputError
from mqdist.schema.session import Session
from tests.ingestion.support import (
    HOUR,
    NY,
    PRICES,
    assert_bars,
    assert_reads,
    make_bars,
    read,
    save,
)

OHLC = dict(zip(PRICES, ["first", "max", "min", "last"], strict=True))


@pytest.mark.parametrize("zone", [NY, "Europe/Dublin", "Australia/Lord_Howe", "Asia/Kolkata"])
def test_offsets_agree_with_pandas(zone):
    utc = pd.date_range("2005-12-30", "2008-01-02", freq="17min", tz="UTC", unit="ns")
    wall = utc.tz_convert(zone).tz_localize(None).asi8
    offset, repeated = to_wall(utc.asi8, zone)
    np.testing.assert_array_equal(utc.asi8 + offset, wall)
    offset, again = to_utc(wall, zone)
    np.testing.assert_array_equal(wall - offset + again * repeated, utc.asi8)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("day", ["2024-03-10", "2024-11-03"])
def test_naive_stamps_through_a_clock_change(day, step):
    bars = make_bars([day], "04:00", 240)
    naive = bars["timestamp"].dt.tz_localize("UTC").dt.tz_convert(NY).dt.tz_localize(None)
    session = {"timezone": "UTC", "start": "04:00", "end": "08:00"}
    assert_reads(bars.assign(timestamp=naive)[::step], bars, session=session)


def test_no_return_spans_the_repeated_hour():
    bars = make_bars(["2024-11-03"], "05:00", 180)
    found, _ = read(
        bars[["timestamp", "close"]], {"start": "01:00", "end": "03:00"}, timezone="UTC"
    )
    np.testing.assert_array_equal(found["close"][0, 0], bars["close"].drop(range(60, 120)))
    assert np.flatnonzero(found["open"].isnull()).tolist() == [0, 60]


def test_window_across_midnight_belongs_to_the_day_it_ends():
    bars = make_bars(start="23:00", minutes=120)
    found, notes = read(bars, {"start": "23:00", "end": "01:00"})
    assert list(found["day"].dt.strftime("%F")) == ["2024-03-09", "2024-03-14"]
    np.testing.assert_array_equal(found["close"].values.ravel(), bars["close"])
    assert notes == []


def test_whole_day_with_end_labels():
    bars = make_bars(start="00:00", minutes=1440)
    labelled = bars.assign(timestamp=bars["timestamp"] + pd.Timedelta(minutes=1))
    assert_reads(labelled, bars, session={"start": "00:00", "end": "24:00"}, label="end")


def test_no_return_spans_a_break_gap_split_or_roll():
    bars = make_bars(["2024-03-08"])[["timestamp", "close"]].assign(contract="H4")
    bars.loc[40:, "close"] /= 2
    bars.loc[50:, "contract"] = "M4"
    bars = bars.drop([*range(2, 7), *range(10, 16)])
    session = Session.parse(HOUR | {"breaks": [("10:30", "10:32")]}, "")
    found, notes = read(bars, session, asset="ES")
    day = found.isel(asset=0, day=0)
    assert np.flatnonzero(day["open"].isnull() & day["close"].notnull()).tolist() == [
        0,
        16,
        32,
        40,
        50,
    ]
    assert day["open"][7] == bars["close"][1]
    assert day["high"].isnull().all()
    assert np.flatnonzero(~day["trading"]).tolist() == [30, 31]
    assert (session.longest_stretch, notes) == (30, [])


def test_calendar_closes_holidays_and_half_days():
    pytest.importorskip("exchange_calendars")
    bars = make_bars(["2024-07-02", "2024-07-03", "2024-07-04"], minutes=300)
    found, [note] = read(bars, {"calendar": "XNYS"})
    assert "2024-07-04" in note and "calendar XNYS is closed" in note
    padded = bars.copy()
    padded.loc[600:, PRICES] = 5100.0
    assert read(padded, {"calendar": "XNYS"})[1] == []
    assert found["trading"].sum("minute").values.tolist() == [300, 180]
    assert (found["close"].notnull() == found["trading"]).all()
    with pytest.raises(InputError, match="XNYS"):
        read(bars, {"calendar": "XNYSE"})


def test_calendar_gives_the_lunch_break():
    pytest.importorskip("exchange_calendars")
    session = {"timezone": "Asia/Hong_Kong", "calendar": "XHKG"}
    found, _ = read(make_bars(minutes=300), session, timezone="Asia/Hong_Kong")
    assert np.flatnonzero(~found["trading"][0]).tolist() == list(range(120, 180))


def resampled(frame, rule, how):
    return frame.set_index("timestamp").resample(rule).agg(how).dropna().reset_index()


def test_longer_bars_from_finer_ones_or_as_given():
    bars, session = make_bars().drop([0, 9, 31]), HOUR | {"bar_minutes": 5}
    expected = resampled(bars, "5min", OHLC)
    assert_reads(bars, expected, session=session)
    ends = expected.assign(timestamp=expected["timestamp"] + pd.Timedelta(minutes=5))
    assert_reads(ends, expected, session=session, label="end")
    with pytest.raises(InputError, match="straddle"):
        read(expected, {"start": "10:02", "end": "10:32", "bar_minutes": 5})


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("resolution", ["ms", "s", "min"])
def test_trades_become_bars(resolution, step, tmp_path, monkeypatch):
    monkeypatch.setattr("mqdist.ingestion.formats.delimited.CHUNK_BYTES", 20_000)
    rng = np.random.default_rng(0)
    offsets = pd.to_timedelta(np.sort(rng.integers(0, 3_600_000, 2000)), "ms")
    prices = (100 + np.cumsum(rng.normal(0, 0.05, 2000))).round(2)
    stamps = (pd.Timestamp("2024-03-08 10:00") + offsets).floor(resolution)
    trades = pd.DataFrame({"timestamp": stamps, "price": prices, "size": 100})
    expected = trades.set_index("timestamp")["price"].resample("min").ohlc().reset_index()
    assert_reads(save(trades[::step], tmp_path / "a.csv"), expected)


def test_second_bars_with_end_labels():
    fine = make_bars(["2024-03-08"], minutes=720)
    fine["timestamp"] = pd.date_range("2024-03-08 10:00", periods=720, freq="5s")
    ends = fine.assign(timestamp=fine["timestamp"] + pd.Timedelta(seconds=5))
    assert_reads(ends, resampled(fine, "min", OHLC), label="end")


def test_closes_stamped_a_little_late_are_not_trades():
    bars = make_bars(["2024-03-08"])
    late = pd.to_timedelta(60 + np.arange(60) % 4, "s")
    closes = pd.DataFrame({"time": bars["timestamp"] + late, "price": bars["close"]})
    found, _ = read(closes, label="end")
    expected = bars.assign(open=bars["close"].shift(), high=np.nan, low=np.nan)
    assert_bars(found, expected)
