"""Bars written in many ways are read back exactly."""

import csv
import gzip
import io
import re
import tempfile
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mqdist.cli.inspect import describe
from mqdist.schema.errors import InputError
from tests.ingestion.support import NY, PRICES, assert_bars, assert_reads, make_bars, read, save

BARS = make_bars()


def epoch(stamp):
    return int(stamp.tz_localize(NY).timestamp())


def zone_of(line):
    return None if re.search("{e}|{u:", line) else NY


def written(path, header, line, bars=BARS):
    """A file from a template, in which t is the stamp, u the same in UTC and e the epoch."""
    lines = [
        line.format(
            t=t, u=t.tz_localize(NY).tz_convert("UTC"), e=epoch(t), o=o, h=h, l=low, c=c, i=i,
            p=f"{o},{h},{low},{c}", ms=(t.hour * 60 + t.minute) * 60_000,
            serial=(t - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1),
        )
        for i, (t, o, h, low, c) in enumerate(bars.itertuples(index=False))
    ]  # fmt: skip
    path.write_text("\n".join([*filter(None, [header]), *lines, ""]), encoding="utf-8")
    return path


TEMPLATES = [
    ("<TICKER>,<PER>,<DTYYYYMMDD>,<TIME>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>",
     "ES,1,{t:%Y%m%d,%H%M%S},{p},9"),
    ("", "ES,{t:%Y%m%d%H%M},{p},9"),
    ("", "{t:%m/%d/%Y,%H:%M},{p},900"),
    ("", "{t:%Y.%m.%d,%H:%M},{p},900"),
    ("", "{t:%Y%m%d,%H%M},{p},900"),
    ("", "{e},{l},{h},{o},{c},1.5"),
    ("", "{e},17.5,{c},{h},{l},{o}"),
    ("", "{e}000,{o},{c},{h},{l},1.5"),
    ("", "{t:%Y-%m-%d}  {t:%H:%M}   {o} {h}  {l} {c}  "),
    ("https://example.org\nunix,date,symbol,open,high,low,close,Volume BTC",
     "{e}000,{u:%F %T},ES,{p},1"),
    ("open_time,open,high,low,close,volume,close_time", "{e}000,{p},1,{e}999"),
    ("Local time,Open,High,Low,Close", "{u:%d.%m.%Y %T}.000 GMT+0000,{p}"),
    ("date,1. open,2. high,3. low,4. close,5. volume", "{t},{p},1"),
    (",date,open,high,low,close,average,barCount", "{i},{t:%Y%m%d %T} US/Eastern,{p},1,2"),
    ('"time","open","high","low","close"', '"{i}","{t}",{p}'),
    ("Date, Time, Open, High, Low, Last, Volume", "{t:%Y/%-m/%-d}, {t:%T}, {o}, {h}, {l}, {c}, 1"),
    ("ms_of_day,open,high,low,close,volume,count,date", "{ms},{p},1,2,{t:%Y%m%d}"),
    ("#RIC,Domain,Date-Time,GMT Offset,Open,High,Low,Last",
     "ES,Market Price,{u:%FT%T}.000000000Z,-5,{p}"),
    ("v,vw,o,c,h,l,t,n", "1709908200,1.5,{o},{c},{h},{l},{e}000,4"),
    ("Index,ES.Open,ES.High,ES.Low,ES.Close,ES.Volume", "{t},{p},1"),
    ("DateTime,BidOpen,BidHigh,BidLow,BidClose,AskOpen,AskHigh,AskLow,AskClose", "{t},{p},1,1,1,1"),
    ("Date,Open,High,Low,Close,Adj Close,Open Interest,Prev Close", "{t},{p},1,2,3"),
    ("Time (ET),Open Price,High Price,Low Price,Close Price (USD)", "{t:%-m/%-d/%y %-I:%M %p},{p}"),
    ("Date,PX_OPEN,PX_HIGH,PX_LOW,PX_LAST", '"{t:%b %d, %Y %I:%M:%S %p}",{p}'),
    ("time,open,high,low,close", "{t:%a %b %d %T} EST {t:%Y},{p}"),
    ("time,open,high,low,close", "{t:%d%b%Y:%T},{p}"),
    ("time,open,high,low,close", "{t:%d-%b-%y %H:%M},{p}"),
    ("time,open,high,low,close", "{t:%H:%M %d/%m/%Y},{p}"),
    ("time,open,high,low,close", "{u:%Y%m%dT%H%M%S}Z,{p}"),
    ("time,open,high,low,close", "{t:%Y%m%d-%T}.000,{p}"),
    ("time,open,high,low,close", "{u:%F %T} UTC,{p}"),
    ("time,open,high,low,close", "{serial:.9f},{p}"),
    ("time,open,high,low,close", "{e}.0,{p}"),
    ("Date,Time,Open,High,Low,Close", "{t:%F} 00:00:00,1899-12-30 {t:%T},{p}"),
    ("Date,Time,Open,High,Low,Close", "{t:%F},{t:%H.%M},{p}"),
    ("Date,Open,High,Low,Close", "{t:%Y%m%d,%H%M%S},{p}"),
    ("downloaded,when,open,high,low,close", "2024-04-01 08:15:00,{t},{p}"),
    ("date,datetime,open,high,low,close", "{t:%F},{t},{p}"),
    ("id,time,open,high,low,close", "{i},{t},{p}"),
    ("Symbol,ES,,,\nExported,2024-04-01,120,,\n\ntime,open,high,low,close", "{t},{p}"),
    ("日期,开盘,最高,最低,收盘", "{t:%Y}年{t:%m}月{t:%d}日 {t:%H:%M},{p}"),
    ("Czas,Otwarcie,Najwyzszy,Najnizszy,Zamkniecie", "{t},{p}"),
    ("time,open,high,low,close", "{t},${o},${h},${l},${c}"),
    ("Gmt time,Open,High,Low,Close", "{t:%FD%T}.000000000,{p}"),
    ("unix,date,open,high,low,close", "{e:.5E},{t},{p}"),
    (",Unnamed: 0,open,high,low,close", "3{i:04},{t},{p}"),
    ("date,time,open,high,low,close", "{t:%F},{ms},{p}"),
    ("Time,StartPrice,MaxPrice,MinPrice,EndPrice", "{t},{p}"),
    ("Timestamp,OPEN_PRC,HIGH_1,LOW_1,TRDPRC_1,BID_HIGH_1,BID", "{t},{p},1,1"),
    ("time,Open(Ask),High(Ask),Low(Ask),Close(Ask),Open(Bid),High(Bid),Low(Bid),Close(Bid)",
     "{t},1,1,1,1,{p}"),
    ("date,time,open,high,low,close", "{t:%Y.%m.%d},0D{t:%T}.000000000,{p}"),
    ("date,time,open,high,low,close", "{t:%F},0 days {t:%T},{p}"),
    ("year,month,day,hour,minute,open,high,low,close", "{t:%Y,%-m,%-d,%-H,%-M},{p}"),
    ("DD,MM,YYYY,HH,MM,SS,open,high,low,close", "{t:%d,%m,%Y,%H,%M,%S},{p}"),
    ("Date,Hour,Min,Open,Max,Min,Close", "{t:%F,%-H,%-M},{p}"),
    ("Year,Month,Day,Time,Open,High,Low,Close", "{t:%Y,%m,%d,%H:%M},{p}"),
    ("", "{t:%Y,%-m,%-d,%-H,%-M},{p},900"),
    ("time,year,month,day,hour,minute,open,high,low,close", "{e},{u:%Y,%m,%d,%H,%M},{p}"),
    ("| time | open | high | low | close |", "| {t} | {o} | {h} | {l} | {c} |"),
]  # fmt: skip


