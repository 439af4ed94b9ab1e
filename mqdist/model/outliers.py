"""A mean square that a few wild values cannot carry."""

from typing import Any

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.schema.arrays import Array

# In the scale of a whole series, no return counts for more than 20 standard deviations.
SCALE_LIMIT = 400.0


@compiled
def ceiling(squares: Array, multiple: float) -> tuple[Any, Any]:
    """The value that is `multiple` times the mean of the positive squares, once they are cut to it.

    Also gives the mean of all known squares after that cut. Zeros are left out of the first mean
    so that an asset which rarely moves keeps its moves.

    It iterates limit = multiple × mean(min(square, limit)) down from infinity, until that moves by
    under 1%. `squares` is flat float32, and the limit stays infinite if nothing needs cutting.
    """
    limit, zero = np.float32(np.inf), np.float32(0)
    for _ in range(40):
        total, known, moves, over = zero, np.int32(0), np.int32(0), np.int32(0)
        for t in range(len(squares)):
            value = squares[t]
            total += (value if value < limit else limit) if value > 0 else zero
            known += np.int32(value == value)
            moves += np.int32(value > 0)
        lower = np.float32(multiple * total / np.maximum(moves, 1))
        for t in range(len(squares)):
            over += np.int32(squares[t] > lower)
        if over == 0 or lower > 0.99 * limit:
            break
        limit = lower
    return limit, total / np.maximum(known, 1)


def tamed(values: Array, *, signed: bool) -> Array:
    """Each asset's returns if `signed`, else its variances, cut for a measure of their scale."""
    cut = values
    for a, row in enumerate(values):
        squares = np.asarray(row * row if signed else row, np.float32).ravel()
        if (limit := ceiling(squares, SCALE_LIMIT)[0]) < np.inf:
            cut = values.copy() if cut is values else cut
            most = np.sqrt(limit) if signed else limit
            np.clip(row, -most, most, out=cut[a])
    return cut
