"""Daily files as vendors write them, and nights on which they adjust their history anew."""

import numpy as np
import pandas as pd
import pytest

from mqdist.jobs.bars import write_bars
from mqdist.jobs.fitting import fit
from mqdist.results.bars import open_bars
from mqdist.schema.errors import InputError
from tests.ingestion.support import (
    DATES,
    HOUR,
    PRICES,
    SHARED,
    as_days,
    assert_days,
    make_bars,
    make_days,
    needs_shared,
    read,
    save,
)

DAILY = {"daily": True}
TRUE = make_days()
# A split of 2 for 1 on day 60, and a dividend of 2% on day 70.
BASIS = pd.Series(np.select([np.arange(90) < 60, np.arange(90) < 70], [0.49, 0.98], 1), DATES)
TRADED = TRUE.div(BASIS, axis=0)


def read_days(data, **keys):
    return read(data, DAILY, **{"timezone": None, **keys})


def assert_returns(bars, expected, asset=None):
    found = as_days(bars, asset)["close"]
    assert_days(bars, (expected * found.iloc[-1] / expected.iloc[-1]).to_frame("close"), asset)


def written(path, header, line, step=1):
    """From a template: p is the true bar, x as traded, a the true close and r its return."""
    returns = TRUE["close"].pct_change().fillna(0.01)
    lines = [
        line.format(
            t=t, e=int(t.timestamp()), a=TRUE["close"][t], r=returns[t], f=1 / BASIS[t],
            p=",".join(map(str, TRUE.loc[t])), x=",".join(map(str, TRADED.loc[t])),
            **{name[0]: TRADED[name][t] for name in PRICES},
        )
        for t in DATES[::step]
    ]  # fmt: skip
    path.write_text("\n".join([*filter(None, [header]), *lines, ""]))
    return path


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("Date,Open,High,Low,Close,Adj Close,Volume", "{t:%F},{x},{a},100"),
        ("Date,Open,High,Low,Close,Volume,Dividends,Stock Splits", "{t}+09:00,{p},100,0.0,0.0"),
        ("Price,Adj Close,Open,High,Low,Close\nTicker,X,X,X,X,X\nDate,,,,,", "{t:%F},{a},{x}"),
        ("Date,Open,High,Low,Close*,Adj Close**", '"{t:%b %d, %Y}",{x},{a}'),
        ("Data,Otwarcie,Najwyzszy,Najnizszy,Zamkniecie,Wolumen", "{t:%F},{p},900"),
        ("<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<HIGH>,<LOW>,<CLOSE>", "X,D,{t:%Y%m%d},000000,{p}"),
        ("timestamp,open,high,low,close,adjusted_close,split_coefficient", "{t:%F},{x},{a},1.0"),
        ("date,open,high,low,close,adjOpen,adjHigh,adjLow,adjClose", "{t:%FT%T}.000Z,{x},{p}"),
        ("Index,X.Open,X.High,X.Low,X.Close,X.Volume,X.Adjusted", "{t:%F},{x},100,{a}"),
        ("Date,Close/Last,Open,High,Low,Adj. Close", "{t:%m/%d/%Y},${c},${o},${h},${l},{a}"),
        ("t,o,h,l,c", "{e}000,{p}"),
        ("", "{t:%Y%m%d},{p},900"),
        ("", "{t:%d.%m.%Y},{p},900"),
        ("PERMNO,date,TICKER,OPENPRC,ASKHI,BIDLO,PRC,RET,RETX", "24593,{t:%Y%m%d},X,{x},{r},0"),
        ("PERMNO,date,BIDLO,ASKHI,PRC,OPENPRC,CFACPR", "24593,{t:%d%b%Y},{l},{h},-{c},{o},{f}"),
        ("PERMNO,DlyCalDt,DlyOpen,DlyHigh,DlyLow,DlyPrc,DlyRet", "24593,{t:%F},{x},{r}"),
    ],
)  # fmt: skip
def test_vendor_template(header, line, step, tmp_path):
    bars, notes = read_days(path := written(tmp_path / "X.csv", header, line, step))
    assert_days(bars, TRUE, "24593" if "PERMNO" in header else "X")
    assert notes == []
    for zone in (None, "UTC"):
        with pytest.raises(InputError, match=r"daily = true in \[session\]"):
            read(path, HOUR, timezone=zone)