@pytest.mark.parametrize(("header", "line"), TEMPLATES)
def test_vendor_template(header, line, tmp_path):
    bars = assert_reads(written(tmp_path / "ES.csv", header, line), BARS, timezone=zone_of(line))
    assert bars["asset"].item() == "ES"


@pytest.mark.parametrize(
    ("header", "line", "keys"),
    [
        ("a,b,x,y,z,w", "{t},1,{p}",
         {"columns": {"timestamp": "a", "open": "X", "high": 4, "low": 5, "close": "w"}}),
        ("when,open,high,low,close", "{t:%Y|%j|%H%M},{p}", {"time_format": "%Y|%j|%H%M"}),
        ("", "{t:%y%m%d,%H%M},{p}", {"date_order": "ymd"}),
        ("", "{t}~{o}~{h}~{l}~{c}", {"separator": "~"}),
        ("note\n" * 500 + "time,open,high,low,close", "{t},{p}", {"skip_rows": 500}),
        ("time,open,high,low,close", "{e},{p}", {"epoch_unit": "s", "header_rows": 1}),
    ],
    ids=["columns", "time_format", "date_order", "separator", "skip_rows", "epoch_unit"],
)  # fmt: skip
def test_override(header, line, keys, tmp_path):
    assert_reads(written(tmp_path / "ES.csv", header, line), BARS, timezone=zone_of(line), **keys)


