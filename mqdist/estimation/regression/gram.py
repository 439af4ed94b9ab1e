"""Compiled sums of one equation over one block of days.

With x the constant and the features, y the capped response and h the pilot variance, let
z = (x, y) / h. A day's Gram matrix is G_d = Σₜ z zᵀ, and its score at θ is s_d = G_d (−θ, 1).
Matrices are kept as in `packing`. Each day's is float32; days are added in float64.

There is one target, the first member. Only `mirror` asks for two, and z then has both responses.
"""

from typing import NamedTuple

import numpy as np

from mqdist.estimation.regression.baselines import (
    QUARTERS,
    SHARES,
    contrasts,
    quarter_sums,
    remove_baselines,
)
from mqdist.estimation.regression.design import (
    MEASURE,
    RESPONSE,
    RETURN,
    Bank,
    Recipe,
    fill_design,
    pilot_weights,
    shared_minutes,
)
from mqdist.estimation.regression.scores import centre, daily_scores, local_fit
from mqdist.estimation.regression.scoring import reweigh
from mqdist.estimation.regression.simd import LANES, TILE, gram_tile, prefetch
from mqdist.model.compiled import compiled
from mqdist.schema.arrays import Array

# The matrices: Σ G_d and Σ s_d s_dᵀ. For a baseline for each day: what those baselines take from
# the first, and the second for what they leave.
GRAM, SCORES, BETWEEN, WITHIN_SCORES = range(4)
# The scalars: counts, the degrees of freedom of the errors, the minutes that were capped, the sums
# of y/h that the cap cut off and kept, and the three totals of `scoring.reweigh`.
DAYS, MINUTES, FREEDOM, CAPPED, CUT, KEPT, LOG_VARIANCE, LOSS, LEVEL_SCORE = range(9)
# For each member s, with m its row MEASURE: the sums of r₀rₛ, rₛ², m₀mₛ, mₛ² and mₛ.
SCALARS, MEMBER_SUMS = 9, 5


class Sums(NamedTuple):
    """Views of one equation's sums, in the order in which they are stored."""

    matrices: Array  # (target, 2 or 4, packed). The first target's GRAM and BETWEEN serve both.
    scalars: Array  # (target, SCALARS)
    members: Array  # (target, member, MEMBER_SUMS)


class Workspace(NamedTuple):
    """float32 arrays that serve one equation after another."""

    design: Array  # (row, column): one day's z, with rows padded to whole tiles
    daily: Array  # (day, packed): each G_d
    # (target, kind, row, day): the s_d, for the caller to read. A second kind has daily baselines.
    scores: Array
    first_kind: int  # the scores of earlier kinds are not wanted, and stay zero


@compiled
def accumulate(
    bank: Bank, recipe: Recipe, caps: Array, step: Array | None, work: Workspace, sums: Sums
) -> None:
    """Fill `sums` and `work.scores`, which the caller has set to zero.

    `caps` has the cap and `Features.largest_cut`. The weights are the pilot's, or those of a
    scoring `step`: its coefficients, and then its dof. Scratch arrays all come from `np.zeros`,
    as each other way to allocate is one more function to compile.
    """
    design, daily, scores, _ = work
    rows, slots, gram = bank.rows, recipe.slots, sums.matrices[0, GRAM]
    unknowns, width = 1 + len(recipe.columns), design.shape[1]
    present, weight = np.zeros(width, np.float32), np.zeros(width, np.float32)
    product, observed = np.zeros(bank.returns.shape[2], np.float32), np.zeros(width, np.float32)
    masks = np.zeros((2 * QUARTERS + 1, width), np.float32)
    quarters = np.zeros((len(daily), len(design), QUARTERS), np.float32)
    for day in range(len(daily)):
        today, minutes = daily[day], shared_minutes(rows, slots, day, present)
        if minutes == 0:
            today[:] = 0
            continue
        pilot_weights(rows, recipe, day, present, weight)
        fill_design(design, weight if step is None else present, bank, recipe, day, product)
        for target in range(len(scores)):
            scalars, response = sums.scalars[target], design[unknowns + target]
            _cap(rows[slots[target], day, RESPONSE], weight, caps, observed, scalars)
            if step is None:  # numba compiles only the branch that a job takes
                for t in range(width):
                    response[t] = weight[t] * observed[t]
            else:
                totals = scalars[LOG_VARIANCE:]
                reweigh(design, step[:-1], step[-1], caps[0], observed, present, weight, totals)
            _member_sums(rows, slots, target, day, present, sums.members[target])
            scalars[MINUTES] += minutes
            scalars[DAYS] += 1
        gram_of(design, today, rows, slots[:2], day + 1)
        if scores.shape[1] > 1:
            quarter_sums(design, present, minutes, masks, quarters[day])
        for n in range(len(gram)):
            gram[n] += today[n]
    for scalars in sums.scalars:
        if scalars[DAYS] > 1 and scalars[MINUTES] > unknowns:
            scalars[FREEDOM] = (scalars[DAYS] - 1) * (1 - unknowns / scalars[MINUTES])
    _over_days(rows, recipe, quarters, work, sums)


