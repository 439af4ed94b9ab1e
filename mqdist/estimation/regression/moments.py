"""A block's contribution to the normal equations, and the sums unpacked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from mqdist.estimation.regression import gram
from mqdist.estimation.regression.basis import Basis, unknowns_of
from mqdist.estimation.regression.features import RECENT, Filters, filter_days, padded
from mqdist.estimation.regression.packing import packed_size, positions, whole_tiles
from mqdist.estimation.regression.simd import LANES, aligned
from mqdist.model.contract import Block, Equations, Estimate
from mqdist.schema.arrays import Array

# Is shown each equation's number, and its scores as (kind, row, day).
Scored = Callable[[int, Array], None]


def _matrix_size(unknowns: int) -> int:
    """Of the Gram matrix of the features and the response."""
    return packed_size(unknowns + 1)


def sums_size(unknowns: int, members: int, within: bool) -> int:
    matrices = 4 if within else 2
    return matrices * _matrix_size(unknowns) + gram.SCALARS + gram.MEMBER_SUMS * members


@dataclass(frozen=True, eq=False)
class Contribution:
    """The sums of every equation over one block, as (equation, sum).

    `bases` gives each equation a basis for each member. With `theta` and `dof`, the sums are
    those of a scoring step from there; without, they use the pilot's weights.
    """

    equations: Equations
    bases: Sequence[Sequence[Basis]]
    cap: float = np.inf
    theta: Array | None = None
    dof: Array | None = None

    @property
    def within(self) -> bool:
        """Only cross effects are read with a baseline for each day, and only from the pilot."""
        return self.equations.shape[1] > 1 and self.theta is None

    def unpack(self, sums: Array) -> "Moments":
        return Moments(sums, unknowns_of(self.bases[0]), self.within)

    def for_pools(self, sums: Array) -> Estimate:
        """Nothing: see `pools.Pooling`."""
        return {}

    def __call__(self, block: Block, scored: Scored | None = None) -> Array:
        count, members = self.equations.shape
        total = np.zeros((count, sums_size(unknowns_of(self.bases[0]), members, self.within)))
        self.add_to(block, total, scored)
        return total

    def add_to(self, block: Block, total: Array, scored: Scored | None = None) -> None:
        count, members = self.equations.shape
        unknowns, lags = unknowns_of(self.bases[0]), self.bases[0][0].lags
        steps = [None] * count if self.theta is None else list(np.c_[self.theta, self.dof])
        _, days, minutes = block.r.shape
        width = padded(minutes, lags)

        # A source that shares its basis across equations is filtered once, and keeps its slot.
        # The others take turns in the first slots, which so stay in cache.
        shared = all(basis is self.bases[0][0] for bases in self.bases for basis in bases)
        sources = np.unique(self.equations[:, 1:]).tolist() if shared else []
        slot_of = {asset: slot for slot, asset in enumerate(sources, members)}
        filters_of = cache(Filters.of)
        first = filters_of(self.bases[0][0])
        bank = aligned(members + len(sources), days, RECENT + len(first.of_squares), width)
        returns = aligned(len(bank), days, lags + width)
        design = aligned(whole_tiles(unknowns + 1), width)
        daily = aligned(days, _matrix_size(unknowns))
        scores = aligned(1 + self.within, len(design), -(-days // LANES) * LANES)

        def fill(slot: int, asset: int, filters: Filters) -> int:
            r = block.r[asset]
            variance = r * r if block.variance is None else block.variance[asset]
            filter_days(r, variance, filters, float(self.cap), bank[slot], returns[slot])
            return slot

        for asset, slot in slot_of.items():
            fill(slot, asset, first)
        sums = np.empty(total.shape[1])
        for n, assets in enumerate(self.equations.tolist()):
            filters = [filters_of(basis) for basis in self.bases[n]]
            slots = [
                slot_of.get(asset) or fill(member, asset, filters[member])
                for member, asset in enumerate(assets)
            ]
            taps = np.array([f.taps for f in filters])
            work = (unknowns, steps[n], float(self.cap), design, daily, scores, sums)
            sums.fill(0)
            scores.fill(0)
            gram.accumulate(bank, returns, np.array(slots), filters[-1], taps, *work)
            total[n] += sums
            if scored:
                scored(n, scores[..., :days])


@dataclass(frozen=True)
class Moments:
    """Summed contributions by name. The first axis is the equation."""

    sums: Array
    unknowns: int
    within: bool  # whether the sums have the matrices for a baseline for each day

    def __getitem__(self, equations: Array | slice) -> Self:
        return replace(self, sums=self.sums[equations])

    @property
    def entries(self) -> Array:
        """Where entry (i, j) of [features, response] of each matrix lies in the sums."""
        starts = _matrix_size(self.unknowns) * np.arange(4 if self.within else 2)
        return starts[:, None, None] + positions(self.unknowns + 1)

    @property
    def scalars(self) -> Array:
        return self.sums[:, (4 if self.within else 2) * _matrix_size(self.unknowns) :]

    def _take(self, entries: Array) -> Array:
        return np.take(self.sums, entries, axis=1)

    @property
    def matrix(self) -> Array:
        """Σ w x xᵀ, the Yule-Walker matrix."""
        return self._take(self.entries[gram.GRAM, :-1, :-1])

    @property
    def vector(self) -> Array:
        """Σ w x σ², the right-hand side."""
        return self._take(self.entries[gram.GRAM, -1, :-1])

    @property
    def response_squares(self) -> Array:
        return self._take(self.entries[gram.GRAM, -1, -1])

    @property
    def score_covariance(self) -> Array:
        """The covariance of the summed score, clustered by day. NaN without enough days."""
        outer, freedom = self._take(self.entries[gram.SCORES, :-1, :-1]), self.scalar(gram.FREEDOM)
        outer *= (self.scalar(gram.DAYS) / np.where(freedom >= 1, freedom, np.nan))[:, None, None]
        return outer

    def without_day_means(self) -> Self:
        """The moments of the same regression with a baseline for each day."""
        size, entries = _matrix_size(self.unknowns), self.entries[gram.GRAM]
        sums = self.sums[:, gram.BETWEEN * size :].copy()
        np.subtract(self.sums[:, :size], sums[:, :size], out=sums[:, :size])
        # The common constant has nothing left to explain, and is held at zero.
        sums[:, entries[0]] = sums[:, size + entries[0]] = 0
        sums[:, entries[0, 0]] = 1
        return replace(self, sums=sums, within=False)

    def scalar(self, which: int) -> Array:
        return self.scalars[:, which]

    def member_means(self) -> dict[str, Array]:
        """Plain means over the fitted minutes, as (equation, member)."""
        sums = self.scalars[:, gram.SCALARS :]
        products, squares, shared, surprises = sums.reshape(len(sums), -1, gram.MEMBER_SUMS).T
        with np.errstate(invalid="ignore", divide="ignore"):
            return {
                "covariance": (products / self.scalar(gram.MINUTES)).T,
                "mean_square": (squares / self.scalar(gram.MINUTES)).T,
                "coupling": (shared / np.sqrt(surprises * surprises[0])).T,
            }