STAMPS = {
    "iso": lambda t: [str(t)],
    "offset": lambda t: [t.tz_localize(NY).isoformat()],
    "us": lambda t: [f"{t:%m/%d/%Y %I:%M %p}"],
    "european": lambda t: [f"{t:%d.%m.%Y %H:%M}"],
    "split": lambda t: [f"{t:%d/%m/%Y}", f"{t:%T}"],
    "compact": lambda t: [f"{t:%Y%m%d}", f"{t:%H%M%S}"],
    **{f"epoch{zeros}": lambda t, z=zeros: [str(epoch(t) * 10**z)] for zeros in (0, 3, 6, 9)},
}


@pytest.mark.slow
@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 1000),
    level=st.sampled_from([25.0, 990.0, 70_000.0]),
    stamp=st.sampled_from(sorted(STAMPS)),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    number=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), (" ", ",")]),
    names=st.sampled_from([PRICES, list("ohlc"), ["OPEN ", "HIGH ", "LOW ", "Last"]]),
    asset=st.sampled_from(["NA", "BRK.B", "ES=F", "EUR/USD", "0700", "null", "../x", "TRUE"]),
    order=st.sampled_from(["rising", "falling", "shuffled"]),
    title=st.booleans(),
    quoted=st.booleans(),
    packed=st.booleans(),
    label=st.sampled_from(["start", "end"]),
    random=st.randoms(use_true_random=True),
)
def test_random_layout(
    seed, level, stamp, separator, encoding, newline, number, names, asset, order, title, quoted,
    packed, label, random,
):  # fmt: skip
    bars = make_bars(minutes=25, seed=seed, level=level).drop(random.sample(range(50), 5))
    marks = str.maketrans(dict(zip(",.", number, strict=True)))
    rows = [
        [*STAMPS[stamp](t + pd.Timedelta(minutes=int(label == "end"))), asset, str(seed), "déjà vu"]
        + [f"{price:,.2f}".translate(marks) for price in prices]
        for t, *prices in bars.itertuples(index=False)
    ]
    rows = {"rising": rows, "falling": rows[::-1], "shuffled": random.sample(rows, 45)}[order]
    header = [*["Date", "Time"][: len(rows[0]) - 7], "Symbol", "Volume", "Note", *names]
    columns = random.sample(range(len(header)), len(header))
    text = io.StringIO()
    quoting = csv.QUOTE_ALL if quoted else csv.QUOTE_MINIMAL
    writer = csv.writer(text, delimiter=separator, lineterminator=newline, quoting=quoting)
    writer.writerows([["Minute bars"], []] * title)
    writer.writerows([row[i] for i in columns] for row in [header, *rows])
    content = text.getvalue().encode(encoding)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "bars")
        path.write_bytes(gzip.compress(content) if packed else content)
        assert_bars(read(path, label=label)[0], bars, asset)


@pytest.mark.parametrize("swap", [False, True])
@pytest.mark.parametrize("form", ["csv", "parquet", "frame", "joined"])
def test_assets_side_by_side(form, swap, tmp_path):
    frames = {"C": BARS, "BRK.B": make_bars(seed=1).drop([0, 7])}
    wide = pd.concat({a: f.set_index("timestamp") for a, f in frames.items()}, axis=1, sort=True)
    wide = wide.swaplevel(axis=1).sort_index(axis=1) if swap else wide
    if form == "joined":
        wide.columns = wide.columns.map("_".join)
    path = tmp_path / "bars"
    wide.to_parquet(path) if form == "parquet" else wide.to_csv(path)
    bars, notes = read(wide if form == "frame" else path)
    for asset, frame in frames.items():
        assert_bars(bars, frame, asset)
    assert notes == []


def test_matrix_of_closes_needs_wide(tmp_path):
    closes = pd.DataFrame({"time": BARS["timestamp"], "C": BARS["close"], "T": BARS["open"]})
    path = save(closes, tmp_path / "closes.csv")
    with pytest.raises(InputError, match="wide = true"):
        read(path)
    bars, _ = read(path, wide=True)
    assert (bars["close"].sel(asset="T").values.ravel() == BARS["open"]).all()


