"""The crowd: the mean observed variance of a model's stocks, each over its own usual level."""

import numpy as np

from mqdist.schema.arrays import Array

# The most that one stock counts for, in usual variances. One bad print then lifts a crowd of four
# by no more than the default cap lets it lift its own stock.
MOST_VARIANCE = 200.0


def crowd_sums(variance: Array) -> Array:
    """From (stock, day, minute) to (2, day, minute): their sum, and how many are known."""
    known = variance == variance
    total = np.minimum(variance, MOST_VARIANCE).sum(0, dtype=float, where=known)
    return np.array([total, known.sum(0)])


def crowd_of(sums: Array) -> Array:
    """(day, minute), from the total of `crowd_sums`. NaN where no stock is known."""
    return (sums[0] / np.where(sums[1] > 0, sums[1], np.nan)).astype(np.float32)
