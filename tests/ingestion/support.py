"""Invented bars, and ways to hold what is read against them."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mqdist.jobs.bars import read_bars

NY = "America/New_York"
PRICES = ["open", "high", "low", "close"]
HOUR = {"timezone": NY, "start": "10:00", "end": "11:00"}
# Either side of a clock change, and the second day settles the order of day and month.
DAYS = ("2024-03-08", "2024-03-13")
SHARED = Path(__file__).parents[3] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")


def make_bars(days=DAYS, start="10:00", minutes=60, seed=0, level=5100.0):
    """Bars with naive stamps at their start, each opening at the close before."""
    rng = np.random.default_rng(seed)
    stamps = np.concatenate(
        [pd.date_range(f"{day} {start}", periods=minutes, freq="min") for day in days]
    )
    path = level * np.exp(np.cumsum(rng.normal(0, 1e-3, len(stamps) + 1)))
    spread = level * rng.uniform(1e-4, 1e-3, (2, len(stamps)))
    prices = {
        "open": path[:-1],
        "high": np.maximum(path[:-1], path[1:]) + spread[0],
        "low": np.minimum(path[:-1], path[1:]) - spread[1],
        "close": path[1:],
    }
    rounded = {name: values.round(2) for name, values in prices.items()}
    return pd.DataFrame({"timestamp": stamps, **rounded})


def save(frame, path, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    frame.to_csv(path, index=False, **options)
    return path


def read(data, session=HOUR, **keys):
    """The bars and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bars = read_bars(data, session=session, **{"timezone": NY, **keys})
    return bars, [str(warning.message) for warning in caught]


def as_frame(bars, asset=None):
    """One asset's bars in the form of `make_bars`."""
    one = bars.squeeze("asset") if asset is None else bars.sel(asset=asset)
    frame = one[PRICES].to_dataframe().reset_index().dropna(subset="close")
    stamps = frame["day"] + pd.to_timedelta(frame["time"] + ":00")
    return frame[PRICES].assign(timestamp=stamps).reset_index(drop=True)


def assert_bars(bars, expected, asset=None):
    found = as_frame(bars, asset)
    np.testing.assert_array_equal(found["timestamp"], expected["timestamp"])
    np.testing.assert_array_equal(found[PRICES], expected[PRICES])


def assert_reads(data, expected, **keys):
    bars, notes = read(data, **keys)
    assert_bars(bars, expected)
    assert notes == []
    return bars


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def as_ticks(bars):
    """Four trades for each bar, which keep its other columns."""
    trades = [
        bars.drop(columns=PRICES).assign(
            timestamp=bars["timestamp"] + pd.Timedelta(seconds=second), price=bars[name]
        )
        for second, name in zip((1, 15, 31, 58), PRICES, strict=True)
    ]
    return pd.concat(trades).sort_values("timestamp", kind="stable", ignore_index=True)


# The store's blocks meet on 9 November 2014.
DATES = pd.bdate_range("2014-09-01", periods=90)


def make_days(seed=0, level=50.0, dates=DATES):
    rng = np.random.default_rng(seed)
    close = level * np.exp(rng.normal(0, 0.015, len(dates)).cumsum())
    opening = np.r_[level, close[:-1]] * np.exp(rng.normal(0, 0.003, len(dates)))
    high, low = np.maximum(opening, close) * 1.005, np.minimum(opening, close) / 1.005
    return pd.DataFrame(dict(zip(PRICES, (opening, high, low, close), strict=True)), dates).round(4)


def as_days(bars, asset=None):
    one = bars.isel(asset=0) if asset is None else bars.sel(asset=asset)
    return one.squeeze("minute")[PRICES].to_pandas()[PRICES].dropna(how="all")


def assert_days(bars, expected, asset=None):
    found = as_days(bars, asset)
    np.testing.assert_array_equal(found.index, expected.index)
    np.testing.assert_allclose(found[list(expected)], expected, rtol=1e-7)
