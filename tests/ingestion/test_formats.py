"""Containers, data from Python, limits, refusals and `inspect`."""

import gzip
import pickle
import tomllib
import zipfile

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

from mqdist.cli.inspect import describe
from mqdist.jobs.bars import write_bars
from mqdist.results.bars import open_bars
from mqdist.schema.errors import InputError
from mqdist.schema.session import Session
from mqdist.schema.source import Source, SourceKeys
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

BARS = make_bars()
TEXT = BARS.to_csv(index=False)
STAMPS = BARS["timestamp"]
TYPED = {
    "naive": BARS,
    "aware index": BARS.set_index("timestamp").tz_localize(NY).tz_convert("Asia/Tokyo"),
    "unnamed index": BARS.set_index("timestamp").rename_axis(None),
    "date and time": BARS[PRICES].assign(date=STAMPS.dt.date, time=STAMPS.dt.time),
    "date and duration": BARS[PRICES].assign(
        date=STAMPS.dt.normalize(), time=STAMPS - STAMPS.dt.normalize()
    ),
    "float32": BARS.astype(dict.fromkeys(PRICES, "float32")),
    "text": BARS.astype(str),
    "category": BARS.assign(symbol=pd.Categorical(["ES"] * len(BARS))).set_index(
        ["symbol", "timestamp"]
    ),
}


@pytest.mark.parametrize("suffix", ["gz", "zip", "bz2", "xz"])
def test_compressed(suffix, tmp_path):
    assert assert_reads(save(BARS, tmp_path / f"ES.csv.{suffix}"), BARS)["asset"] == "ES"


def test_zstd(tmp_path):
    (path := tmp_path / "ES.csv.zst").write_bytes(pa.compress(TEXT.encode(), "zstd", asbytes=True))
    assert_reads(path, BARS)


@pytest.mark.parametrize("form", TYPED)
def test_typed_columns(form, tmp_path):
    frame = TYPED[form]
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_feather(tmp_path / "a.feather")
    for data in (frame, tmp_path / "a.parquet", tmp_path / "a.feather"):
        assert_reads(data, BARS, timezone=None if form == "aware index" else NY)


@pytest.mark.parametrize("form", ["naive", "date and time"])
def test_workbook_with_a_sheet_for_each_asset(form, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["Minute bars"]}).to_excel(book, sheet_name="Notes")
        TYPED[form].to_excel(book, sheet_name="ES", startrow=2, startcol=1, index=False)
        make_bars(seed=1).to_excel(book, sheet_name="NQ")
    bars, [note] = read(path)
    assert_bars(bars, BARS, "ES")
    assert_bars(bars, make_bars(seed=1), "NQ")
    assert "Notes" in note
    assert_reads(path, BARS, sheet="ES")


def test_archive_of_several_files(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "all.zip", "w") as archive:
        archive.writestr("bars/ES.csv", TEXT)
        archive.writestr("bars/NQ.csv.gz", gzip.compress(TEXT.encode()))
        archive.writestr("__MACOSX/._ES.csv", b"\0\5\26\7")
        archive.writestr("README.txt", "Bars, as sold.")
    assert list(read(path)[0]["asset"]) == ["ES", "NQ"]


def test_through_fsspec():
    fsspec.filesystem("memory").pipe_file("/vendor/ES.csv.gz", gzip.compress(TEXT.encode()))
    assert_reads("memory://vendor/*.gz", BARS)


def test_dataset_by_time_and_asset():
    frames = {"ES": BARS, "NQ": make_bars(seed=1)}
    table = pd.concat({a: f.set_index("timestamp") for a, f in frames.items()}, names=["asset"])
    bars, _ = read(table.to_xarray())
    for asset, frame in frames.items():
        assert_bars(bars, frame, asset)


def test_bars_on_a_grid_round_trip(tmp_path):
    session = HOUR | {"breaks": [("10:20", "10:30")]}
    bars, _ = read(BARS, session)
    write_bars(bars.isel(day=[1]), tmp_path)
    write_bars(bars.isel(day=[0]).chunk(), tmp_path)
    xr.testing.assert_identical(open_bars(tmp_path).compute(), bars)
    with pytest.raises(InputError, match="another session"):
        write_bars(bars, tmp_path, session=HOUR)


def test_prices_keep_every_digit(tmp_path):
    bars = BARS.assign(**{name: BARS[name] / 7e7 for name in PRICES})
    assert_reads(save(bars, tmp_path / "a.csv"), bars)


def test_tables_add_up_and_the_later_wins(tmp_path):
    corrected = BARS.assign(high=BARS["high"] + 1)
    for table in (BARS[:40], corrected[30:], corrected[30:]):
        write_bars(table, tmp_path, session=HOUR, timezone=NY, asset="ES")
    assert_bars(open_bars(tmp_path), pd.concat([BARS[:30], corrected[30:]]))