@pytest.mark.parametrize(
    ("name", "keys", "asset"),
    [
        ("BRK.B.csv", {}, "BRK.B"),
        ("600519.CSV", {}, "600519"),
        ("ES_2024-03-08.csv", {}, "ES"),
        ("20240308_ES.txt", {}, "ES"),
        ("ES/2024/03/2024-03-08.csv", {}, "ES"),
        ("symbol=EUR%2FUSD/year=2024/part-0.csv", {}, "EUR/USD"),
        ("ES_2024.csv", {}, "ES"),
        ("2024_ES_1min.csv", {}, "ES_1min"),
        ("ES-2020-2024.csv", {}, "ES"),
        ("ES/2024.csv", {}, "ES"),
        ("2020.csv", {}, "2020"),
        ("TSE_2020.csv", {}, "TSE_2020"),
        ("ES_202403081000_202403131059.csv", {}, "ES"),
        ("ES/20240308_trade.csv", {}, "ES"),
        ("ES/1min/2024-03-08.csv", {}, "ES"),
        ("ES_2024-03-08_message.csv", {}, "ES_message"),
        ("ES_2024-03-08_to_2024-03-13.csv", {}, "ES"),
        ("ES/M1.csv", {}, "ES"),
        ("ES/interval=1m/08-03-2024.csv", {}, "ES"),
        ("ES/2024-03-08/bars.csv", {}, "ES"),
        ("ES/202403/1m_ohlcv.csv", {}, "ES"),
        ("ES/2024/Mar/page_2.csv", {}, "ES"),
        ("ES/2024Q1/1709910000.csv", {}, "ES"),
        ("ES/date=2024-03-08/048786e6a1b24c0f9d3e5a7b8c9d0e1f-0.csv", {}, "ES"),
        ("ES/3f2b8c1e-9a4d-4e6f-b1c2-7d8e9f0a1b2c.csv", {}, "ES"),
        ("ES/bars.csv", {}, "bars"),
        *((f"US/{name}.csv", {}, name) for name in ("MAR", "3M", "DAY", "200002", "FACE", "BAR")),
        ("DAT_ES_M1.csv", {"asset_pattern": "DAT_(.+)_M1"}, "ES"),
        ("x.csv", {"asset": "a/b"}, "a/b"),
    ],
)
def test_asset_from_path(name, keys, asset, tmp_path):
    assert read(save(BARS, tmp_path / name), **keys)[0]["asset"].item() == asset


def test_date_order_settled_late_in_the_file(tmp_path):
    bars = make_bars(["2024-03-04", "2024-03-05", "2024-03-06", "2024-03-13"])[:181]
    path = save(bars, tmp_path / "a.csv", date_format="%m/%d/%Y %H:%M")
    assert_reads(path, bars)
    with pytest.raises(InputError, match='date_order = "mdy"'):
        read(path, date_order="dmy")


def test_date_order_settled_by_another_file(tmp_path):
    style = {"date_format": "%m/%d/%Y %H:%M"}
    save(BARS[:60], tmp_path / "a.csv", **style)
    with pytest.raises(InputError, match=r"a\.csv.*ambiguous"):
        read(tmp_path, asset="ES")
    save(BARS[60:], tmp_path / "b.csv", **style)
    assert_reads(tmp_path, BARS, asset="ES")
    assert 'date_order = "mdy"\n' in describe(str(tmp_path))
    save(BARS[60:], tmp_path / "c.csv", date_format="%d/%m/%Y %H:%M")
    with pytest.raises(InputError, match=r"c\.csv.*not in the order"):
        read(tmp_path, asset="ES")


@pytest.mark.parametrize(
    ("header", "line"),
    [("time,o,h,l,c", "{t:%H:%M},{p}"), ("time,o,h,l,c", "{t:%H%M%S},{p}"), ("", "{ms},{p},900")],
)
def test_date_from_the_path(header, line, tmp_path):
    written(tmp_path / "ES_20240308.csv", header, line, BARS[:60])
    written(tmp_path / "ES_2024-03-13.csv", header, line, BARS[60:])
    assert_reads(tmp_path, BARS)
    with pytest.raises(InputError, match="Minute bars need both"):
        read(written(tmp_path / "ES_20240308_20240313.csv", header, line))


def test_volume_is_not_taken_for_a_serial_date(tmp_path):
    path = written(tmp_path / "ES.csv", "time,close,volume", "{t:%T},{c},30{i:03}", BARS[:60])
    with pytest.raises(InputError, match="no column of time stamps"):
        read(path)


