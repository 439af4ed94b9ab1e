"""The features of the memory equation: exponential means, which run on from day to day.

The means of a block warm up on the block before. Anything older has under 5% of the slowest mean's
weight, and counts as the long-run value, so that no block waits for another.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from mqdist.estimation.regression import design
from mqdist.estimation.regression.design import FILTERS, OF_PRODUCT, SINGLE, Bank, Recipe
from mqdist.estimation.regression.simd import LANES
from mqdist.model.compiled import compiled
from mqdist.model.contract import Block
from mqdist.model.forecasts.guard import LARGEST_SURPRISE
from mqdist.model.signals import (
    CAPPED_RETURN,
    CAPPED_VARIANCE,
    PILOT,
    PILOT_FLOOR,
    PILOT_SCALES,
    cap_series,
    forms_of,
    gain_of,
    run_means,
    write_signal,
)
from mqdist.schema.arrays import Array
from mqdist.schema.memory import scales_of
from mqdist.schema.settings import Model
from mqdist.schema.signals import PRODUCT, Signal
from mqdist.schema.terms import CROWD, Mean, Term, means_of

WARM_UP = 6  # the products' means warm up for this many times their slowest scale: e⁻⁶ is left


class Column(NamedTuple):
    member: int
    mean: Mean
    scale: int  # a place in the scales


@dataclass(frozen=True, eq=False)
class Exponential:
    """`Features` whose response is r². Their MEASURE is the observed variance."""

    kinds: tuple[Term, ...]  # that the run has variables for
    columns: tuple[Column, ...]  # the unknowns that follow the baseline
    largest_cut: float = LARGEST_SURPRISE

    @classmethod
    def of(cls, model: Model, members: int) -> Self:
        # Whole returns are correlated with their factors, and the products let an equation tell a
        # stock's own moves from the market's: (r − β f)² = r² − 2β r f + β² f².
        every = model.pooled and model.terms is None
        means = means_of(term for term in model.kinds if every or model.has(term.name))
        means += [CROWD] * model.pooled
        columns = (
            Column(member, mean, scale)
            for member in range(members)
            for mean in means
            for scale in (mean.source if member else mean.own)
        )
        return cls(model.kinds, tuple(columns))

    @cached_property
    def member_of(self) -> Array:
        return np.array([0, *(column.member for column in self.columns)])

    @cached_property
    def _places(self) -> dict[Signal, list[int]]:
        """The scales at which each signal is averaged, in the fours that `run_means` takes."""
        places: dict[Signal, set[int]] = {}
        for _, mean, scale in self.columns:
            places.setdefault(mean.signal, set()).add(scale)
        return {signal: sorted(p) + [0] * (-len(p) % 4) for signal, p in places.items()}

    @cached_property
    def _rows(self) -> list[tuple[Signal, int]]:
        """The filters of a slot."""
        return [
            (s, place) for s, places in self._places.items() if not s.paired for place in places
        ]

    def _rates(self, signal: Signal, minutes: int) -> Array:
        scales = scales_of(minutes)[self._places.get(signal, [])]
        return np.array([1 / scales, gain_of(signal, scales)], np.float32)

    def filtering(self, member: int) -> tuple[Column, ...]:
        return self.columns

    def space(self, minutes: int) -> tuple[int, int, int]:
        width = -(-minutes // LANES) * LANES
        return FILTERS + len(self._rows), width, width

    def fill(self, block: Block, asset: int, member: int, cap: float, slot: Bank) -> Array:
        """Gives the capped returns of the block before."""
        days, blocks = len(block.days), [b for b in (block.before, block) if b]
        r, variance = map(np.concatenate, zip(*(b.series(asset) for b in blocks), strict=True))
        capped, rates = np.empty((PILOT + 1, *r.shape), np.float32), 1 / scales_of(block.minutes)
        pilot = rates[PILOT_SCALES], PILOT_FLOOR, cap, np.ones(len(PILOT_SCALES))
        cap_series(r.ravel(), variance.ravel(), *pilot, capped.reshape(len(capped), -1))
        _first_rows(r[-days:], capped, *slot)
        series = {"return": capped[CAPPED_RETURN], "observed": capped[CAPPED_VARIANCE]}
        if CROWD.signal in self._places:
            series["crowd"] = np.concatenate([b.crowd for b in blocks if b.crowd is not None])
        for signal, places in self._places.items():
            if (x := series.get(signal.of)) is not None:
                state = np.full(len(places), signal.mean(np.ones(1)), np.float32)
                row = FILTERS + self._rows.index((signal, places[0]))
                form = forms_of([signal], np.float32)[0]
                _mean_rows(x, form, self._rates(signal, block.minutes), state, slot.rows, row)
        return capped[CAPPED_RETURN, :-days].ravel()

    def recipe(self, slots: Array, minutes: int, before: list[Array | None]) -> Recipe:
        rates, pilot = self._rates(PRODUCT, minutes), np.eye(1 + len(slots))[1]
        state = np.zeros((len(slots), rates.shape[1]), np.float32)
        if rates.size:
            returns = [np.asarray(r)[-round(WARM_UP / rates[0].min()) :] for r in before]
            unused = np.empty((rates.shape[1], len(returns[0])), np.float32)
            for member in range(1, len(slots)):
                run_means(returns[0] * returns[member], rates, state[member], unused)
        no_taps = np.empty((len(slots), 0, 0), np.float32), np.empty((0, 2), np.int64)
        return Recipe(slots, self._columns, pilot, *no_taps, rates, state)

    @cached_property
    def _columns(self) -> Array:
        def rows(mean: Mean, scale: int) -> tuple[int, int]:
            if mean.signal.paired:
                return OF_PRODUCT, self._places[mean.signal].index(scale)
            row = FILTERS + self._rows.index((mean.signal, scale))
            return row, row if mean.squared else SINGLE

        return np.array([(member, *rows(mean, scale)) for member, mean, scale in self.columns])


@compiled
def _first_rows(r: Array, capped: Array, rows: Array, returns: Array) -> None:
    """From the block's r (day, minute), and `capped` (3, day, minute), which ends with its days."""
    (days, minutes), zero = r.shape, np.float32(0)
    for day in range(days):
        x, observed = capped[CAPPED_RETURN, day - days], capped[CAPPED_VARIANCE, day - days]
        pilot, whole, out, kept = capped[PILOT, day - days], r[day], rows[day], returns[day]
        present, now, y = out[design.PRESENT], out[design.RETURN], out[design.RESPONSE]
        measure, recent = out[design.MEASURE], out[design.RECENT]
        for t in range(minutes):
            known, value, square, variance = x[t] == x[t], x[t], whole[t] ** 2, observed[t]
            present[t], now[t] = np.float32(known), value if known else zero
            y[t], measure[t] = square if known else zero, variance if known else zero
        for t in range(minutes):
            kept[t], recent[t] = x[t], pilot[t]
        kept[minutes:], recent[minutes:] = np.nan, 1


@compiled
def _mean_rows(x: Array, form: Array, rates: Array, state: Array, rows: Array, row: int) -> None:
    """Write the means of a signal of x (day, minute), from `row` on. Earlier days only warm up."""
    signal = np.zeros(x.shape[1], np.float32)
    for day in range(len(x)):
        write_signal(x[day], form, signal)
        run_means(signal, rates, state, rows[max(day + len(rows) - len(x), 0), row:])
