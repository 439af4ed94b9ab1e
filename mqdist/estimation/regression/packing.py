"""How a symmetric matrix is kept: as the tiles of its lower triangle, row by row."""

from functools import cache

import numpy as np

from mqdist.estimation.regression.simd import LANES, TILE
from mqdist.schema.arrays import Array


def whole_tiles(side: int) -> int:
    """The side, padded."""
    return -(-side // TILE) * TILE


def packed_size(side: int) -> int:
    return whole_tiles(side) * (whole_tiles(side) + TILE) // 2


@cache
def positions(side: int) -> Array:
    """Where entry (i, j) lies among the tiles."""
    index = np.arange(side)
    i, j = np.maximum.outer(index, index), np.minimum.outer(index, index)
    tile = (i // TILE) * (i // TILE + 1) // 2 + j // TILE
    return tile * LANES + i % TILE * TILE + j % TILE
