"""Frames of other libraries, and the ways in which Arrow can hold a symbol."""

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from mqdist.schema.errors import InputError
from tests.ingestion.support import assert_bars, assert_reads, make_bars, read

FRAMES = {"AAA": make_bars(), "BBB": make_bars(seed=1)}
TABLE = pd.concat([f.assign(symbol=name) for name, f in FRAMES.items()], ignore_index=True)
ARROW = pa.Table.from_pandas(TABLE.drop(columns="symbol"))
SYMBOLS = pa.array(TABLE["symbol"].tolist())


def assert_both(data):
    bars, notes = read(data)
    assert (bars["asset"].values.tolist(), notes) == (list(FRAMES), [])
    for name, frame in FRAMES.items():
        assert_bars(bars, frame, name)


def categories(index, values):
    codes = pa.array([0] * 120 + [1] * 120, index)
    return pa.DictionaryArray.from_arrays(codes, pa.array(list(FRAMES), values))


@pytest.mark.parametrize(
    "symbols",
    [
        categories(pa.uint32(), pa.string_view()),
        categories(pa.uint8(), pa.large_string()),
        categories(pa.int8(), pa.binary()),
        pa.array(SYMBOLS.to_pylist(), pa.string_view()),
        pa.array(SYMBOLS.to_pylist(), pa.binary(3)),
        pc.run_end_encode(SYMBOLS),
    ],
    ids=lambda symbols: str(symbols.type),
)
def test_symbols_in_any_encoding(symbols, tmp_path):
    table = ARROW.append_column("symbol", symbols)
    assert_both(table)
    for writer in (pa.ipc.new_file, pa.ipc.new_stream):
        with writer(path := tmp_path / "bars.arrow", table.schema) as file:
            file.write_table(table, max_chunksize=7)
        assert_both(path)


def test_a_stream_that_can_be_read_once():
    assert_both(ARROW.append_column("symbol", SYMBOLS).to_reader(max_chunksize=1))


def test_polars():
    pl = pytest.importorskip("polars")
    frame = pl.from_pandas(TABLE).with_columns(pl.col("symbol").cast(pl.Categorical))
    assert_both(frame)
    assert_both(frame.lazy().with_columns(pl.col("close").cast(pl.String)))


def test_duckdb():
    with pytest.importorskip("duckdb").connect() as database:
        database.register("bars", ARROW.append_column("symbol", SYMBOLS))
        assert_both(database.sql("select * replace (close::decimal(9, 2) as close) from bars"))


def test_dask():
    frame = dd.from_pandas(TABLE, npartitions=20)
    assert_both(frame)
    assert_both(dd.from_pandas(TABLE.set_index("timestamp"), npartitions=3))
    assert_reads(frame[frame["symbol"] == "BBB"], FRAMES["BBB"])


def test_a_table_read_without_a_header():
    assert_reads(FRAMES["AAA"].set_axis(range(5), axis=1), FRAMES["AAA"])


def test_what_is_no_frame_is_named_with_its_library():
    with pytest.raises(InputError, match=r"from a numpy\.ndarray"):
        read(TABLE.to_numpy())


@pytest.mark.parametrize("saved", [False, True])
def test_periods_are_stamped_by_their_start(saved, tmp_path):
    frame = make_bars().set_index("timestamp").to_period("min")
    frame.to_parquet(path := tmp_path / "ES.parquet")
    assert_reads(path if saved else frame, make_bars())
