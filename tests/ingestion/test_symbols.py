"""Different instruments stay apart, and names stay as they are written."""

import re
import zipfile

import pandas as pd
import pytest

from mqdist.schema.errors import InputError
from tests.ingestion.support import as_ticks, assert_bars, assert_reads, make_bars, read, save

ONE, OTHER = make_bars(level=80), make_bars(seed=1, level=84)


def names(bars):
    return sorted(bars["asset"].values.tolist())


def stacked(**columns):
    parts = [
        bars.assign(**{k: v[i] for k, v in columns.items()}) for i, bars in enumerate((ONE, OTHER))
    ]
    return pd.concat(parts)


def closes(labels, levels):
    columns = [make_bars(seed=i, level=level)["close"] for i, level in enumerate(levels)]
    return pd.concat(columns, axis=1, keys=labels).set_index(ONE["timestamp"])


@pytest.mark.parametrize(
    ("columns", "keys", "assets"),
    [
        ({"SYM_ROOT": "XX", "SYM_SUFFIX": "AB"}, {}, ["X.A", "X.B"]),
        (
            {"SYM_ROOT": "XX", "SYM_SUFFIX": [None, "PRA"]},
            {"asset_column": "SYM_ROOT"},
            ["X", "X.PRA"],
        ),
        ({"ticker": "XX", "Share Class": "AC"}, {}, ["X.A", "X.C"]),
        ({"symbol": "XX", "series": ["EQ", "N1"]}, {}, ["X", "X.N1"]),
        ({"symbol": "XX", "strike": [0, 90], "option_typ": ["XX", "CE"]}, {}, ["X", "X.90.CE"]),
        (
            {"code": "11", "venue": ["SH", "SZ"]},
            {"asset_column": ["code", "venue"]},
            ["1.SH", "1.SZ"],
        ),
    ],
)
@pytest.mark.parametrize("form", [lambda bars: bars, as_ticks], ids=["bars", "ticks"])
def test_columns_that_tell_instruments_apart(columns, keys, assets, form, tmp_path):
    bars, notes = read(save(form(stacked(**columns)), tmp_path / "bars.csv"), **keys)
    assert (names(bars), notes) == (assets, [])
    assert_bars(bars, OTHER, assets[1])


def test_numbers_that_recur_in_a_column_called_id():
    assert names(read(stacked(id=[5, 700]).sort_values("timestamp"))[0]) == ["5", "700"]


def test_symbols_that_begin_only_far_down_the_file(tmp_path):
    bars, _ = read(save(stacked(symbol=[None, "Y"]), tmp_path / "X.csv"))
    assert_bars(bars, ONE, "X")
    assert_bars(bars, OTHER, "Y")


@pytest.mark.parametrize("form", [lambda bars: bars, as_ticks], ids=["bars", "ticks"])
def test_instruments_that_an_unknown_column_tells_apart_draw_a_warning(form):
    notes = read(form(stacked(symbol="XX", board="AB")))[1]
    assert any('asset_column = ["symbol", "board"]' in note for note in notes)


@pytest.mark.parametrize(
    "labels",
    [["XLF", "XLU", "XLRE", "XLB"], ["Banks", "Power", "Homes", "Steel"], [700, 5, 9988, 3]],
)
@pytest.mark.parametrize("levels", [(41, 45, 38, 43), (100, 101.5, 98.5, 100.3)])
def test_closes_of_four_assets_are_no_bars(labels, levels, tmp_path):
    frame = closes(labels, levels)
    frame.to_csv(path := tmp_path / "closes.csv")
    for data in (frame, path):
        with pytest.raises(InputError, match="wide = true"):
            read(data)
        assert names(read(data, wide=True)[0]) == sorted(map(str, labels))


@pytest.mark.parametrize(
    "labels", [["=1+1", "EUR=", "+X"], [700, "ES", 1.5], [0, 1, 2], ["600519", "000001", "20001"]]
)
def test_names_stay_as_written(labels, tmp_path):
    wide = closes(labels, (50, 80, 110))
    long = wide.melt(ignore_index=False, var_name="symbol", value_name="close").astype(
        {"symbol": str}
    )
    for frame, keys in ((wide, {"wide": True}), (long, {})):
        frame.to_csv(path := tmp_path / "a.csv")
        for data in (frame, path):
            assert names(read(data, **keys)[0]) == sorted(map(str, labels))


