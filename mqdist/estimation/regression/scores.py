"""Each day's score, from which the errors come."""

import numpy as np

from mqdist.estimation.regression.simd import LANES, TILE, multiply_add
from mqdist.model.compiled import compiled
from mqdist.schema.arrays import Array

RIDGE = 1e-6  # added to the diagonal, in proportion: some ten times float32's rounding


@compiled
def _first_column(i: int) -> int:
    """Where row i of a packed matrix starts."""
    return (i // TILE) * (i // TILE + 1) // 2 * LANES + i % TILE * TILE


@compiled
def local_fit(packed: Array, response: int, first: int, unknowns: int, residual: Array) -> None:
    """Write the weights (−θ, 1) of the residual, for the θ that fits this block alone.

    Scores taken there need no second pass over the data, and stay valid when days are added.
    It solves A θ = b by Cholesky, where `packed` holds A, and b in its row `response`.
    Only the coefficients from `first` up to `unknowns` are fitted, and the others stay zero.
    """
    # Column j of the Cholesky factor is row j here, so that the inner loops run along rows.
    size = unknowns + 1
    upper = np.zeros((size + 1, size + LANES))
    for i in range(first, size):
        start = _first_column(i if i < unknowns else response)
        for j in range(first, min(i + 1, unknowns)):
            upper[j, i] = packed[start + j // TILE * LANES + j % TILE]
    for j in range(first, unknowns):
        row, length = upper[j, j:], (size - j + LANES - 1) // LANES * LANES
        least = RIDGE * abs(row[0]) + 1e-30
        row[0] += least
        for n in range(first, j):
            above = upper[n, j:]
            weight = above[0]
            for i in range(length):
                row[i] -= weight * above[i]
        # A feature that only rounding tells from the others is left out.
        root = np.sqrt(row[0]) if row[0] > least / 2 else np.inf
        for i in range(size - j):
            row[i] /= root
        row[0] = root
    # The response's column is the forward solve; substitute back.
    theta = upper[size]
    for i in range(unknowns - 1, first - 1, -1):
        value = upper[i, unknowns]
        for n in range(i + 1, unknowns):
            value -= upper[i, n] * theta[n]
        theta[i] = value / upper[i, i]
    for i in range(len(residual)):
        residual[i] = -theta[i] if i < unknowns else i == response


@compiled
def daily_scores(daily: Array, residual: Array, scores: Array) -> None:
    """Write s_d = G_d·`residual` as (row, day), for the packed matrices `daily`.

    A tile below the diagonal also stands for its mirror, so it adds both `across` and `down`.
    """
    blocks = len(residual) // TILE
    work = np.zeros((4 * blocks, TILE, TILE), np.float32)
    by_row, by_column = work[:blocks], work[blocks : 2 * blocks]
    for n in range(len(residual)):
        for other in range(TILE):
            by_row[n // TILE, n % TILE, other] = by_column[n // TILE, other, n % TILE] = residual[n]
    across, down = work[2 * blocks : 3 * blocks], work[3 * blocks :]
    for day in range(len(daily)):
        across[:] = 0
        down[:] = 0
        at = day * daily.shape[1]
        for a in range(0, blocks * LANES, LANES):
            for b in range(0, a + 1, LANES):
                multiply_add(across, a, daily, at, by_column, b, LANES)
                if b < a:
                    multiply_add(down, b, daily, at, by_row, a, LANES)
                at += LANES
        for block in range(blocks):
            for a in range(TILE):
                value = np.float32(0)
                for b in range(TILE):
                    value += across[block, a, b] + down[block, b, a]
                scores[TILE * block + a, day] = value


@compiled
def centre(scores: Array, weights: Array) -> None:
    """Take from scores (row, day) their mean over the days that have a weight."""
    days, zero = np.float32(0), np.float32(0)
    for weight in weights:
        days += np.float32(weight > 0)
    for row in scores:
        total = zero
        for day in range(len(row)):
            total += row[day]
        for day in range(len(row)):
            row[day] -= total / days if weights[day] > 0 else zero
