"""Compiled sums of one equation over one block of days.

Matrices are kept as in `packing`. Each day's is float32; days are added in float64.
"""

import numpy as np

from mqdist.estimation.regression.baselines import (
    QUARTERS,
    SHARES,
    contrasts,
    quarter_sums,
    remove_baselines,
)
from mqdist.estimation.regression.features import (
    RETURN,
    SURPRISE,
    VARIANCE,
    Filters,
    fill_design,
    pilot_weights,
    shared_minutes,
)
from mqdist.estimation.regression.scores import centre, daily_scores, local_fit
from mqdist.estimation.regression.scoring import reweigh
from mqdist.estimation.regression.simd import LANES, TILE, gram_tile, prefetch
from mqdist.model.compiled import compiled
from mqdist.schema.arrays import Array

# An equation's sums are its matrices, then scalars, then for each member the MEMBER_SUMS of r₀rₛ,
# rₛ², and the same for surprises. The last two matrices serve a baseline for each day.
GRAM, SCORES, BETWEEN, WITHIN_SCORES = range(4)
DAYS, MINUTES, FREEDOM, CAPPED, CUT, KEPT, LOG_VARIANCE, LOSS, PULL = range(9)
SCALARS, MEMBER_SUMS = 9, 4


@compiled
def accumulate(
    bank: Array,
    returns: Array,
    slots: Array,
    filters: Filters,
    member_taps: Array,
    unknowns: int,
    step: Array | None,
    cap: float,
    design: Array,
    daily: Array,
    scores: Array,
    sums: Array,
) -> None:
    """Write to `sums` the Gram matrix of [features, response], the other matrices, and scalars.

    The weights are the pilot's, or those of a scoring `step`: its coefficients, and then its dof.
    `design` and `daily` are scratch space. `scores` is left holding the days' scores as
    (kind, row, day). If it has room for two kinds, the second has a baseline for each day.
    """
    width, size = design.shape[1], daily.shape[1]
    gram, scalars = sums[:size], sums[2 * len(scores) * size :]
    present, weight = np.zeros(width, np.float32), np.zeros(width, np.float32)
    product, observed = np.zeros(returns.shape[2], np.float32), np.zeros(width, np.float32)
    response, masks = design[unknowns], np.zeros((2 * QUARTERS + 1, width), np.float32)
    quarters = np.zeros((len(daily), len(design), QUARTERS), np.float32)
    for day in range(len(daily)):
        today, minutes = daily[day], shared_minutes(bank, slots, day, present)
        if minutes == 0:
            today[:] = 0
            continue
        pilot_weights(bank, slots, day, present, weight)
        _cap(bank[slots[0], day, VARIANCE], weight, cap, observed, scalars)
        scale = weight if step is None else present
        fill_design(design, scale, bank, returns, slots, day, filters, member_taps, product)
        if step is None:  # numba compiles only the branch that a job takes
            for t in range(width):
                response[t] = weight[t] * observed[t]
        else:
            terms = scalars[LOG_VARIANCE:SCALARS]
            reweigh(design, step[:-1], step[-1], cap, observed, present, weight, terms)
        gram_of(design, today, bank, slots[:2], day + 1)
        if len(scores) > 1:
            quarter_sums(design, present, minutes, masks, quarters[day])
        for n in range(size):
            gram[n] += today[n]
        _member_sums(bank, slots, day, present, scalars[SCALARS:])
        scalars[MINUTES] += minutes
        scalars[DAYS] += 1
    if scalars[DAYS] > 1 and scalars[MINUTES] > unknowns:
        scalars[FREEDOM] = (scalars[DAYS] - 1) * (1 - unknowns / scalars[MINUTES])
    own, scored = 1 + len(filters.factors), scalars[FREEDOM] > 0
    _over_days(daily, quarters, unknowns, own, scored, scores, sums, bank, slots[:0])


@compiled
def _cap(variance: Array, weight: Array, cap: float, capped: Array, scalars: Array) -> None:
    """No minute's variance counts for more than `cap` pilot variances."""
    most, zero = np.float32(cap), np.float32(0)
    count = cut = kept = zero
    for t in range(len(weight)):
        ratio = weight[t] * variance[t]
        over = ratio > most
        capped[t] = most / weight[t] if over else variance[t]
        count += np.float32(over)
        cut += ratio - most if over else zero
        kept += most if over else ratio
    scalars[CAPPED] += count
    scalars[CUT] += cut
    scalars[KEPT] += kept


@compiled
def _over_days(
    daily: Array,
    quarters: Array,
    unknowns: int,
    own: int,
    scored: bool,
    scores: Array,
    sums: Array,
    bank: Array,
    none: Array,
) -> None:
    """The matrices that are sums of a product of each day's vector with itself."""
    size = daily.shape[1]
    vectors = np.zeros((len(SHARES), scores.shape[1], scores.shape[2]), np.float32)
    residual, packed = np.zeros(scores.shape[1], np.float32), np.zeros(size, np.float32)
    system, between = sums[:size].copy(), sums[BETWEEN * size :]
    for within in range(len(scores)):
        if within:
            contrasts(quarters, vectors)
            for v in range(len(SHARES)):
                gram_of(vectors[v], packed, bank, none, within)
                share = SHARES[v]
                for n in range(size):
                    between[n] += share * packed[n]
                    system[n] -= share * packed[n]
        if scored:
            # Within days, a few days hold much of what is known of a source. Fitting the sources
            # to a block would absorb those days' scores, and make the errors too small.
            local_fit(system, unknowns, within, own if within else unknowns, residual)
            daily_scores(daily, residual, scores[within])
            if within:
                remove_baselines(scores[within], vectors, residual)
                centre(scores[within], vectors[0, 0])
            gram_of(scores[within], packed, bank, none, within)
            out = sums[(WITHIN_SCORES if within else SCORES) * size :]
            for n in range(size):
                out[n] = packed[n]


@compiled
def gram_of(rows: Array, tiles: Array, bank: Array, slots: Array, next_day: int) -> None:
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