def test_midnight_in_tokyo_is_the_day_before_in_utc():
    frame = TRUE.set_axis(DATES.tz_localize("Asia/Tokyo").tz_convert("UTC"))
    assert "Sundays" in read_days(frame)[1][0]
    assert_days(read_days(frame, timezone="Asia/Tokyo")[0], TRUE)
    assert_days(read_days(TRUE.tz_localize("UTC"), timezone="America/New_York")[0], TRUE)


def test_other_intervals_are_not_taken_for_days():
    with pytest.raises(InputError, match="remove daily = true"):
        read_days(make_bars())
    assert (
        "a week or more"
        in read_days(make_days(dates=pd.date_range("2020", None, 30, "W-FRI")))[1][0]
    )


def universe(names):
    """The second lists late, the third delists, and the first has a holiday of its own."""
    closes = pd.DataFrame({n: make_days(i, 20 + 9 * i)["close"] for i, n in enumerate(names)})
    closes.iloc[:45, 1] = closes.iloc[70:, 2] = closes.iloc[30, 0] = np.nan
    return closes.rename_axis("Date")


@pytest.mark.parametrize(
    "names", [["LOW", "V", "C"], ["O", "H", "L", "C", "LOW", *(f"S{i}" for i in range(60))]]
)
def test_wide_closes_with_listings_and_holidays(names, tmp_path):
    (closes := universe(names)).to_csv(path := tmp_path / "closes.csv")
    for data in (closes, path):
        bars, notes = read_days(data)
        assert (sorted(bars["asset"].values), notes) == (sorted(names), [])
        assert bars["open"].isnull().all()
        for name in names[:3]:
            assert_days(bars, closes[name].dropna().to_frame("close"), name)


def test_assets_side_by_side_each_have_their_adjusted_close():
    own = {
        "A": TRADED.assign(**{"Adj Close": TRUE["close"]}),
        "B": make_days(1).eval("`Adj` = close"),
    }
    own["B"] = own["B"].rename(columns={"Adj": "Adj Close"})
    bars, notes = read_days(pd.concat(own, axis=1).swaplevel(axis=1))
    assert_days(bars, TRUE, "A")
    assert_days(bars, make_days(1), "B")
    assert notes == []


@pytest.mark.parametrize("kind", ["simple", "percent", "log"])
@pytest.mark.parametrize("form", ["wide", "long"])
def test_tables_of_returns(kind, form, tmp_path):
    closes = universe(["AAA", "BBB", "CCC"])
    gross = (closes / closes.ffill().shift())[1:]
    returns = {"simple": gross - 1, "percent": 100 * (gross - 1), "log": np.log(gross)}[kind]
    if form == "long":
        name = "log_return" if kind == "log" else "ret"
        returns = returns.melt(ignore_index=False, var_name="ticker", value_name=name).dropna()
    returns.to_csv(path := tmp_path / "returns.csv")
    guessed, notes = read_days(path)
    assert len(notes) == (form == "wide" or kind == "percent")
    bars, notes = read_days(path, returns=kind)
    assert notes == [] and (guessed.equals(bars) or (kind, form) == ("log", "wide"))
    for name in closes:
        assert_returns(bars, closes[name].dropna(), name)


def test_a_night_of_gains_is_returns_like_the_nights_before(tmp_path):
    returns = universe(["AAA", "BBB", "CCC"]).ffill().pct_change()[["AAA", "CCC"]][1:]
    returns.iloc[-1] = 0.01
    returns[:-1].to_csv(tmp_path / "a.csv"), returns[-1:].to_csv(tmp_path / "b.csv")
    closes = as_days(read_days(tmp_path)[0])["close"]
    np.testing.assert_allclose(closes.pct_change()[1:], returns["AAA"], atol=1e-12)


