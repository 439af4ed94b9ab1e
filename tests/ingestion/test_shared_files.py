"""The layouts and the real NSE files give the results that their READMEs state."""

import numpy as np
import pandas as pd
import pytest

from mqdist.jobs.bars import write_bars
from mqdist.results.bars import open_bars, open_quality
from mqdist.schema.errors import InputError
from tests.ingestion.support import NY, SHARED, assert_bars, needs_shared, read

pytestmark = needs_shared
LAYOUTS = SHARED / "layouts"
DAY = {"start": "09:30", "end": "16:00"}
KOLKATA = {"timezone": "Asia/Kolkata"}


@pytest.fixture
def clean():
    return pd.read_csv(LAYOUTS / "clean.csv", parse_dates=["timestamp"])


@pytest.mark.parametrize(
    ("name", "asset", "keys"),
    [
        ("binance_ms_then_us.csv", None, {"timezone": None}),
        ("databento.csv", "ES.c.0", {"timezone": None}),
        ("histdata.csv", None, {"timezone": "Etc/GMT+5"}),
        ("metatrader.csv", None, {"timezone": "UTC"}),
        ("newest_first.csv", None, {"label": "end"}),
        ("ninjatrader.txt", None, {"timezone": "UTC", "label": "end"}),
        ("overlapping_downloads.csv", None, {}),
        ("polygon.csv.gz", "NA", {"timezone": None}),
        ("quoted_lines.csv", None, {}),
        ("short_header.txt", None, {}),
        ("spreadsheet_export.csv", None, {"timezone": "Europe/Paris", "date_order": "dmy"}),
        (
            "tradestation.txt",
            None,
            {"timezone": "America/Chicago", "label": "end", "date_order": "mdy"},
        ),
        ("yfinance.csv", "ES=F", {"timezone": None}),
    ],
)
def test_good_layout(name, asset, keys, clean):
    bars, notes = read(LAYOUTS / "good" / name, DAY, **keys)
    assert_bars(bars, clean, asset or name.partition(".")[0])
    assert notes == []


@pytest.mark.parametrize("name", ["zero_bar.csv", "high_below_low.csv", "dropped_digit.csv"])
def test_bad_bar_is_left_out_and_reported(name, clean):
    bars, [note] = read(LAYOUTS / "bad" / name, DAY)
    assert_bars(bars, clean[clean["timestamp"] != "2024-03-08 11:10"])
    assert f"{name}, line 102" in note


def test_conflict_keeps_the_later_row(clean):
    bars, [note] = read(LAYOUTS / "bad/conflicting_duplicate.csv", DAY)
    clean.loc[100, ["high", "close"]] = 5120.75, 5119.75
    assert_bars(bars, clean)
    assert "line 102" in note and "line 103" in note


def test_cut_line_is_reported(clean):
    bars, [note] = read(LAYOUTS / "bad/cut_short.csv", DAY)
    assert_bars(bars, clean[:600])
    assert "line 602" in note


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("bad/five_minute_bars.csv", "5 minutes apart"),
        ("bad/no_close_column.csv", "no close column.*timestamp, open, high, low"),
        ("good/tradestation.txt", "ambiguous.*date_order"),
    ],
)
def test_refusal(name, message):
    with pytest.raises(InputError, match=message):
        read(LAYOUTS / name, DAY)


def test_overlap_is_counted(tmp_path):
    report = write_bars(LAYOUTS / "good/overlapping_downloads.csv", tmp_path, timezone=NY)
    assert report.assets["overlapping_downloads"]["duplicates"] == 120


def test_banknifty_has_two_broken_days(tmp_path):
    files = SHARED / "data/nse/index_*.csv.gz"
    report = write_bars(files, tmp_path, session=KOLKATA, label="end", **KOLKATA)
    errors = open_quality(tmp_path)["feed_errors"].to_series()
    days = ["2015-03-30", "2015-06-24"]
    assert list(errors[errors > 0].index) == [("BANKNIFTY", pd.Timestamp(day)) for day in days]
    assert all(f"BANKNIFTY on {d}" in w for d, w in zip(days, report.warnings, strict=True))
    assert np.isnan(open_bars(tmp_path)["close"].sel(asset="BANKNIFTY", day=days)).all()


def test_stock_files_dirt_is_counted(tmp_path):
    files = SHARED / "data/nse/stocks_*.csv.gz"
    report = write_bars(files, tmp_path, session=KOLKATA, label="end", **KOLKATA)
    totals = pd.DataFrame(report.assets).sum(axis=1)
    assert (len(report.assets), totals["duplicates"], totals["junk"]) == (22, 420_872, 51)
    assert all("is not a bar" in w or "junk" in w for w in report.warnings)
