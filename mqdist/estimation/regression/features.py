"""Compiled filters of past returns, and the design matrix of one equation on one day.

Arrays have one column for each minute that has `lags` minutes before it, padded with zeros.
"""

from typing import NamedTuple, Self

import numpy as np

from mqdist.estimation.regression.basis import Basis
from mqdist.estimation.regression.simd import STRIDE, convolve, multiply
from mqdist.model.compiled import compiled
from mqdist.schema.arrays import Array
from mqdist.schema.terms import TERMS

# The rows that `filter_days` gives each day, ahead of the filters of the basis.
PRESENT, RETURN, VARIANCE, SURPRISE, RECENT = range(5)

# The pilot variance is PILOT_FLOOR + PILOT_OWN·mᵢ + PILOT_OTHERS·mean(mⱼ), with m the row RECENT.
PILOT_FLOOR, PILOT_OWN, PILOT_OTHERS = 0.2, 0.65, 0.15


def recent_weights(lags: int) -> Array:
    """The decaying average of past squared returns on which the pilot is built."""
    lag = np.arange(1, lags + 1)
    weights = np.exp(-2 * lag / lags) / np.sqrt(lag)
    return weights / weights.sum()


class Filters(NamedTuple):
    """A basis as compiled code reads it. Filter 0 is `recent`, and those of a product come last."""

    taps: Array  # (filter, lag)
    support: Array  # (filter, 2): the first non-zero tap, and how many follow from there
    of_squares: Array  # for each filter of one asset alone: whether it takes r², rather than r
    factors: Array  # (feature, 2): the filters whose product is a feature; the second may be −1

    @classmethod
    def of(cls, basis: Basis) -> Self:
        parts, of_squares, factors = [recent_weights(basis.lags)], [True], list[tuple[int, int]]()
        for name, term in TERMS.items():
            parts.append(functions := basis.functions[name])
            if term.own:
                single = [(n, -1) for n in range(len(of_squares), len(of_squares) + len(functions))]
                factors += (len(of_squares) + basis.products).tolist() if term.squared else single
                of_squares += [term.signal == "square"] * len(functions)
        taps = np.vstack(parts).astype(np.float32)
        first, after = (taps != 0).argmax(1), (taps[:, ::-1] != 0).argmax(1)
        support = np.stack([first, basis.lags - first - after], axis=1)
        return cls(taps, support, np.array(of_squares), np.array(factors))


def padded(minutes: int, lags: int) -> int:
    return -((lags - minutes) // STRIDE) * STRIDE


@compiled
def _filter(out: Array, at: int, signal: Array, taps: Array, support: Array, n: int) -> None:
    lags, first = taps.shape[1], support[n, 0]
    for t in range(0, len(signal) - lags, STRIDE):
        convolve(out, at + t, signal, t + lags - 1 - first, taps, n * lags + first, support[n, 1])


@compiled
def filter_days(
    r: Array, variance: Array, filters: Filters, cap: float, rows: Array, returns: Array
) -> None:
    """Fill one asset's `rows` (day, row, column) and `returns`, its days with zeros for gaps."""
    taps, support, of_squares, _ = filters
    minutes, lags, width = r.shape[1], taps.shape[1], rows.shape[2]
    squares = np.zeros(lags + width, np.float32)
    zero, one = np.float32(0), np.float32(1)
    for day in range(len(r)):
        given, observed, x, out = r[day], variance[day], returns[day], rows[day]
        missing = 0
        for t in range(minutes):
            known = (given[t] == given[t]) & (observed[t] == observed[t])
            missing += not known
            x[t] = given[t] if known else zero
            squares[t] = x[t] * x[t]
        x[minutes:] = 0
        out[:RECENT] = 0
        present, now, y, surprise = out[PRESENT], out[RETURN], out[VARIANCE], out[SURPRISE]
        present[: minutes - lags] = 1
        if missing == minutes:
            present[:] = 0
            continue
        if missing:
            run = 0
            for t in range(minutes):
                run = run + 1 if given[t] == given[t] and observed[t] == observed[t] else 0
                if t >= lags and run <= lags:
                    present[t - lags] = 0
        for n in range(len(of_squares)):
            _filter(out, (RECENT + n) * width, squares if of_squares[n] else x, taps, support, n)
        later, later_observed, recent = x[lags:], observed[lags:], out[RECENT]
        for t in range(minutes - lags):
            value = later_observed[t]
            now[t], y[t] = later[t], value if present[t] > 0 else zero
        for t in range(minutes - lags):
            pilot = np.float32(PILOT_FLOOR) + np.float32(1 - PILOT_FLOOR) * recent[t]
            surprise[t] = min(y[t] / pilot, np.float32(cap)) - one


@compiled
def shared_minutes(bank: Array, slots: Array, day: int, present: Array) -> float:
    """Mark the minutes at which every member has a whole window, and count them."""
    present[:] = 1
    for slot in slots:
        multiply(present, 0, present, 0, bank[slot, day], PRESENT * len(present), len(present))
    count = np.float32(0)
    for t in range(len(present)):
        count += present[t]
    return float(count)


@compiled
def pilot_weights(bank: Array, slots: Array, day: int, present: Array, weight: Array) -> None:
    """1/h where `present`, for the pilot variance h."""
    others = len(slots) - 1
    weight[:] = PILOT_FLOOR
    for member in range(len(slots)):
        own = PILOT_OWN if others else PILOT_OWN + PILOT_OTHERS
        share = np.float32(PILOT_OTHERS / others if member else own)
        recent = bank[slots[member], day, RECENT]
        for t in range(len(weight)):
            weight[t] += share * recent[t]
    for t in range(len(weight)):
        weight[t] = present[t] / weight[t]


@compiled
def fill_design(
    design: Array,
    weight: Array,
    bank: Array,
    returns: Array,
    slots: Array,
    day: int,
    filters: Filters,
    member_taps: Array,
    product: Array,
) -> None:
    """Write every feature, times `weight`, in the order of `basis.columns_of`."""
    taps, support, of_squares, factors = filters
    width = len(weight)
    for t in range(width):
        design[0, t] = weight[t]
    at = width
    for member in range(len(slots)):
        rows = bank[slots[member], day, RECENT:]
        for n in range(len(factors)):
            multiply(design, at, rows, factors[n, 0] * width, weight, 0, width)
            if factors[n, 1] >= 0:
                multiply(design, at, rows, factors[n, 1] * width, design, at, width)
            at += width
        if member and len(taps) > len(of_squares):
            own, other = returns[slots[0], day], returns[slots[member], day]
            for t in range(len(product)):
                product[t] = own[t] * other[t]
            for n in range(len(of_squares), len(taps)):
                _filter(design, at, product, member_taps[member], support, n)
                multiply(design, at, design, at, weight, 0, width)
                at += width
