"""Stamps that are a little off, on a broker's clock, dated by trading day or counted."""

import numpy as np
import pandas as pd
import pytest

from mqdist.schema.errors import InputError
from tests.ingestion.support import (
    HOUR,
    NY,
    PRICES,
    as_ticks,
    assert_bars,
    assert_reads,
    make_bars,
    read,
    save,
)

BARS = make_bars()
STAMPS = BARS["timestamp"].astype("datetime64[ns]")


def moved(offsets, unit, bars=BARS):
    return bars.assign(timestamp=bars["timestamp"] + pd.to_timedelta(offsets, unit))


@pytest.mark.parametrize("label", ["start", "end"])
@pytest.mark.parametrize("reach", [300, 10**5, 4 * 10**7, 10**9])
def test_stamps_scattered_about_their_minute(reach, label):
    noise = np.random.default_rng(0).integers(-reach, reach, len(BARS))
    assert_reads(moved(noise + 60 * 10**9 * (label == "end"), "ns"), BARS, label=label)


def test_stamps_cut_to_the_second_before():
    assert_reads(moved(-(np.arange(120) % 3 == 0).astype(int), "s"), BARS)


def test_second_bars_a_hair_early():
    ticks = as_ticks(BARS).assign(timestamp=lambda t: t["timestamp"] - pd.Timedelta(seconds=1))
    assert_reads(moved(-np.arange(480) % 200 - 200, "ns", ticks), BARS)


@pytest.mark.parametrize(
    ("micros", "label"),
    [(-1, "start"), (-1000 - np.arange(120) * 50, "start"), (59_999_000, "end")],
)
def test_stamps_that_all_fall_short_draw_a_warning(micros, label):
    bars, [note] = read(moved(micros, "us"))
    assert_bars(bars, BARS)
    assert f'If that is right, add label = "{label}"' in note
    assert_reads(moved(micros, "us"), BARS, label=label)


def test_stamps_at_the_last_second_of_their_bar():
    assert_reads(moved(59, "s"), BARS)


@pytest.mark.parametrize("seconds", [3, 45, 58.5])
def test_a_live_quote_does_not_overrule_a_bar(seconds, tmp_path):
    quote = moved(seconds, "s", BARS[30:31]).assign(**dict.fromkeys(PRICES, BARS["close"][30]))
    assert_reads(pd.concat([BARS[:31], quote, BARS[31:]]), BARS)
    save(BARS, tmp_path / "a.csv"), save(quote, tmp_path / "b.csv")
    assert_reads(tmp_path, BARS, asset="ES")


ATHENS = STAMPS.dt.tz_localize(NY).dt.tz_convert("Europe/Athens").dt.tz_localize(None)


