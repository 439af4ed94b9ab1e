"""Rows of different kinds are told apart or reported, and so are trades far from the market."""

import numpy as np
import pandas as pd
import pytest

from mqdist.jobs.bars import write_bars
from mqdist.results.bars import open_bars
from mqdist.schema.errors import InputError
from tests.ingestion.support import HOUR, NY, assert_bars, assert_reads, make_bars, read, save

BARS = make_bars().assign(symbol="ES")
RANDOM = np.random.default_rng(0)
TRADES = pd.DataFrame(
    {
        "timestamp": pd.Timestamp("2024-03-08 10:00") + pd.to_timedelta(np.arange(720) * 5, "s"),
        "price": (100 + RANDOM.normal(0, 0.02, 720).cumsum()).round(2),
    }
)
SIDES = RANDOM.choice([-1, 1], 720)


def bars_of(trades):
    return trades.set_index("timestamp")["price"].resample("min").ohlc().reset_index()


def beside(trades, offset, milliseconds=1):
    later = trades["timestamp"] + pd.Timedelta(milliseconds=milliseconds)
    return trades.assign(timestamp=later, price=(trades["price"] + offset).round(2))


@pytest.mark.parametrize("order", ["stacked", "by time"])
@pytest.mark.parametrize(
    ("column", "wanted", "other", "step"),
    [("interval", "1m", "1M", 5), ("period", 60, 900, 15), ("venue", "XNAS", "IEX", 1)],
)
def test_bars_of_two_kinds(column, wanted, other, step, order, tmp_path):
    rival = BARS[::step].eval("high = high + 1").assign(**{column: other})
    table = pd.concat([BARS.assign(**{column: wanted}), rival]).assign(currency="USD")
    table = table.sort_values("timestamp", kind="stable") if order == "by time" else table
    for data in (table, save(table, tmp_path / "a.csv")):
        assert f'the column "{column}" tells them apart' in read(data)[1][0]
        assert_reads(data, BARS, where={column: wanted})


def test_the_advice_works_for_a_column_without_a_name(tmp_path):
    both = [BARS.assign(symbol=kind).eval(f"high = high + {i}") for i, kind in enumerate("BA")]
    path = save(pd.concat(both), tmp_path / "ES.csv", header=False)
    with pytest.raises(InputError, match=r'where = \{ 6 = \["B"\] \}'):
        read(path)
    assert_reads(path, BARS, where={"6": ["B"]})


def test_bars_that_no_column_tells_apart():
    table = pd.concat([make_bars(), make_bars(seed=1)])
    with pytest.raises(InputError, match=r"50% of its rows contradict.*asset_column"):
        read(table.assign(count=RANDOM.integers(1, 99, 240)))


@pytest.mark.parametrize(
    "others",
    [
        {"BID": -0.03, "ASK": 0.03},
        {"BID": -0.01, "ASK": 0.01},
        {"index": 0.25},
        {"order": 0.06 * SIDES},
    ],
)
@pytest.mark.parametrize("stacked", [False, True])
def test_trades_among_other_rows(others, stacked, tmp_path):
    parts = [beside(TRADES, by, 1 + i).assign(type=k) for i, (k, by) in enumerate(others.items())]
    table = pd.concat([TRADES.assign(type="TRADE"), *parts])
    path = save(table if stacked else table.sort_values("timestamp"), tmp_path / "ES.csv")
    with pytest.raises(InputError, match='the column "type" tells them apart'):
        read(path)
    [note] = read(table.assign(symbol="ES"))[1]
    assert 'the column "type" tells them apart' in note
    assert_reads(path, bars_of(TRADES), where={"type": ["TRADE"]})
    assert read(path, where={"type": ["TRADE", *others]})[1] == []


def test_trades_that_no_column_tells_apart():
    [note] = read(pd.concat([TRADES, beside(TRADES, 5)]))[1]
    assert "contradict another" in note


def test_sides_venues_and_changes_of_one_market_belong_together():
    trades = beside(TRADES, 0.02 * SIDES)
    labels = {
        "side": np.where(SIDES > 0, "A", "B"),
        "m": SIDES > 0,
        "exchange": RANDOM.choice(list("NPQZ"), 720),
        "session": np.repeat(["early", "regular"], 360),
    }
    assert_reads(trades.assign(**labels), bars_of(trades))


def test_where_that_matches_nothing_shows_the_values():
    with pytest.raises(InputError, match=r"no row has.*type holds \['TRADE'\]"):
        read(TRADES.assign(type="TRADE"), where={"type": "Trade"})
    with pytest.raises(InputError, match="no column 'kind'"):
        read(TRADES, where={"kind": "TRADE"})


def test_where_mends_a_store_that_pooled(tmp_path):
    table = pd.concat([TRADES.assign(type="TRADE"), beside(TRADES, 0.25).assign(type="ASK")])
    table["symbol"] = "ES"
    path = save(
        table[table["timestamp"].dt.minute.ne(7) | table["type"].eq("ASK")], tmp_path / "a.csv"
    )
    for keys in ({}, {"where": {"type": "TRADE"}}):
        write_bars(path, tmp_path / "store", session=HOUR, timezone=NY, **keys)
    assert_bars(open_bars(tmp_path / "store"), bars_of(TRADES).drop(7))


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("far", [[0], [100], [200, 201, 202], [311, 500, 719]])
@pytest.mark.parametrize("factor", [0.96, 1.01, 3])
def test_off_market_prints_are_left_out(far, factor, step):
    trades = TRADES.copy()
    trades.loc[far, "price"] *= factor
    bars, notes = read(trades[::step])
    assert_bars(bars, bars_of(TRADES.drop(far)))
    assert ["far from those around it" in note for note in notes] == [True] * len(far)


@pytest.mark.parametrize(
    "prices",
    [
        TRADES["price"] * np.where(np.arange(720) > 300, 1.05, 1),
        TRADES["price"] * (1 - 0.004 * (10 - abs(np.arange(720) - 300)).clip(0)),
        0.20 + 0.01 * (RANDOM.random(720) < 0.1),
        0.20 + 0.01 * (SIDES > 0),
    ],
    ids=["jump", "flash crash", "rare tick", "wide spread"],
)
def test_real_moves_stay(prices):
    trades = TRADES.assign(price=prices)
    assert_reads(trades, bars_of(trades))
