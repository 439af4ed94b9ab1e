"""What every format is reduced to: named columns, a sample of them, and batches of rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mqdist.schema.errors import InputError

SAMPLE_ROWS = 32

# Columns by position, and how each is best parsed. A batch may still deliver any as text.
Wanted = Mapping[int, Literal["number", "text", "name"]]


class NoTableError(InputError):
    """The content is no table of bars at all, like a licence in an archive."""


@dataclass(frozen=True)
class Header:
    names: Sequence[str]  # empty text where a column has no name
    owners: Sequence[str]  # the asset that another header row gives the column, or empty text


@dataclass(frozen=True)
class Batch:
    columns: dict[int, pa.Array]
    lines: NDArray[np.int64]
    unreadable: Sequence[tuple[int, str]]  # lines that do not split into the columns
    last_line: int
    ended: bool = True  # whether the last line has its line end


@dataclass(frozen=True)
class Table:
    header: Header
    sample: Sequence[Sequence[str]]  # by column
    # Called with the columns, the decimal mark, and the range of bytes if the file is split.
    batches: Callable[[Wanted, str, tuple[int, int] | None], Iterator[Batch]]
    facts: Mapping[str, str]  # how it is read, for `mqdist inspect`
