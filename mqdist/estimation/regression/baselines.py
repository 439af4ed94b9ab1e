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
def _contrast(first: float, second: float, n_first: float, n_second: float) -> float:
    product = n_first * n_second
    if not product > 0:
        return 0.0
    return (first * n_second - second * n_first) / np.sqrt(product * (n_first + n_second))


@compiled
def contrasts(quarters: Array, vectors: Array) -> None:
    """From `quarter_sums` by day, write the vectors of SHARES as (vector, row, day)."""
    weights = np.empty((4, QUARTERS))
    for day in range(len(quarters)):
        n = quarters[day, 0]
        early, late = np.float64(n[0] + n[1]), np.float64(n[2] + n[3])
        for q in range(QUARTERS):
            weights[0, q] = 1 / np.sqrt(early + late) if early + late > 0 else 0.0
            weights[1, q] = _contrast(1.0 * (q < 2), 1.0 * (q >= 2), early, late)
            for half in range(2):
                a, b = 2 * half, 2 * half + 1
                weights[2 + half, q] = _contrast(
                    1.0 * (q == a), 1.0 * (q == b), np.float64(n[a]), np.float64(n[b])
                )
        for v in range(len(vectors)):
            w0, w1, w2, w3 = weights[v, 0], weights[v, 1], weights[v, 2], weights[v, 3]
            for row in range(vectors.shape[1]):
                s = quarters[day, row]
                vectors[v, row, day] = w0 * s[0] + w1 * s[1] + w2 * s[2] + w3 * s[3]


@compiled
def remove_baselines(scores: Array, vectors: Array, residual: Array) -> None:
    """Turn the scores (row, day) of the whole matrices into those of what SHARES leave."""
    along = np.empty(scores.shape[1], np.float32)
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
