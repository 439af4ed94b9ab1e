"""A baseline for each day, without the bias that estimating it brings.

A day's own baseline takes m mᵀ from its Gram matrix, for the day's weighted mean m. That mean
includes later minutes, which earlier surprises have moved, so the fit is biased by about 1/T for
T minutes (Nickell). A baseline for each half day doubles the bias, and one for each quarter
doubles it again. 8/3, −2 and 1/3 of these three matrices add to one, and cancel the terms in 1/T
and 1/T². The three differ by the contrasts between the halves, and between their quarters.
"""

import numpy as np

from mqdist.estimation.regression.simd import LANES, TILE, gram_tile, multiply
from mqdist.model.compiled import compiled
from mqdist.schema.arrays import Array

QUARTERS = TILE
# How much of v vᵀ is taken from a day's matrix, for its mean and its three contrasts.
SHARES = (1.0, -5 / 3, 1 / 3, 1 / 3)


@compiled
def quarter_sums(design: Array, present: Array, minutes: float, masks: Array, sums: Array) -> None:
    """Write one day's weighted sums as (row, quarter of its fitted minutes).

    `masks` has a row for each quarter, as many for scratch, and the `present` that they suit.
    """
    width, known, changed = len(present), masks[2 * QUARTERS], 0
    for t in range(width):
        changed += known[t] != present[t]
    if changed:
        before = 0.0
        for t in range(width):
            for quarter in range(QUARTERS):
                masks[quarter, t] = int(QUARTERS * before / minutes) == quarter
            before, known[t] = before + present[t], present[t]
    for quarter in range(QUARTERS):
        multiply(masks, (QUARTERS + quarter) * width, masks, quarter * width, design, 0, width)
    for row in range(0, len(design), TILE):
        gram_tile(sums, row // TILE * LANES, design, row * width, masks, QUARTERS * width, width)


@compiled
def _contrast(first: float, second: float) -> tuple[float, float]:
    """The factors of two parts' sums in their contrast, from the parts' weights."""
    if not first * second > 0:
        return 0.0, 0.0
    scale = 1 / np.sqrt(first * second * (first + second))
    return second * scale, first * scale


@compiled
def contrasts(quarters: Array, vectors: Array) -> None:
    """From `quarter_sums` by day, write the vectors of SHARES as (vector, row, day)."""
    one, zero = np.float64(1), np.float64(0)
    for day in range(len(quarters)):
        sums = quarters[day]
        n0, n1, n2, n3 = zero + sums[0, 0], zero + sums[0, 1], zero + sums[0, 2], zero + sums[0, 3]
        whole = one / np.sqrt(n0 + n1 + n2 + n3) if n0 + n1 + n2 + n3 > 0 else zero
        early, late = _contrast(n0 + n1, n2 + n3)
        (w0, w1), (w2, w3) = _contrast(n0, n1), _contrast(n2, n3)
        for row in range(len(sums)):
            a, b, c, d = (
                zero + sums[row, 0],
                zero + sums[row, 1],
                zero + sums[row, 2],
                zero + sums[row, 3],
            )
            vectors[0, row, day] = whole * (a + b + c + d)
            vectors[1, row, day] = early * (a + b) - late * (c + d)
            vectors[2, row, day] = w0 * a - w1 * b
            vectors[3, row, day] = w2 * c - w3 * d


@compiled
def remove_baselines(scores: Array, vectors: Array, residual: Array) -> None:
    """Turn the scores (row, day) of the whole matrices into those of what SHARES leave."""
    along = np.zeros(scores.shape[1], np.float32)
    for v in range(len(vectors)):
        along[:] = 0
        for row in range(len(scores)):
            weight, values = np.float32(SHARES[v]) * residual[row], vectors[v, row]
            for day in range(len(along)):
                along[day] += weight * values[day]
        for row in range(len(scores)):
            out, values = scores[row], vectors[v, row]
            for day in range(len(along)):
                out[day] -= along[day] * values[day]