def test_returns_that_were_derived_from_the_closes_are_ignored():
    frame = TRUE[["close"]].assign(Return=np.log(TRUE["close"]).diff().shift(-1))
    assert_days(read_days(frame)[0], TRUE[["close"]])


@pytest.mark.parametrize("other", ["PERMNO", "mktcap"])
def test_a_lone_number_beside_returns_is_no_price(other):
    frame = pd.DataFrame({other: 10107, "RET": TRUE["close"].pct_change()})
    assert_returns(read_days(frame)[0], TRUE["close"])


def test_adjusted_closes_alone_of_several_assets():
    closes = universe(["AAA", "BBB", "CCC"])
    assert read_days(pd.concat({"Adj Close": closes}, axis=1))[0].equals(read_days(closes)[0])


def test_fit_tells_a_frame_of_closes_how_to_become_returns():
    with pytest.raises(InputError, match=r'read_bars\(frame, session=\{"daily": True\}\)'):
        fit(universe(["AAA", "LOW", "CCC"]))


def test_a_range_needs_no_open():
    bars, notes = read_days(TRUE[["high", "low", "close"]])
    assert_days(bars, TRUE.assign(open=np.nan))
    assert notes == []


def test_a_failed_download_can_be_excluded(tmp_path):
    TRUE.to_csv(tmp_path / "AAA.csv")
    (tmp_path / "BBB.csv").write_text('{"Error Message": "Invalid API call."}')
    with pytest.raises(InputError, match=r"BBB\.csv"):
        read_days(tmp_path)
    assert_days(read_days(tmp_path, exclude="BBB")[0], TRUE)


def test_crsp_codes_for_missing_returns():
    ret = TRUE["close"].pct_change().astype(object)
    ret.iloc[[0, 20, 21]] = "C", -99, "B"
    frame = pd.DataFrame({"PERMNO": 10107, "date": DATES, "PRC": -TRADED["close"], "RET": ret})
    bars, notes = read_days(frame.reset_index(drop=True))
    assert_days(bars, TRUE[["close"]])
    assert notes == []


@pytest.mark.parametrize(("ratio", "words"), [(2, "2 for 1"), (7, "7 for 1"), (0.1, "1 for 10")])
@pytest.mark.parametrize("columns", [PRICES, ["close"]])
def test_an_unadjusted_split_is_reported(ratio, words, columns):
    frame = TRUE[columns].mul(np.where(np.arange(90) < 60, ratio, 1), axis=0)
    bars, [note] = read_days(frame)
    assert_days(bars, frame)
    assert f"{DATES[60]:%F}" in note and f"split of {words}" in note


@pytest.mark.parametrize("fall", [0.4, 0.5, 0.07])
def test_a_real_crash_is_kept(fall):
    frame = TRUE.mul(np.where(np.arange(90) < 60, 1, fall), axis=0)
    frame.loc[DATES[60], ["open", "high"]] = TRUE["close"].iloc[59]
    for data in (frame, frame[["close"]].assign(adj_close=frame["close"])):
        bars, notes = read_days(data)
        assert_days(bars, frame[data.columns.intersection(PRICES)])
        assert notes == []


def test_bad_prices_cost_no_more_than_they_must():
    frame = TRUE.copy()
    frame.loc[DATES[10], "open"] = 0
    frame.loc[DATES[20]] *= 100
    bars, notes = read_days(frame)
    expected = TRUE.drop(DATES[20])
    expected.loc[DATES[10], PRICES[:3]] = np.nan
    assert_days(bars, expected)
    assert "only the close is kept" in notes[0] and "far from its neighbours" in notes[1]