def daily():
    return make_bars(pd.bdate_range("2024-03-04", periods=9), minutes=1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: gzip.compress(TEXT.encode())[:-200], "cannot be read"),
        (lambda: b"PAR1" + bytes(100), "cannot be read"),
        (lambda: b"<html>Too many requests</html>", "web page.*Too many requests"),
        (lambda: np.random.default_rng(0).bytes(5000), "binary file"),
        (lambda: b'{"code": -1121, "msg": "Invalid symbol."}', "JSON.*Invalid symbol"),
        (lambda: b'{"error": ["Unknown pair"], "result": []}', "JSON.*Unknown pair"),
        (lambda: BARS.to_json(orient="records", date_format="iso").encode()[:-30], "cut short"),
        (lambda: pa.compress(b"DBN\x02" + bytes(90), "zstd", asbytes=True), "Databento.*Parquet"),
        (lambda: pickle.dumps(BARS), "pickle.*write_bars"),
        (lambda: b"SQLite format 3\0" + bytes(90), "database"),
        (lambda: b"version https://git-lfs.github.com/spec/v1\nsize 9\n", "git lfs pull"),
        (lambda: b"time,close\n" + b"1.70991E+12,5100.25\n" * 9, "spreadsheet has rounded"),
        (lambda: b"time,close\n36000,5100.25\n36060,5100.5\n36120,5100\n", "only times of day"),
        (lambda: b"", "holds no bars"),
        (lambda: b"x" * (3 << 20), "line is longer"),
        (lambda: TEXT.encode() * 20 + b"x" * (3 << 20) + b"\n", "line is longer"),
        (lambda: b"2024-03-08 10:00" + b",1" * 30_000, "columns"),
        (lambda: gzip.compress(TEXT.encode() + (b"," * 999 + b"\n") * 50_000), "unpacks to more"),
        (lambda: daily().to_csv(index=False).encode(), "a day apart"),
        (lambda: daily().to_csv(index=False, date_format="%F").encode(), "no time of day"),
        (lambda: TEXT.replace("high,low", "low,high").encode(), "cannot be used.*are swapped"),
        (lambda: BARS.assign(Close=1.5).to_csv(index=False).encode(), "both be the close"),
        (lambda: b"time;close\n2024-03-08 10:00;1,234\n", "decimals or thousands"),
        (lambda: pd.concat([BARS, make_bars(seed=1)]).to_csv().encode(), "asset_column"),
    ],
)
def test_refusal_names_the_file_and_leaves_nothing(content, message, tmp_path):
    (path := tmp_path / "odd.csv").write_bytes(content())
    with pytest.raises(InputError, match=rf"odd\.csv: .*{message}"):
        write_bars(path, tmp_path / "store", timezone=NY)
    assert not (tmp_path / "store").exists()


@pytest.mark.parametrize(
    ("section", "keys", "message"),
    [
        (Session, {"bar_minutes": 7}, "whole number"),
        (Session, {"breaks": [["09:00", "11:00"]]}, "not inside"),
        (Session, {"start": 930}, "time of day"),
        (Session, {"start": "09:30:10"}, "whole minute"),
        (Source, {"files": "a", "asset": "ES", "asset_column": "id"}, "Keep one"),
        (Source, {"files": "a", "columns": {"date": "d"}}, "both date and time"),
        (Source, {"files": "a", "encoding": "latin-99"}, "not an encoding"),
        (Source, {"files": "a", "asset_pattern": "("}, "one group"),
        (Source, {"files": "a", "force_timezone": True}, "needs a timezone"),
        (Source, {"files": "a", "rename": {"A": "B", "B": "C"}}, "final name"),
    ],
)
def test_wrong_keys(section, keys, message):
    with pytest.raises(InputError, match=message):
        section.parse(keys, "catalog")


def test_keywords_are_the_keys_of_a_source():
    assert {*SourceKeys.__annotations__, "files", "storage_options"} == set(Source.model_fields)


def test_inspect_prints_an_entry_that_reads_the_file(tmp_path):
    path = save(BARS[:60], tmp_path / 'it\'s "ES".csv', date_format="%m/%d/%Y %H:%M")

    def entry(text):
        return tomllib.loads(text[text.index("[[source]]") :])["source"][0]

    unsure = describe(str(path))
    assert entry(unsure) == {"files": str(path)}
    assert unsure.count("REQUIRED") == 2

    sure = describe(str(path), timezone=NY, date_order="mdy", label=None)
    assert "REQUIRED" not in sure
    assert f"2024-03-08 10:00  {BARS['open'][0]}" in sure
    keys = entry(sure)
    assert_reads(keys.pop("files"), BARS[:60], **keys)
