"""Runs of flat bars that are too long to be trading: padded hours, and limit locks."""

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.schema.arrays import Array

# A run is too long from SHORTEST bars, plus PER_PAUSE times the usual pause between two moves.
# If moves came independently, a pause of 30 times the mean would have a chance of about e⁻³⁰.
SHORTEST, PER_PAUSE = 10, 30
NEIGHBOURS = 10  # the pauses on each side that show how quiet the time around a run is
# A day with fewer moves, none above two ticks, is that of an asset which trades on a few ticks.
FEW_MOVES, FEW_TICKS = 30, 2.5


@compiled
def remove_flat_runs(r: Array, variance: Array, traded: Array, live: bool) -> int:
    """Make one day's overlong runs of zeros missing, and count the bars that were in them.

    The arrays are (minute,), and `traded` marks the minutes that have a bar. Run n is the
    `pauses[n]` zeros before the move at `ends[n]`. With `live`, a run is judged by the minutes
    before it, and is missing once it is too long.
    """
    ends, pauses, runs = np.empty(len(r) + 1, np.int64), np.zeros(len(r) + 1, np.int64), 0
    for t in range(len(r)):
        pauses[runs] += variance[t] == 0
        if abs(variance[t]) > 0:
            ends[runs] = t
            runs += 1
    ends[runs] = len(r)
    removed = 0
    for run in range(runs + 1):
        if pauses[run] < SHORTEST:
            continue
        seen = run if live else runs
        if seen < FEW_MOVES and _on_few_ticks(r[: ends[seen]]):
            continue
        limit = _too_long(pauses[: seen + 1], run)
        spared = limit - 1 if live else 0
        if pauses[run] >= limit:
            for t in range(ends[run - 1] + 1 if run else 0, ends[run]):
                if variance[t] == 0:
                    if spared <= 0:
                        r[t] = variance[t] = np.nan
                        removed += traded[t]
                    spared -= 1
    return removed


@compiled
def _on_few_ticks(r: Array) -> bool:
    least, most = np.inf, 0.0
    for value in r:
        if abs(value) > 0:
            least, most = min(least, abs(value)), max(most, abs(value))
    return most < FEW_TICKS * least


@compiled
def _too_long(pauses: Array, run: int) -> int:
    """The usual pause is the day's or that around the run, whichever is longer.

    The day's is found from the short pauses upwards, so that two padded stretches cannot vouch
    for each other.
    """
    limit, before, others = SHORTEST, 0, max(len(pauses) - 1, 1)
    while limit > before:
        usual = 0
        for n in range(len(pauses)):
            usual += pauses[n] if pauses[n] < limit and n != run else 0
        before, limit = limit, SHORTEST + PER_PAUSE * usual // others
    first, last, near = max(run - NEIGHBOURS, 0), min(run + NEIGHBOURS + 1, len(pauses)), 0
    for n in range(first, last):
        near += min(pauses[n], limit) if n != run else 0
    return max(limit, SHORTEST + PER_PAUSE * near // max(last - first - 1, 1))
