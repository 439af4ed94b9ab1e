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
# A row stamped between the bars, such as the live quote that ends a download. Bars overrule it.
BETWEEN = 64
# A daily row whose prices are multiples of the close before it.
RETURN = 128

# Bits for the flaws of a file's last line, which show that the file may have been cut short.
NO_LINE_END, NO_BAR = 1, 2
_BASIS_STEPS = 1e8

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
# Only rows that may have to compete with another contract's have the last two.
ALL_COLUMNS = COLUMNS | {"contract": np.int32, "volume": np.float64}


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
    # Zero if unknown, and negative for a month in a file's name, which may or may not be an expiry.
    contract: NDArray[np.int32] | None = None
    volume: NDArray[np.float64] | None = None

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, which: Any) -> Self:
        if isinstance(which, np.ndarray) and which.dtype.kind == "i":  # `take` is the quicker
            return type(self)(**{name: column.take(which) for name, column in self.columns.items()})
        return type(self)(**{name: column[which] for name, column in self.columns.items()})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]

        def joined(name: str, dtype: type) -> NDArray[Any]:
            columns: list[Any] = [np.empty(0, dtype), *(getattr(part, name) for part in parts)]
            sized = zip(columns, [0, *map(len, parts)], strict=True)
            return np.concatenate([np.zeros(n, dtype) if c is None else c for c, n in sized])

        kinds = ALL_COLUMNS if any(part.contract is not None for part in parts) else COLUMNS
        return cls(**{name: joined(name, dtype) for name, dtype in kinds.items()})

    @property
    def columns(self) -> dict[str, NDArray[Any]]:
        names = COLUMNS if self.contract is None else ALL_COLUMNS
        return {name: getattr(self, name) for name in names}

    @property
    def instrument(self) -> NDArray[np.integer]:
        """A number for each asset and contract, which rises with the asset."""
        if self.contract is None:
            return self.asset
        return (self.asset.astype(np.int64) << 32) + self.contract

    @property
    def prices(self) -> tuple[NDArray[np.float64], ...]:
        return self.open, self.high, self.low, self.close

    def where(self, keep: NDArray[np.bool_]) -> Self:
        return self if keep.all() else self[np.flatnonzero(keep)]


def basis_code(factor: NDArray[np.float64]) -> NDArray[np.int32]:
    """The `regime` of a daily row whose prices are `factor` times those traded. It is never zero.

    Zero is left for rows that do not say whether they are adjusted.
    """
    return np.nan_to_num(np.log(factor) * _BASIS_STEPS).clip(-2e9, 2e9).astype(np.int32) | 1


def log_basis(regime: NDArray[np.int32]) -> NDArray[np.float64]:
    return regime / _BASIS_STEPS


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