@compiled
def _cap(variance: Array, weight: Array, caps: Array, capped: Array, scalars: Array) -> None:
    """No minute's variance counts for more than the cap, in pilot variances."""
    most, largest_cut, zero = np.float32(caps[0]), np.float32(caps[1]), np.float32(0)
    count = cut = kept = zero
    for t in range(len(weight)):
        ratio = weight[t] * variance[t]
        over = ratio > most
        capped[t] = most / weight[t] if over else variance[t]
        count += np.float32(over)
        cut += (ratio if ratio < largest_cut else largest_cut) - most if over else zero
        kept += most if over else ratio
    scalars[CAPPED] += count
    scalars[CUT] += cut
    scalars[KEPT] += kept


@compiled
def _over_days(rows: Array, recipe: Recipe, quarters: Array, work: Workspace, sums: Sums) -> None:
    """The matrices that are sums of a product of each day's vector with itself."""
    daily, matrices, (targets, kinds, side, days) = work.daily, sums.matrices, work.scores.shape
    size, unknowns, no_slots = daily.shape[1], 1 + len(recipe.columns), recipe.slots[:0]
    own = 0  # how many features are a target's own. Those of a second target follow the first's.
    while own < unknowns - 1 and recipe.columns[own, 0] == 0:
        own += 1
    vectors = np.zeros((len(SHARES), side, days), np.float32)
    residual, packed = np.zeros(side, np.float32), np.zeros(size, np.float32)
    system = matrices[0, GRAM].copy()
    for within in range(work.first_kind, kinds):
        if within:
            contrasts(quarters, vectors)
            for v in range(len(SHARES)):
                gram_of(vectors[v], packed, rows, no_slots, within)
                share, between = SHARES[v], matrices[0, BETWEEN]
                for n in range(size):
                    between[n] += share * packed[n]
                    system[n] -= share * packed[n]
        for target in range(targets if sums.scalars[0, FREEDOM] > 0 else 0):
            scores = work.scores[target, within]
            # Within days, a few days hold much of what is known of a source. Fitting the sources
            # to a block would absorb those days' scores, and make the errors too small.
            first, stop = (1 + target * own, 1 + (target + 1) * own) if within else (0, unknowns)
            local_fit(system, unknowns + target, first, stop, residual)
            daily_scores(daily, residual, scores)
            if within:
                remove_baselines(scores, vectors, residual)
                centre(scores, vectors[0, 0])
            gram_of(scores, packed, rows, no_slots, within)
            out = matrices[target, WITHIN_SCORES if within else SCORES]
            for n in range(size):
                out[n] = packed[n]


@compiled
def gram_of(z: Array, tiles: Array, rows: Array, slots: Array, next_day: int) -> None:
    """Write z zᵀ, for z (row, column), as packed `tiles`.

    The products leave memory idle, so the bank's `rows` of `next_day` are fetched meanwhile.
    """
    width, at, day_size = z.shape[1], 0, rows[0, 0].size
    lines, fetched = day_size // len(tiles) + 1, 0
    for a in range(0, len(z), TILE):
        for b in range(0, a + 1, TILE):
            gram_tile(tiles, at, z, a * width, z, b * width, width)
            at += LANES
            for slot in slots:
                start = (slot * rows.shape[1] + next_day) * day_size + fetched
                for line in range(lines):
                    prefetch(rows, start + line * LANES)
            fetched += lines * LANES


@compiled
def _member_sums(
    rows: Array, slots: Array, target: int, day: int, present: Array, sums: Array
) -> None:
    own_return, own_measure = rows[slots[target], day, RETURN], rows[slots[target], day, MEASURE]
    for member in range(len(slots)):
        r, measure = rows[slots[member], day, RETURN], rows[slots[member], day, MEASURE]
        a = b = c = d = e = np.float32(0)
        for t in range(len(present)):
            kept_return, kept_measure = present[t] * r[t], present[t] * measure[t]
            a += kept_return * own_return[t]
            b += kept_return * r[t]
            c += kept_measure * own_measure[t]
            d += kept_measure * measure[t]
            e += kept_measure
        for n, value in enumerate((a, b, c, d, e)):
            sums[member, n] += value
