"""Bad prices are left out and counted, and silent mistakes draw a warning."""

import numpy as np
import pandas as pd
import pytest

from mqdist.jobs.bars import write_bars
from mqdist.results.bars import open_quality
from mqdist.schema.errors import InputError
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

WEEKS = pd.bdate_range("2024-02-26", periods=20).strftime("%F")


def scaled(bars, rows, factor):
    bars = bars.copy()
    bars.loc[rows, PRICES] *= factor
    return bars


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (range(1), "line 2"),
        (range(20, 21), "line 22"),
        (range(59, 60), "line 61"),
        (range(20, 30), "Feed error: ES on 2024-03-08 at 10:20"),
        (range(3, 60), "Feed error: ES on 2024-03-08 at 10:03"),
    ],
)
def test_bars_at_another_level_are_left_out(rows, message, tmp_path):
    bars = make_bars()
    found, [note] = read(save(scaled(bars, rows, 0.1), tmp_path / "ES.csv"))
    assert_bars(found, bars.drop(rows))
    assert message in note


def test_feed_error_that_begins_before_the_window():
    bars = make_bars(start="09:30", minutes=90)
    found, [note] = read(scaled(bars, range(10, 90), 0.08))
    assert_bars(found, bars[120:])
    assert "09:40" in note


def test_overnight_split_is_no_error():
    bars = scaled(make_bars(), range(60, 120), 0.1)
    assert_reads(bars, bars)


def test_max_jump_admits_a_real_crash():
    bars = scaled(make_bars(), range(30, 120), 0.58)
    assert "max_jump" in read(bars)[1][0]
    assert_reads(bars, bars, session=HOUR | {"max_jump": 2})


def test_open_just_outside_the_range_is_rounding():
    bars = make_bars()
    bars.loc[[5, 9], "open"] = bars["high"][[5, 9]] + [0.01, 1]
    found, [note] = read(bars)
    assert_bars(found, bars.drop(9))
    assert "10:09" in note


def test_penny_stock_is_told_of_max_jump():
    bars = make_bars().assign(open=0.02, high=0.03, low=0.02, close=0.03)
    with pytest.raises(InputError, match="raise max_jump"):
        read(bars)
    assert_reads(bars, bars, session=HOUR | {"max_jump": 3})


def test_counts_by_asset_and_day(tmp_path):
    bars = make_bars()
    bars.loc[70, "low"] = 0
    bars.loc[5, PRICES] = bars["close"][4]
    extra = [
        bars[1:4],
        bars[80:81].assign(high=9000.0, low=8000.0),
        bars[90:91].eval("high = high + 1"),
    ]
    path = save(pd.concat([bars, *extra]), tmp_path / "ES.csv")
    path.write_text(path.read_text() + "End of file\n")
    report = write_bars(path, tmp_path / "store", session=HOUR, timezone=NY)
    quality = open_quality(tmp_path / "store").sel(asset="ES")
    expected = {
        "bars": [60, 59],
        "coverage": [1, 59 / 60],
        "duplicates": [3, 0],
        "conflicts": [0, 1],
        "unsorted": [1, 0],
        "junk": [0, 1],
        "rejected": [0, 2],
        "stale": [1, 0],
        "feed_errors": [0, 0],
    }
    assert {name: quality[name].values.tolist() for name in expected} == expected
    totals = {name: sum(counts) for name, counts in expected.items()}
    assert report.as_dict()["assets"]["ES"] == totals | {"days": 2, "coverage": 119 / 120}


def test_warnings_are_bounded():
    bars = make_bars()
    bars.loc[::3, "close"] = -1
    notes = read(bars)[1]
    assert (len(notes), notes[-1]) == (11, "Further rejected bars: 30.")


@pytest.mark.parametrize(
    ("zone", "message"),
    [("UTC", "leaves part"), ("America/Chicago", "leaves part"), ("Etc/GMT+4", "daylight saving")],
)
def test_wrong_zone_shows_in_coverage(zone, message):
    bars = make_bars(WEEKS, "09:30", 390)
    assert read(bars, {})[1] == []
    [note] = read(bars, {}, timezone=zone)[1]
    assert message in note and "timezone" in note


def test_wrong_zone_with_no_bar_in_the_window():
    with pytest.raises(InputError, match=r"bars run from 05:00 to .*timezone"):
        read(make_bars(), timezone="UTC")


@pytest.mark.parametrize("zone", ["Europe/Moscow", "America/Denver"])
def test_wrong_zone_shows_in_activity(zone):
    bars = make_bars(WEEKS[:5], "00:00", 1440)[["timestamp"]]
    busy = bars["timestamp"].dt.strftime("%H:%M").between("09:30", "16:00")
    moves = np.random.default_rng(0).normal(0, np.where(busy, 1e-3, 2e-4))
    bars["close"] = 100 * np.exp(moves.cumsum())
    assert read(bars, {})[1] == []
    assert "timezone" in read(bars, {}, timezone=zone)[1][0]


@pytest.mark.parametrize(("minutes", "remedy"), [(0, None), (1, "label"), (60, "timezone")])
def test_shift_between_assets(minutes, remedy):
    first, noise = (make_bars(WEEKS[:5], "08:00", 540, seed) for seed in (0, 1))
    second = first.assign(timestamp=first["timestamp"] + pd.Timedelta(minutes=minutes))
    second["close"] *= noise["close"] / 5000
    both = pd.concat([first.assign(symbol="ES"), second.assign(symbol="NQ")])
    notes = read(both[["timestamp", "symbol", "close"]], {})[1]
    assert len(notes) == bool(minutes)
    assert all(f"NQ follows ES by {minutes} minute" in n and remedy in n for n in notes)


def test_dead_feed():
    bars = make_bars()
    bars[PRICES] = 100.0
    assert "repeat the previous close" in read(bars)[1][0]


def test_closes_padded_to_four_prices():
    bars = make_bars().eval("open = close\nhigh = close\nlow = close")
    assert "close_only" in read(bars)[1][0]
    found, notes = read(bars, close_only=True)
    np.testing.assert_array_equal(found["open"][0, 0, 1:], bars["close"][:59])
    assert notes == []
