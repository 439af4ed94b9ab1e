"""Compiled sums of one equation over one block of days.

Matrices are kept as in `packing`. Each day's is float32; days are added in float64.
"""

import numpy as np

from mqdist.estimation.regression.features import (
    RETURN,
    SURPRISE,
    VARIANCE,
    Filters,
    fill_design,
    pilot_weights,
    shared_minutes,
)
from mqdist.estimation.regression.scoring import PILOT, reweigh
from mqdist.estimation.regression.simd import LANES, TILE, gram_tile, multiply_add, prefetch
from mqdist.model.compiled import compiled
from mqdist.schema.arrays import Array

# The scalars that follow the two matrices in an equation's sums. After them come, for each
# member, the MEMBER_SUMS of r₀rₛ, rₛ², and the same for surprises.
DAYS, MINUTES, FREEDOM, LOG_VARIANCE, LOSS, PULL = range(6)
SCALARS, MEMBER_SUMS = 6, 4
RIDGE = 1e-6


@compiled
def accumulate(
    bank: Array,
    returns: Array,
    slots: Array,
    filters: Filters,
    member_taps: Array,
    theta: Array,
    dof: float,
    design: Array,
    daily: Array,
    sums: Array,
) -> None:
    """Write to `sums` the Gram matrix of [features, response], the scores' one, and scalars.

    With `dof` = PILOT the weights are the pilot's; otherwise they are those of a scoring step
    from `theta`. `design` and `daily` are scratch space.
    """
    unknowns, width, size = len(theta), design.shape[1], daily.shape[1]
    gram, scalars = sums[:size], sums[2 * size :]
    present, weight = np.empty(width, np.float32), np.empty(width, np.float32)
    product = np.empty(returns.shape[2], np.float32)
    response = design[unknowns]
    days = 0
    for day in range(bank.shape[1]):
        minutes = shared_minutes(bank, slots, day, present)
        if minutes == 0:
            continue
        observed = bank[slots[0], day, VARIANCE]
        pilot_weights(bank, slots, day, present, weight)
        if dof == PILOT:
            fill_design(design, weight, bank, returns, slots, day, filters, member_taps, product)
            for t in range(width):
                response[t] = weight[t] * observed[t]
        else:
            fill_design(design, present, bank, returns, slots, day, filters, member_taps, product)
            reweigh(design, theta, dof, observed, present, weight, scalars[LOG_VARIANCE:SCALARS])
        today = daily[days]
        _gram(design, today, bank, slots[:2], day + 1)
        for n in range(size):
            gram[n] += today[n]
        _member_sums(bank, slots, day, present, scalars[SCALARS:])
        scalars[MINUTES] += minutes
        days += 1
    scalars[DAYS] = days
    if days > 1 and scalars[MINUTES] > unknowns:
        scalars[FREEDOM] = (days - 1) * (1 - unknowns / scalars[MINUTES])
        scores = _daily_scores(daily[:days], _local_fit(gram, unknowns, len(design)))
        _gram(scores, daily[0], bank, slots[:0], 0)
        for n in range(size):
            sums[size + n] = daily[0, n]


@compiled
def _gram(rows: Array, tiles: Array, bank: Array, slots: Array, next_day: int) -> None:
    """The products leave memory idle, so the `slots` of `next_day` are fetched meanwhile."""
    width, at, day_size = rows.shape[1], 0, bank[0, 0].size
    lines, fetched = day_size // len(tiles) + 1, 0
    for a in range(0, len(rows), TILE):
        for b in range(0, a + 1, TILE):
            gram_tile(tiles, at, rows, a * width, rows, b * width, width)
            at += LANES
            for slot in slots:
                for line in range(lines):
                    prefetch(
                        bank, (slot * bank.shape[1] + next_day) * day_size + fetched + line * LANES
                    )
            fetched += lines * LANES


@compiled
def _member_sums(bank: Array, slots: Array, day: int, present: Array, sums: Array) -> None:
    own_return, own_surprise = bank[slots[0], day, RETURN], bank[slots[0], day, SURPRISE]
    for member in range(len(slots)):
        r, surprise = bank[slots[member], day, RETURN], bank[slots[member], day, SURPRISE]
        a = b = c = d = np.float32(0)
        for t in range(len(present)):
            kept_return, kept_surprise = present[t] * r[t], present[t] * surprise[t]
            a += kept_return * own_return[t]
            b += kept_return * r[t]
            c += kept_surprise * own_surprise[t]
            d += kept_surprise * surprise[t]
        for n, value in enumerate((a, b, c, d)):
            sums[MEMBER_SUMS * member + n] += value


@compiled
def _local_fit(tiles: Array, unknowns: int, rows: int) -> Array:
    """The weights (−θ, 1) of the residual, for the θ that fits this block alone.

    Scores taken there need no second pass over the data, and stay valid when days are added.
    """
    lower = np.zeros((unknowns + 1, unknowns + 1))
    for i in range(unknowns + 1):
        start = (i // TILE) * (i // TILE + 1) // 2 * LANES + i % TILE * TILE
        row = lower[i]
        for j in range(i + 1):
            value, above = tiles[start + j // TILE * LANES + j % TILE], lower[j]
            if i == j:
                least = RIDGE * value + 1e-30
                value += least
            for n in range(j):
                value -= row[n] * above[n]
            row[j] = np.sqrt(max(value, least)) if i == j else value / above[j]
    # The response's row of the Cholesky factor is the forward solve; substitute back.
    theta = lower[unknowns]
    residual = np.zeros(rows, np.float32)
    residual[unknowns] = 1
    for i in range(unknowns - 1, -1, -1):
        value, row = theta[i] / lower[i, i], lower[i]
        residual[i] = -value
        for n in range(i):
            theta[n] -= value * row[n]
    return residual


@compiled
def _daily_scores(daily: Array, residual: Array) -> Array:
    """Each day's matrix times `residual`, as (row, day)."""
    blocks = len(residual) // TILE
    by_row = np.empty((blocks, TILE, TILE), np.float32)
    by_column = np.empty_like(by_row)
    for n in range(len(residual)):
        for other in range(TILE):
            by_row[n // TILE, n % TILE, other] = by_column[n // TILE, other, n % TILE] = residual[n]
    scores = np.zeros((len(residual), -(-len(daily) // LANES) * LANES), np.float32)
    across, down = np.empty_like(by_row), np.empty_like(by_row)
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
    return scores
