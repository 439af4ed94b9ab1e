"""Rows: what any file is read into, before it is put on the grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

SECOND = 10**9
MINUTE = 60 * SECOND
DAY = 1440 * MINUTE

# Bits of `Rows.flags`. A junk row stands for an unreadable line, and borrows a neighbour's place.
JUNK, REJECTED, UNSORTED = 1, 2, 4
# A trade or a bar shorter than a minute, and whether its file lists the newest first.
FINE, DESCENDING = 8, 16
# A minute whose trades lie too far apart to be a bar.
WILD = 32

COLUMNS = {
    "asset": np.int32,
    "time": np.int64,
    "open": np.float64,
    "high": np.float64,
    "low": np.float64,
    "close": np.float64,
    "regime": np.int32,
    "line": np.int64,
    "flags": np.uint8,
}


@dataclass(frozen=True)
class Rows:
    asset: NDArray[np.int32]  # a position in a list of names that is kept beside the rows
    time: NDArray[np.int64]  # the start, in nanoseconds, on a clock whose days are trading days
    open: NDArray[np.float64]
    high: NDArray[np.float64]
    low: NDArray[np.float64]
    close: NDArray[np.float64]
    regime: NDArray[np.int32]  # changes with the contract or the clock; no return spans a change
    line: NDArray[np.int64]
    flags: NDArray[np.uint8]

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, which: Any) -> Self:
        return type(self)(**{name: getattr(self, name)[which] for name in COLUMNS})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(
            **{
                name: np.concatenate([np.empty(0, dtype), *(getattr(p, name) for p in parts)])
                for name, dtype in COLUMNS.items()
            }
        )

    @property
    def prices(self) -> tuple[NDArray[np.float64], ...]:
        return self.open, self.high, self.low, self.close

    def where(self, keep: NDArray[np.bool_]) -> Self:
        return self if keep.all() else self[np.flatnonzero(keep)]


def stable_order(key: NDArray[Any]) -> NDArray[np.intp] | slice:
    """An index that sorts by `key`, and copies nothing if it is sorted already."""
    if (key[1:] >= key[:-1]).all():
        return slice(None)
    if int(key.max()) - int(key.min()) < 1 << 16:
        key = (key - key.min()).astype(np.uint16)  # NumPy sorts these in linear time
    return np.argsort(key, kind="stable")


def run_starts(*keys: NDArray[Any]) -> NDArray[np.intp]:
    """Where each run of equal keys begins."""
    starts = np.zeros(len(keys[0]), bool)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(starts)