@pytest.mark.parametrize(
    ("stamps", "word"),
    [
        (ATHENS.astype("int64") // 10**9, "epochs"),
        (ATHENS.astype("int64") // 10**6, "epochs"),
        (ATHENS.dt.tz_localize("UTC"), "zone of their own"),
        (ATHENS.dt.tz_localize("Asia/Tokyo"), "zone of their own"),
        (ATHENS.dt.strftime("%F %T US/Eastern"), "zone of their own"),
    ],
)
def test_a_stated_zone_is_used_or_reported(stamps, word, tmp_path):
    table, day = BARS.assign(timestamp=stamps), {"start": "00:00", "end": "24:00"}
    for data in (table, save(table, tmp_path / "a.csv")):
        note = read(data, day, timezone="Europe/Athens")[1][0]
        assert word in note and "force_timezone = true" in note
        assert_reads(data, BARS, timezone="Europe/Athens", force_timezone=True)


def test_stamps_that_agree_with_the_stated_zone():
    assert_reads(BARS.assign(timestamp=STAMPS.dt.tz_localize(NY)), BARS)
    epochs = STAMPS.dt.tz_localize(NY).astype("int64")
    assert_reads(BARS.assign(timestamp=epochs), BARS, timezone="UTC")


def test_a_broker_seven_hours_ahead_of_new_york():
    epochs = (STAMPS + pd.Timedelta(hours=7)).astype("int64") // 10**9
    assert_reads(BARS.assign(timestamp=epochs), BARS, force_timezone=True, hours_ahead=7)


NIGHTS = {"start": "23:00", "end": "01:00"}
# The last evening is a Sunday's, which belongs to Monday.
NIGHT = make_bars(["2024-05-15", "2024-05-16", "2024-05-19"], "23:00", 120)
BY_TRADING_DAY = NIGHT[PRICES].assign(
    date=(NIGHT["timestamp"] + pd.Timedelta(hours=1)).dt.strftime("%Y%m%d"),
    time=NIGHT["timestamp"].dt.strftime("%T"),
)


@pytest.mark.parametrize("step", [1, -1])
def test_nights_dated_by_trading_day(step):
    bars, [note] = read(BY_TRADING_DAY[::step], NIGHTS)
    assert bars.equals(read(NIGHT, NIGHTS)[0])
    assert 'day_starts = "23:00"' in note


def test_nights_with_end_labels_are_told_a_start_that_works():
    ends = NIGHT["timestamp"] + pd.Timedelta(minutes=1)
    dates = (ends + pd.Timedelta(hours=1)).dt.strftime("%F")
    table = NIGHT[PRICES].assign(date=dates, time=ends.dt.strftime("%T"))
    assert 'day_starts = "23:00"' in read(table, NIGHTS, label="end")[1][0]
    for keys in ({}, {"day_starts": "23:00"}):
        assert read(table, NIGHTS, label="end", **keys)[0].equals(read(NIGHT, NIGHTS)[0])


def test_trading_days_that_were_sorted_must_be_stated():
    table = BY_TRADING_DAY.sort_values(["date", "time"]).rename(columns={"date": "TradingDay"})
    assert "day_starts" in read(table, NIGHTS)[1][0]
    bars, notes = read(table, NIGHTS, day_starts="23:00")
    assert bars.equals(read(NIGHT, NIGHTS)[0]) and notes == []


def test_downloads_out_of_order_are_not_taken_for_nights():
    days = make_bars(start="09:00", minutes=600)
    assert_reads(
        pd.concat([days[400:600], days[:400], days[600:]]), days[days["timestamp"].dt.hour == 10]
    )


@pytest.mark.parametrize("per_second", [1, 1.0, 10**3, 10**6, 10**9])
@pytest.mark.parametrize("form", ["unnamed", "named", "stated", "dated", "dated first"])
def test_times_counted_from_midnight(per_second, form, tmp_path):
    bars = BARS[:60]
    ticks = as_ticks(bars)
    seconds = (ticks["timestamp"] - pd.Timestamp("2024-03-08")).dt.seconds.astype("int64")
    counts = seconds * per_second + (0.27 if isinstance(per_second, float) else per_second // 4)
    table, keys = pd.DataFrame({"timestamp": counts, "price": ticks["price"], "size": 100}), {}
    name = "ES.csv" if "dated" in form else "20240308_ES.csv"
    if form == "stated":
        table, keys = table.rename(columns={"timestamp": "x"}), {"columns": {"timestamp": 1}}
    elif form == "dated":
        table["date"] = "2024-03-08"
    elif form == "dated first":
        table.insert(0, "date", 20240308)
    header = form not in ("unnamed", "dated first")
    assert_reads(save(table, tmp_path / name, header=header), bars, **keys)


def test_a_count_never_becomes_a_day_in_1970(tmp_path):
    table = BARS[:60].assign(timestamp=(600 + np.arange(60)) * 60_000)
    keys = {"columns": {"timestamp": 1}, "epoch_unit": "ms"}
    assert_reads(save(table, tmp_path / "ES_2024-03-08.csv"), BARS[:60], **keys)
    with pytest.raises(InputError, match=r"times of day.*date in the file's name"):
        read(save(table, tmp_path / "ES.csv"), HOUR, **keys)


def test_minutes_since_midnight_go_by_their_name(tmp_path):
    table = BARS[:60][PRICES].assign(minute_of_day=600 + np.arange(60))
    assert_reads(save(table, tmp_path / "ES_2024-03-08.csv"), BARS[:60])


def test_serial_numbers_in_a_dated_file_stay_dates(tmp_path):
    serial = (STAMPS - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    assert_reads(save(BARS.assign(timestamp=serial), tmp_path / "ES_2024-03-14.csv"), BARS)


def test_slow_seconds_since_midnight_are_no_serial_days(tmp_path):
    ticks = as_ticks(BARS[:60]).loc[lambda t: t.index.repeat(3)]
    seconds = (ticks["timestamp"] - pd.Timestamp("2024-03-08")).dt.total_seconds()
    table = pd.DataFrame({"t": seconds + 0.0137 + np.arange(720) % 3 / 1e4, "p": ticks["price"]})
    assert_reads(save(table, tmp_path / "ES_2024-03-08.csv", header=False), BARS[:60])


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Tokyo"])
@pytest.mark.parametrize("written", ["aware", "local", "UTC"])
def test_a_foreign_market_changes_its_clocks_on_other_days(zone, written):
    bars = make_bars(pd.bdate_range("2024-03-01", "2024-03-22").strftime("%F"), "09:00", 240)
    stamps = bars["timestamp"].dt.tz_localize(zone)
    opening = stamps.dt.tz_convert(NY).iloc[-240]
    window = {"start": f"{opening:%H}:00", "end": f"{opening.hour + 2}:00"}
    stated = {"aware": None, "local": zone, "UTC": "UTC"}[written]
    stamps = stamps.dt.tz_convert(stated).dt.tz_localize(None) if stated else stamps
    assert read(bars.assign(timestamp=stamps), window, timezone=stated)[1] == []
