"""Tables whose columns have types: Parquet, Feather and Arrow's stream format."""

import ast
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from mqdist.ingestion.detect.names import header_of
from mqdist.ingestion.formats import limits
from mqdist.ingestion.formats.delimited import Opener
from mqdist.ingestion.formats.table import SAMPLE_ROWS, Batch, Header, Table, Wanted
from mqdist.ingestion.parse.text import as_text

BATCH_ROWS = 1 << 18
# Given the positions of some columns and a number of rows, yields those columns in batches.
ColumnReader = Callable[[Sequence[int], int], Iterable[Sequence[pa.Array]]]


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

    return columnar_table(names, read, "Parquet")


def feather_table(opener: Opener) -> Table | None:
    def batches(stream: IO[bytes]) -> Iterator[pa.RecordBatch]:
        file = pa.ipc.open_file(stream)
        return map(file.get_batch, range(file.num_record_batches))

    return _ipc_table(opener, batches, "Feather")


def arrow_stream_table(opener: Opener) -> Table | None:
    return _ipc_table(opener, pa.ipc.open_stream, "Arrow stream")


def _ipc_table(
    opener: Opener, batches: Callable[[IO[bytes]], Iterator[pa.RecordBatch]], kind: str
) -> Table | None:
    with opener() as stream:
        names: list[str] = next((batch.schema.names for batch in batches(stream)), [])

    def read(positions: Sequence[int], rows: int) -> Iterator[Sequence[pa.Array]]:
        with opener() as stream:
            for batch in batches(stream):
                yield from sliced(batch.select(positions), rows)

    return columnar_table(names, read, kind)


def sliced(table: pa.Table | pa.RecordBatch, rows: int) -> Iterator[Sequence[pa.Array]]:
    for start in range(0, len(table), rows):
        yield table.slice(start, rows).columns


def columnar_table(names: Sequence[object], read: ColumnReader, kind: str) -> Table | None:
    header = _header(names)

    def gathered(positions: Sequence[int], rows: int, least: int) -> Iterator[list[pa.Array]]:
        """Writers may cut a table into tiny batches, which show too little of its pattern."""
        held: list[list[pa.Array]] = []
        count = 0
        for columns in read(positions, rows):
            held.append([_plain(column) for column in columns])
            if (count := count + len(columns[0])) >= least:
                yield _joined(held)
                held, count = [], 0
        if count:
            yield _joined(held)

    def batches(wanted: Wanted, decimal: str, span: tuple[int, int] | None) -> Iterator[Batch]:
        row, rows = 0, max(5000, BATCH_ROWS * 8 // max(8, len(wanted)))
        for columns in gathered(list(wanted), rows, rows // 8):
            lines = np.arange(row + 1, (row := row + len(columns[0])) + 1)
            yield Batch(dict(zip(wanted, columns, strict=True)), lines, (), row)

    if not names or not (first := next(gathered(range(len(names)), 4096, SAMPLE_ROWS), None)):
        return None
    return Table(header, list(map(_sample, first)), batches, {"format": kind})


def _plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Without the encodings that Arrow's functions do not all support."""
    if isinstance(column, pa.ChunkedArray):
        return _joined([[_plain(chunk)] for chunk in column.chunks])[0]
    if isinstance(column, pa.ExtensionArray):
        if column.type.extension_name == "pandas.period":
            return pa.array(column.to_pandas().dt.start_time)
        return _plain(column.storage)
    if pa.types.is_run_end_encoded(column.type):
        return _plain(pc.run_end_decode(column))
    if pa.types.is_string_view(column.type) or pa.types.is_binary_view(column.type):
        return column.cast(pa.large_binary()).cast(pa.string())
    if pa.types.is_dictionary(column.type):
        values, codes = _plain(column.dictionary), column.indices.cast(pa.int32())
        if pa.types.is_string(values.type) or pa.types.is_large_string(values.type):
            return pa.DictionaryArray.from_arrays(codes, values.cast(pa.string()))
        return values.take(codes)
    return column


def _joined(batches: Sequence[list[pa.Array]]) -> list[pa.Array]:
    def joined(parts: Sequence[pa.Array]) -> pa.Array:
        if len({part.type for part in parts}) > 1:  # pandas guesses each part's type anew
            parts = [part.cast(pa.string()) for part in parts]
        return pa.concat_arrays(parts)

    return batches[0] if len(batches) == 1 else list(map(joined, zip(*batches, strict=True)))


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
    if isinstance(name, float) and name.is_integer():
        name = int(name)
    return ["" if name is None or str(name).startswith("__index") else str(name).strip()]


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