def download(form, first, today):
    """The days from `first` to `today`, as the vendor adjusts them on that evening."""
    days = slice(first, today + 1)
    adjusted = TRUE[days] / BASIS.iloc[today]
    frame = {
        "adjusted": adjusted,
        "closes": adjusted[["close"]],
        "both": TRADED[days].assign(adj_close=adjusted["close"]),
        "returns": TRUE["close"].pct_change()[days].to_frame("ret"),
    }[form]
    return frame.rename_axis("date").reset_index()


@pytest.mark.parametrize("form", ["adjusted", "closes", "both", "returns"])
@pytest.mark.parametrize("how", ["overwritten", "appended", "new files", "ranked last", "frames"])
@pytest.mark.parametrize("overlap", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_a_new_adjustment_creates_no_false_return(form, how, overlap, tmp_path):
    last = overlap - 1
    for today in (47, 49, 59, 60, 72, 89):
        frame = download(form, last - overlap + 1, today)
        name = {"new files": today, "ranked last": 99 - today}.get(how, 0)
        path, append = tmp_path / f"X/page{name}.csv", how == "appended" and today > 47
        save(frame, path, mode="a" if append else "w", header=not append)
        data = frame if how == "frames" else path.parent
        report = write_bars(data, tmp_path / "store", session=DAILY, asset="X")
        assert report.warnings == [] or how == "appended"
        last = today
    assert_returns(open_bars(tmp_path / "store"), TRUE["close"])


@pytest.mark.parametrize("how", ["overwritten", "new files"])
def test_without_a_shared_day_the_traded_closes_tell(how, tmp_path):
    for first, today in ((0, 55), (56, 65), (66, 89)):
        save(download("both", first, today), tmp_path / f"X/page{today * (how == 'new files')}.csv")
        write_bars(tmp_path / "X", tmp_path / "store", session=DAILY)
    assert_days(open_bars(tmp_path / "store"), TRUE)


@pytest.mark.parametrize("columns", [PRICES, ["close"]])
@pytest.mark.parametrize(("rows", "factor"), [([30], 1.004), ([89], 1.004), ([30, 31, 32], 10)])
def test_a_correction_is_no_new_adjustment(columns, rows, factor, tmp_path):
    wrong = TRUE[columns].copy()
    wrong.iloc[rows] *= factor
    for frame in (wrong, TRUE[columns].iloc[rows]):
        write_bars(frame, tmp_path, session=DAILY, asset="X")
    assert_days(open_bars(tmp_path), TRUE[columns])


def test_nights_add_no_piece_for_each_day(tmp_path):
    for today in range(50, 66):
        save(download("both", 0 if today == 50 else today - 2, today), tmp_path / "X.csv")
        write_bars(tmp_path / "X.csv", tmp_path / "store", session=DAILY)
    # Two blocks of history and the newest rows; and for a month, the bars before the split.
    assert len(list((tmp_path / "store/bars/pieces").iterdir())) <= 5


def test_a_calendar_drops_padded_holidays():
    pytest.importorskip("exchange_calendars")
    frame = TRUE[["close"]].mask(DATES.to_series() == "2014-11-27", axis=0).ffill()[1:]
    bars = read(frame, DAILY | {"calendar": "XNYS"}, timezone=None)[0]
    assert_days(bars, frame.drop(pd.to_datetime(["2014-11-27", "2014-12-25", "2015-01-01"])))


def test_stored_days_can_be_written_again(tmp_path):
    bars = read_days(TRADED.assign(high=TRADED["high"] * 2))[0]
    write_bars(bars, tmp_path)
    assert open_bars(tmp_path).equals(bars)


@needs_shared
def test_real_stocks_have_their_adjusted_closes():
    bars, notes = read_days(
        SHARED / "data/sp500_daily/DA-A[A-F]*.csv.gz", asset_pattern="DA-(.+)-T"
    )
    [path] = (SHARED / "data/sp500_daily").glob("DA-AAL-*")
    closes = pd.read_csv(path, index_col=0, parse_dates=True)["adjusted_close"]
    assert_days(bars, closes.to_frame("close"), "AAL")
    assert not any("split" in note for note in notes)