def test_a_spreadsheets_wrapping_is_no_part_of_a_name(tmp_path):
    path = save(stacked(symbol=['="0700"', "'0005"]), tmp_path / "a.csv")
    assert names(read(path)[0]) == ["0005", "0700"]


@pytest.mark.parametrize("labels", [["PX", "AAPL", "MSFT"], ["BID", "ASK", "MSFT"]])
def test_tickers_that_sound_like_prices(labels):
    with pytest.raises(InputError, match="wide = true"):
        read(closes(labels, (10, 170, 400)))


def test_closes_of_four_assets_without_a_header(tmp_path):
    closes(list("abcd"), (41, 45, 38, 43)).to_csv(path := tmp_path / "a.csv", header=False)
    with pytest.raises(InputError, match="no close column"):
        read(path)


def test_namesakes_in_an_archive_are_not_mixed(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "all.zip", "w") as archive:
        for folder, bars in (("LSE", ONE), ("NYSE", OTHER)):
            archive.writestr(f"{folder}/X.csv", as_ticks(bars).to_csv(index=False))
    bars, [note] = read(path)
    assert_bars(bars, ONE)
    assert "asset_pattern" in note
    assert names(read(path, asset_pattern=r"(\w+/X)")[0]) == ["LSE/X", "NYSE/X"]


def test_a_wide_column_is_never_dropped_in_silence():
    [note] = read(closes(["A"], [50]).assign(B="halted"), wide=True)[1]
    assert "columns B" in note
    with pytest.raises(InputError, match="column 3 is called 'A'"):
        read(closes(["A", "A"], (50, 80)), wide=True)


@pytest.mark.parametrize(
    "keys",
    [
        {"symbols": ["B"]},
        {"symbols": "[B-Z]"},
        {"exclude": ["A*"]},
        {"symbols": ["*"], "exclude": "A"},
    ],
)
def test_choosing_symbols(keys, tmp_path):
    save(ONE, tmp_path / "A.csv"), save(OTHER, tmp_path / "B.csv")
    wide = pd.concat({"A": ONE.set_index("timestamp"), "B": OTHER.set_index("timestamp")}, axis=1)
    for data in (stacked(symbol="AB"), wide, tmp_path):
        assert names(assert_reads(data, OTHER, **keys)) == ["B"]


def test_a_misspelt_symbol_is_reported():
    [note] = read(stacked(symbol=["AAPL", "MSFT"]), symbols=["AAPL", "MSFY"])[1]
    assert "'MSFY'" in note


def test_a_renamed_ticker_keeps_its_history(tmp_path):
    save(ONE[:60], tmp_path / "FB.csv"), save(ONE[60:], tmp_path / "META.csv")
    for data in (ONE.assign(symbol=["FB"] * 60 + ["META"] * 60), tmp_path):
        assert names(assert_reads(data, ONE, rename={"FB": "META"}, symbols=["META"])) == ["META"]


def test_names_that_differ_only_by_case():
    table = ONE.assign(symbol=["es"] * 60 + ["ES"] * 60)
    [note] = read(table)[1]
    assert 'rename = { "es" = "ES" }' in note
    assert_reads(table, ONE, rename={"es": "ES"})


@pytest.mark.parametrize(
    ("name", "periods"),
    [
        ("HISTDATA_COM_ASCII_{}_M1{}", ("2018", "2019")),
        ("{}{}", ("201812", "201901")),
        ("{}_{}", ("dec", "jan")),
        ("{}-{}", ("Dec2018", "Jan2019")),
        ("{1}{0}", ("2018", "2019")),
    ],
)
def test_names_that_differ_only_by_a_period(name, periods, tmp_path):
    bars = make_bars(["2018-12-20", "2019-01-08"])
    for pair in ("EURUSD", "GBPUSD"):
        for period, part in zip(periods, (bars[:60], bars[60:]), strict=True):
            with zipfile.ZipFile(tmp_path / f"{name.format(pair, period)}.zip", "w") as archive:
                archive.writestr("bars.csv", part.to_csv(index=False))
    [pattern] = {re.search("asset_pattern = '(.+?)'", note)[1] for note in read(tmp_path)[1]}
    joined, notes = read(tmp_path, asset_pattern=pattern)
    assert (len(names(joined)), notes) == (2, [])
    assert_bars(joined, bars, names(joined)[0])


def test_names_with_years_that_trade_side_by_side_are_left_alone():
    assert read(stacked(symbol=["BOND2030", "BOND2040"]))[1] == []
