"""Tables whose columns have types: Parquet, Feather and pandas."""

import ast
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mqdist.ingestion.detect.names import header_of
from mqdist.ingestion.formats import limits
from mqdist.ingestion.formats.delimited import Opener
from mqdist.ingestion.formats.table import SAMPLE_ROWS, Batch, Header, Table, Wanted
from mqdist.ingestion.parse.numbers import as_text

if TYPE_CHECKING:
    import pandas as pd

BATCH_ROWS = 1 << 18
# Given the positions of some columns and a number of rows, yields those columns in batches.
Reader = Callable[[Sequence[int], int], Iterable[Sequence[pa.Array]]]


def parquet_table(opener: Opener) -> Table | None:
    with opener() as stream:
        file = pq.ParquetFile(stream)
        names = file.schema_arrow.names
        limits.check_unpacked(file.metadata.num_rows, stream.seek(0, 2))

    def read(positions: Sequence[int], rows: int) -> Iterator[Sequence[pa.Array]]:
        with opener() as stream:
            chosen = [names[i] for i in positions]
            file = pq.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False)
            for batch in file.iter_batches(rows, columns=chosen, use_threads=False):
                yield [batch[name] for name in chosen]

    return _table(_header(names), read, "Parquet")


def feather_table(opener: Opener) -> Table | None:
    with opener() as stream:
        names = pa.ipc.open_file(stream).schema.names

    def read(positions: Sequence[int], rows: int) -> Iterator[Sequence[pa.Array]]:
        with opener() as stream:
            file = pa.ipc.open_file(stream)
            for i in range(file.num_record_batches):
                batch = file.get_batch(i)
                for start in range(0, len(batch), rows):
                    yield [batch[position][start : start + rows] for position in positions]

    return _table(_header(names), read, "Feather")


def frame_table(frame: "pd.DataFrame") -> Table | None:
    levels = [
        frame.index.get_level_values(i)
        for i, name in enumerate(frame.index.names)
        if name not in frame.columns
    ]
    # An unnamed index of row numbers is no column.
    levels = [
        level
        for level in levels
        if level.name is not None or level.dtype.kind != "i" or level.min() > 10**8
    ]
    series = [*levels, *(column for _, column in frame.items())]

    def read(positions: Sequence[int], rows: int) -> Iterator[Sequence[pa.Array]]:
        for start in range(0, len(frame), rows):
            yield [_from_pandas(series[i].array[start : start + rows]) for i in positions]

    return _table(_header([column.name for column in series]), read, "DataFrame")


def _from_pandas(values: object) -> pa.Array:
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # values of mixed types
        array = pa.array(np.asarray(values).astype(str))
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _header(names: Sequence[object]) -> Header:
    limits.check_columns(len(names))
    levels = list(map(_levels, names))
    depth = max(map(len, levels), default=1)
    rows = [[name[i] if len(name) == depth else "" for name in levels] for i in range(depth)]
    header = header_of(rows, owners_given=depth > 1)
    # Beside columns of several levels, the index has one.
    flat = [
        name[0] if not any(name[1:]) else n for name, n in zip(levels, header.names, strict=True)
    ]
    return Header(flat, header.owners)


def _levels(name: object) -> list[str]:
    if isinstance(name, str) and name.startswith("('") and name.endswith("')"):
        name = ast.literal_eval(name)  # how pandas saves the levels of a column's name
    if isinstance(name, tuple):
        return [str(level) for level in name]
    return [name.strip() if isinstance(name, str) and not name.startswith("__index") else ""]


def _table(header: Header, read: Reader, kind: str) -> Table | None:
    if not header.names or not (first := next(iter(read(range(len(header.names)), 4096)), None)):
        return None

    def batches(wanted: Wanted, decimal: str, span: tuple[int, int] | None) -> Iterator[Batch]:
        row = 0
        for columns in read(list(wanted), max(1000, BATCH_ROWS * 8 // max(8, len(wanted)))):
            lines = np.arange(row + 1, (row := row + len(columns[0])) + 1)
            yield Batch(dict(zip(wanted, columns, strict=True)), lines, (), row)

    return Table(header, list(map(_sample, first)), batches, {"format": kind})


def _sample(column: pa.Array) -> list[str]:
    column = column[:SAMPLE_ROWS]
    if pa.types.is_duration(column.type):
        return [str(value).removeprefix("0 days ") for value in column.to_pylist()]
    if pa.types.is_floating(column.type):
        return [repr(value).removesuffix(".0") for value in column.to_pylist()]
    try:
        return as_text(column).to_pylist()
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # lists, structures, raw bytes
        return [""] * len(column)