def test_header_that_names_utc(tmp_path):
    path = written(tmp_path / "a.csv", "Gmt time,o,h,l,c", "{u:%F %T},{p}")
    assert_reads(path, BARS, timezone=None)
    with pytest.raises(InputError, match="no time zone"):
        read(written(path, "Time (UTC+2),o,h,l,c", "{u:%F %T},{p}"), timezone=None)


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("gbk", "代码,时间,收盘,开盘,最高,最低"),
        ("cp932", "コード,日時,終値,始値,高値,安値"),
        ("cp949", "종목코드,time,종가,시가,고가,저가"),
        ("cp1251", "Тикер,Время,Закрытие,Открытие,Максимум,Минимум"),
    ],
)
def test_code_page_shows_in_the_header(encoding, header, tmp_path):
    path = written(tmp_path / "a.csv", header, "0700,{t},{c},{o},{h},{l}")
    path.write_bytes(path.read_text("utf-8").encode(encoding))
    assert assert_reads(path, BARS)["asset"].item() == "0700"


@pytest.mark.parametrize(
    ("stamp", "scale", "keys"), [("ts_event", 10**9, {}), ("time", 10**4, {"implied_decimals": 4})]
)
def test_prices_without_a_decimal_mark(stamp, scale, keys, tmp_path):
    whole = (BARS[PRICES] * scale).round().astype(int).assign(**{stamp: BARS["timestamp"]})
    assert_reads(save(whole, tmp_path / "a.csv"), BARS, **keys)


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("", "{t:%m/%d/%Y,%T},{x},{below},{above},100"),
        ("", "{t:%Y%m%d %H%M%S}250,{x},{above},0"),
        ("", "EUR/USD,{t:%Y%m%d %T}.250,{x},{above}"),
        ("", "{e},{x},0.{i}1"),
        ("", "{t},1,7{i:03},{x},11"),
        ("", "3400000{i:03},{x},0.{i}1,7.5,{e}250,True"),
        ("time,Ask,Bid,AskVolume,BidVolume", "{t},{above},{x},1.5,2.5"),
        ("time,bid,ask,last,volume", "{t},{x},{above},,"),
        ("time,bid,ask,last,volume", "{t},{x},{above},0.0,0"),
        ("time,bid,ask,last,volume", "{t},{below},{above},{x},1"),
        ("time,close,last", "{t},90.5,{x}"),
        ("time,close,bid,ask", "{t},90.5,{x},{above}"),
        ("", "{t},90.5,{x},11"),
        ("", "{t},0.01,{x},11"),
        ("time,open,high,low,last", "{t},0,{above},{below},{x}"),
        ("time,open,high,low,last", "{t},90.5,99,80,{x}"),
    ],
)
def test_tick_template(header, line, tmp_path):
    bars = make_bars(level=90)
    ticks = [
        (t + pd.Timedelta(seconds=second), x)
        for t, *prices in bars.itertuples(index=False)
        for second, x in zip((1, 15, 31, 59), prices, strict=True)
    ]
    lines = (
        line.format(t=t, e=epoch(t), i=i, x=x, below=f"{x - 0.01:.2f}", above=f"{x + 0.01:.2f}")
        for i, (t, x) in enumerate(ticks)
    )
    (path := tmp_path / "a.csv").write_text("\n".join([header, *lines]).lstrip())
    assert_reads(path, bars, timezone=zone_of(line))


def test_three_unnamed_prices_of_bars_are_not_guessed(tmp_path):
    with pytest.raises(InputError, match="no close column"):
        read(written(tmp_path / "a.csv", "", "{t},{h},{l},{c}"))


def test_ragged_lines_and_stray_quotes_lose_no_bar(tmp_path):
    lines = BARS.assign(note="x").to_csv(index=False).splitlines()
    lines[3] += ",,"
    lines[5] = lines[5].removesuffix(",x")
    lines[7], lines[70] = lines[7][:-1] + '"stray', lines[70] + '"'
    lines[90] = lines[90][:-1] + '"two\nlines"'
    lines[100:100] = ["", "Page 2", lines[0]]
    (path := tmp_path / "a.csv").write_text("\n".join(lines))
    bars, notes = read(path)
    assert_bars(bars, BARS)
    assert [note.split(", ")[1][:8] for note in notes] == ["line 103", "line 104"]
