"""Tables in memory: pandas, Dask, and whatever speaks Arrow, such as polars and DuckDB."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from mqdist.ingestion.formats.columnar import columnar_table, sliced
from mqdist.ingestion.formats.table import Table
from mqdist.schema.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def frame_table(frame: Any, wide: bool = False) -> Table | None:
    """With `wide`, the columns' labels are assets even if they only count the columns."""
    import pandas as pd

    if isinstance(frame, pd.DataFrame | pd.Series):
        return _pandas_table(lambda: [frame], wide)
    if hasattr(frame, "partitions") and hasattr(frame, "_meta"):
        return _pandas_table(lambda: (part.compute() for part in frame.partitions), wide)
    if hasattr(frame, "collect") and not hasattr(frame, "__arrow_c_stream__"):
        frame = frame.collect()  # a lazy frame of polars
    if not hasattr(frame, "__arrow_c_stream__") and not hasattr(frame, "__arrow_c_array__"):
        kind = f"{type(frame).__module__.partition('.')[0]}.{type(frame).__name__}"
        raise InputError(
            f"cannot read bars from a {kind.removeprefix('builtins.')}. Give a file pattern, an "
            "xarray Dataset, or a frame of pandas, Dask or a library that exports to Arrow."
        )
    # A stream can be read only once, and a table is looked at several times.
    table = pa.table(frame)
    return columnar_table(
        table.column_names, lambda positions, rows: sliced(table.select(positions), rows), "Arrow"
    )


def _pandas_table(parts: Callable[[], Iterable[Any]], wide: bool) -> Table | None:
    def frames() -> Iterator["pd.DataFrame"]:
        return (part.to_frame() if part.ndim == 1 else part for part in parts() if len(part))

    if (first := next(frames(), None)) is None:
        return None
    index = first.index
    levels = [i for i, name in enumerate(index.names) if _is_column(first, i, name)]
    labels = [*(index.names[i] for i in levels), *first.columns]
    # The labels of a table that was read without a header name nothing.
    if not wide and all(0 <= n <= len(labels) for n in labels if isinstance(n, int | np.integer)):
        labels = [None if isinstance(n, int | np.integer) else n for n in labels]

    def read(positions: Sequence[int], rows: int) -> Iterator[Sequence[pa.Array]]:
        for frame in frames():
            columns = [
                frame.index.get_level_values(levels[i])
                if i < len(levels)
                else frame.iloc[:, i - len(levels)]
                for i in positions
            ]
            for start in range(0, len(frame), rows):
                yield [_from_pandas(column.array[start : start + rows]) for column in columns]

    return columnar_table(labels, read, "DataFrame")


def _is_column(frame: "pd.DataFrame", level: int, name: object) -> bool:
    """An unnamed index of row numbers is no column."""
    if name is not None:
        return name not in frame.columns
    values = frame.index.get_level_values(level)
    return values.dtype.kind != "i" or values.min() > 10**8


def _from_pandas(values: Any) -> pa.Array:
    if hasattr(values, "to_timestamp"):  # periods, which Arrow would store as their numbers
        values = values.to_timestamp()
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # values of mixed types
        array = pa.array(np.asarray(values).astype(str))
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
