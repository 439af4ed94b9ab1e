"""Prices in fractions, and prices that are not what their columns claim."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from mqdist.ingestion.parse.numbers import to_prices
from mqdist.schema.errors import InputError
from tests.ingestion.support import PRICES, assert_bars, assert_reads, make_bars, read, save

BARS = make_bars()
BONDS = make_bars(level=111)
BONDS[PRICES] = (BONDS[PRICES] * 64).round() / 64


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *((text, 110 + 31.5 / 32) for text in ("110'315", "110-315", "110-31+", "110'31.5")),
        *((text, 110 + 31.5 / 32) for text in ("110-31 1/2", "110-31½", "110’315", "110'31'5")),
        ("110'002", 110 + 0.25 / 32),
        ("110'317", 110 + 31.75 / 32),
        ("102'123", 102 + 12.375 / 32),
        ("99-08", 99.25),
        ("450'2", 450.25),
        ("5'100.25", 5100.25),
        ("38'315", 38315),
        ("1'110'315", 1110315),
        ("110-33", -np.inf),
        ("110-314", -np.inf),
    ],
)
def test_one_price(text, value):
    assert to_prices(pa.array([text]), ".").tolist() == [value]


def quoted(mark, half, whole):
    def text(price):
        points, ticks = divmod(round(price * 64), 64)
        return f"{points}{mark}{ticks // 2:02}{half if ticks % 2 else whole}"

    return BONDS.assign(**{name: BONDS[name].map(text) for name in PRICES})


@pytest.mark.parametrize(
    "style", [("'", "5", "0"), ("-", "5", "0"), ("-", "+", ""), ("-", ".5", "")]
)
@pytest.mark.parametrize("header", [True, False])
def test_treasury_file(style, header, tmp_path):
    assert_reads(save(quoted(*style), tmp_path / "ZN.csv", header=header), BONDS)


def test_32nds_far_down_a_file_of_decimals(tmp_path):
    table = pd.concat([BARS.assign(symbol="ES"), quoted("'", "5", "0").assign(symbol="ZN")])
    bars, _ = read(save(table, tmp_path / "a.csv"))
    assert_bars(bars, BARS, "ES")
    assert_bars(bars, BONDS, "ZN")


def test_32nds_after_a_point_must_be_stated(tmp_path):
    table = quoted(".", "5", "0")
    assert any('price_format = "32nds"' in note for note in read(table)[1])
    for data in (save(table, tmp_path / "a.csv"), table.astype(dict.fromkeys(PRICES, float))):
        assert_reads(data, BONDS, price_format="32nds")


def test_swiss_thousands_at_the_level_of_a_bond(tmp_path):
    coins = make_bars(level=110_200).round(dict.fromkeys(PRICES, 0))
    swiss = coins.assign(
        **{n: coins[n].map("{:,.0f}".format).str.replace(",", "'") for n in PRICES}
    )
    assert_reads(save(swiss, tmp_path / "a.csv"), coins)
    assert to_prices(pa.array(["110'315"]), ".", "decimal").tolist() == [110315]


@pytest.mark.parametrize(
    "faulty",
    [
        BARS.assign(open=0),
        BARS.assign(open=np.nan),
        BARS.assign(high=0, low=0),
        BARS.assign(close=BARS["close"] * 0.9),
    ],
)
def test_sound_closes_are_told_of_close_only(faulty):
    with pytest.raises(InputError, match="close_only = true"):
        read(faulty)
    bars, notes = read(faulty, close_only=True)
    assert (bars["close"].values.ravel().tolist(), notes) == (faulty["close"].tolist(), [])


@pytest.mark.parametrize(
    ("faulty", "cause"),
    [
        (BARS.assign(**{name: -BARS[name] for name in PRICES}), "must be positive"),
        (BARS.assign(close=np.nan), "closes are in another column"),
        (BARS.assign(close="1 of 2"), "such as .1 of 2., which are no prices"),
        (BARS.assign(timestamp=["2024-03-08 10:00"] * 40 + ["soon"] * 80), "time_format"),
        (BARS.assign(symbol=["ES"] * 40 + [""] * 80), "no symbol"),
    ],
)
def test_refusal_names_the_cause(faulty, cause):
    with pytest.raises(InputError, match=cause):
        read(faulty, bar_seconds=60)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(("spread", "sign"), [(9, "positive"), (-9, "negative")])
def test_bid_and_ask_as_open_and_close(spread, sign, step):
    quotes = BARS.assign(open=BARS["close"] - spread, high=BARS["close"] + 9, low=BARS["close"] - 9)
    [note] = read(quotes[::step])[1]
    assert f"returns are {sign}" in note and "bid" in note


def test_a_steady_trend_is_no_spread():
    rising = BARS[["timestamp"]].assign(open=100.0 + np.arange(120), close=101.0 + np.arange(120))
    assert read(rising)[1] == []
