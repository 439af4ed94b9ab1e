"""The features of the paper's equation: filters of the last `lags` minutes of the same day."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from mqdist.estimation.regression.basis import Basis, columns_of
from mqdist.estimation.regression.design import (
    FILTERS,
    MEASURE,
    OF_PRODUCT,
    PRESENT,
    RECENT,
    RESPONSE,
    RETURN,
    SINGLE,
    Bank,
    Recipe,
    filter_lags,
)
from mqdist.estimation.regression.simd import STRIDE
from mqdist.model.compiled import compiled
from mqdist.model.contract import Block
from mqdist.model.signals import forms_of, write_signal
from mqdist.schema.arrays import Array
from mqdist.schema.signals import SQUARE

# The pilot variance is PILOT_CONSTANT + PILOT_OWN·mᵢ + PILOT_OTHERS·mean(mⱼ), with m the recent
# mean of r². The three add to one. Any pilot gives a consistent fit, and a closer one less noise.
PILOT_CONSTANT, PILOT_OWN, PILOT_OTHERS = 0.2, 0.65, 0.15


def recent_weights(lags: int) -> Array:
    """The decaying average of past squared returns on which the pilot is built."""
    lag = np.arange(1, lags + 1)
    weights = np.exp(-2 * lag / lags) / np.sqrt(lag)
    return weights / weights.sum()


class Filters(NamedTuple):
    """Functions of lag as compiled code reads them."""

    taps: Array  # (filter, lag)
    support: Array  # (filter, 2): the first tap that is not zero, and how many follow from there
    forms: Array  # (filter, 3): of the signal that each takes
    changes: Array  # (filter,): whether that differs from the signal of the filter before

    @classmethod
    def of(cls, basis: Basis, *, paired: bool) -> Self:
        """Those of a product of two returns, or else the pilot's and those of one series."""
        parts = [(term.signal, f) for term, f in basis.functions.items() if term.own != paired]
        parts = [(SQUARE, recent_weights(basis.lags)[None])] * (not paired) + parts
        taps = np.vstack([functions for _, functions in parts]).astype(np.float32)
        first, after = (taps != 0).argmax(1), (taps[:, ::-1] != 0).argmax(1)
        support = np.stack([first, basis.lags - first - after], axis=1)
        forms = forms_of((signal for signal, functions in parts for _ in functions), np.float32)
        return cls(taps, support, forms, np.asarray(np.diff(forms, axis=0, prepend=0).any(1)))


@dataclass(frozen=True, eq=False)
class Lagged:
    """`Features` with a basis for each member. The bases have the same numbers of functions."""

    bases: tuple[Basis, ...]
    largest_cut: float = np.inf
    shared_pilot: bool = False  # whether each member has the same share in the pilot

    @cached_property
    def member_of(self) -> Array:
        sizes = [columns.all.stop - columns.all.start for columns in columns_of(self.bases)]
        return np.r_[0, np.repeat(np.arange(len(sizes)), sizes)]

    @cached_property
    def _filters(self) -> dict[Basis, Filters]:
        return {basis: Filters.of(basis, paired=False) for basis in set(self.bases)}

    def filtering(self, member: int) -> Basis:
        return self.bases[member]

    def space(self, minutes: int) -> tuple[int, int, int]:
        lags = self.bases[0].lags
        width = -((lags - minutes) // STRIDE) * STRIDE
        return RECENT + len(self._filters[self.bases[0]].taps), width, lags + width

    def fill(self, block: Block, asset: int, member: int, cap: float, slot: Bank) -> None:
        _filter_days(*block.series(asset), self._filters[self.bases[member]], cap, *slot)

    def recipe(self, slots: Array, minutes: int, before: list[Array | None]) -> Recipe:
        return Recipe(slots, *self._fixed)

    @cached_property
    def _fixed(self) -> tuple[Array, ...]:
        """The recipe's other fields, with columns in the order of `basis.columns_of`."""
        columns, others = [], len(self.bases) - 1
        for member, basis in enumerate(self.bases):
            row = FILTERS
            for term, functions in basis.functions.items():
                if term.squared:
                    columns += [(member, row + a, row + b) for a, b in basis.products]
                elif term.own:
                    columns += [(member, row + n, SINGLE) for n in range(len(functions))]
                elif member:
                    columns += [(member, OF_PRODUCT, n) for n in range(len(functions))]
                row += len(functions) * term.own
        own = PILOT_OWN if others else PILOT_OWN + PILOT_OTHERS
        pilot = np.r_[PILOT_CONSTANT, own, np.full(others, PILOT_OTHERS) / others]
        if self.shared_pilot:
            pilot[1:] = (PILOT_OWN + PILOT_OTHERS) / len(self.bases)
        products = [Filters.of(basis, paired=True) for basis in self.bases]
        taps, no_means = np.array([f.taps for f in products]), np.empty((2, 0), np.float32)
        state = np.empty((len(taps), 0), np.float32)
        return np.array(columns), pilot, taps, products[-1].support, no_means, state


@compiled
def _filter_days(
    r: Array, variance: Array, filters: Filters, cap: float, rows: Array, returns: Array
) -> None:
    """From (day, minute), fill one asset's `rows` (day, row, column) and `returns`.

    Column t is minute t + lags, and is present if its whole window is known. MEASURE is the
    surprise, min(variance / pilot, cap) − 1, whose correlation couples two equations' errors.
    """
    taps, support, forms, changes = filters
    minutes, lags, width = r.shape[1], taps.shape[1], rows.shape[2]
    signal = np.zeros(lags + width, np.float32)
    zero, one = np.float32(0), np.float32(1)
    for day in range(len(r)):
        given, observed, x, out = r[day], variance[day], returns[day], rows[day]
        missing = 0
        for t in range(minutes):
            known = (given[t] == given[t]) & (observed[t] == observed[t])
            missing += not known
            x[t] = given[t] if known else zero
        out[:RECENT] = 0
        if missing == minutes:
            continue
        present, now, y, surprise = out[PRESENT], out[RETURN], out[RESPONSE], out[MEASURE]
        present[: minutes - lags] = 1
        if missing:
            run = 0
            for t in range(minutes):
                run = run + 1 if given[t] == given[t] and observed[t] == observed[t] else 0
                if t >= lags and run <= lags:
                    present[t - lags] = 0
        for n in range(len(taps)):
            if changes[n]:
                write_signal(x, forms[n], signal)
            filter_lags(out, (RECENT + n) * width, signal, taps, support, n)
        later, later_observed, recent = x[lags:], observed[lags:], out[RECENT]
        for t in range(minutes - lags):
            value = later_observed[t]
            now[t], y[t] = later[t], value if present[t] > 0 else zero
        for t in range(minutes - lags):
            pilot = np.float32(PILOT_CONSTANT) + np.float32(1 - PILOT_CONSTANT) * recent[t]
            surprise[t] = min(y[t] / pilot, np.float32(cap)) - one
