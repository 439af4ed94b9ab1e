"""JSON in the shapes that exchanges' APIs and pandas give it."""

import gzip
import json
import zipfile

import pytest

from tests.ingestion.support import NY, PRICES, assert_bars, assert_reads, make_bars, read

BARS = make_bars()
AWARE = BARS.assign(timestamp=BARS["timestamp"].dt.tz_localize(NY).dt.tz_convert("UTC"))
ROWS = [
    (int(t.timestamp()), f"{t:%FT%T}Z", *prices) for t, *prices in AWARE.itertuples(index=False)
]
LISTS = [[e * 1000, *map(str, prices), "12.5", e * 1000 + 59_999] for e, _, *prices in ROWS]
SHORT = [{"t": iso, **dict(zip("ohlc", prices, strict=True)), "v": 9} for _, iso, *prices in ROWS]
COLUMNS = {name: BARS[name].tolist() for name in PRICES}
EPOCHS = [row[0] for row in ROWS]


def prices(bar, names):
    return dict(zip(names, (bar[key] for key in "ohlc"), strict=True))


DOCUMENTS = {
    "lists": ("file", LISTS),
    "lists, low first": ("file", [[e, low, h, o, c, 1.5] for e, _, o, h, low, c in ROWS[::-1]]),
    "under the pair": ("XBTUSD", {"error": [], "result": {"XBTUSD": LISTS, "last": EPOCHS[-1]}}),
    "beside a symbol": ("BTC", {"retMsg": "OK", "result": {"symbol": "BTC", "list": LISTS[::-1]}}),
    "objects": ("NA", {"ticker": "NA", "results": SHORT, "status": "OK"}),
    "columns": ("file", {"s": "ok", "t": EPOCHS} | {n[0]: c for n, c in COLUMNS.items()}),
    "nested columns": (
        "ES=F",
        {"chart": {"result": [{
            "meta": {"symbol": "ES=F", "periods": [[{"start": EPOCHS[0], "gmtoffset": -18000}]]},
            "timestamp": EPOCHS, "indicators": {"quote": [COLUMNS]},
        }]}},
    ),
    "by stamp": (
        "IBM",
        {"Meta Data": {"2. Symbol": "IBM", "3. Last Refreshed": ROWS[-1][1]},
         "Time Series (1min)": {b["t"]: prices(b, [f"1. {n}" for n in PRICES]) for b in SHORT}},
    ),
    "quotes": (
        "EUR_USD",
        {"instrument": "EUR_USD", "candles": [
            {"time": b["t"], "ask": dict.fromkeys("ohlc", "1"), "mid": prices(b, "ohlc")}
            for b in SHORT
        ]},
    ),
    **{
        f"pandas {orient}": ("file", json.loads(AWARE.to_json(orient=orient, date_format="iso")))
        for orient in ("records", "columns", "index", "split", "values", "table")
    },
    **{
        f"indexed {o}": (
            "file", json.loads(AWARE.set_index("timestamp").to_json(orient=o, date_format="iso"))
        )
        for o in ("columns", "index", "split")
    },
}  # fmt: skip
LINES = {
    "lists": ("file", LISTS),
    "pages": ("file", [{"data": SHORT[:50]}, {"data": []}, {"data": SHORT[50:]}]),
    "headed": (
        "0700",
        [{"hd": {"ts_event": b["t"]}, "symbol": "0700"} | prices(b, PRICES) for b in SHORT],
    ),
    "stream": (
        "BTC",
        [{"id": 1}, *({"e": "kline", "k": b | {"s": "BTC", "x": True}} for b in SHORT)],
    ),
}


def as_lines(values):
    return "".join(json.dumps(value) + "\n" for value in values)


@pytest.mark.parametrize("shape", DOCUMENTS)
@pytest.mark.parametrize("indent", [None, 1])
def test_document(shape, indent, tmp_path):
    asset, document = DOCUMENTS[shape]
    encoding = "utf-16" if indent else "utf-8"
    (path := tmp_path / "file.json").write_text(json.dumps(document, indent=indent), encoding)
    assert assert_reads(path, BARS, timezone=None)["asset"].item() == asset


@pytest.mark.parametrize("shape", LINES)
def test_lines(shape, tmp_path, monkeypatch):
    monkeypatch.setattr("mqdist.ingestion.formats.json_text._EXAMINED_RECORDS", 40)
    asset, values = LINES[shape]
    (path := tmp_path / "file.jsonl.gz").write_bytes(gzip.compress(as_lines(values).encode()))
    assert assert_reads(path, BARS, timezone=None)["asset"].item() == asset


def test_tables_side_by_side_are_assets(tmp_path):
    (path := tmp_path / "a.json").write_text(json.dumps({"bars": {"aapl": SHORT, "T": SHORT[:70]}}))
    bars, _ = read(path, timezone=None)
    assert_bars(bars, BARS, "aapl")
    assert_bars(bars, BARS[:70], "T")


def test_stamps_as_people_write_them(tmp_path):
    table = BARS.assign(timestamp=BARS["timestamp"].dt.strftime("%d.%m.%Y %H:%M"))
    table.to_json(path := tmp_path / "a.json", orient="records")
    assert_reads(path, BARS)


def test_closes_by_asset_and_stamp(tmp_path):
    AWARE.set_index("timestamp").set_axis(list("WXYZ"), axis=1).to_json(
        path := tmp_path / "a.json", date_format="iso"
    )
    assert read(path, timezone=None, wide=True)[0]["asset"].values.tolist() == list("WXYZ")


def test_a_broken_line_is_reported(tmp_path):
    (path := tmp_path / "a.jsonl").write_text(as_lines(SHORT)[:-20])
    bars, [note] = read(path, timezone=None)
    assert_bars(bars, BARS[:-1])
    assert "line 120" in note


def test_descriptions_and_empty_answers_are_passed_over(tmp_path):
    with zipfile.ZipFile(tmp_path / "ES.zip", "w") as archive:
        archive.writestr("condition.json", '[{"date": "2024-03-08", "condition": "ok", "n": 3}]')
        archive.writestr("ES.csv", BARS.to_csv(index=False))
    (tmp_path / "ES_2024-03-09.json").write_text('{"ticker": "ES", "results": []}')
    bars, notes = read(tmp_path)
    assert_bars(bars, BARS)
    assert len(notes) == 2 and all("holds no bars" in note for note in notes)
