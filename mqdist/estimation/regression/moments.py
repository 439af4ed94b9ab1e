"""A block's contribution to the normal equations, and the sums unpacked."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from mqdist.estimation.regression import gram
from mqdist.estimation.regression.basis import Basis, unknowns_of
from mqdist.estimation.regression.features import RECENT, Filters, filter_days, padded
from mqdist.estimation.regression.packing import packed_size, positions, whole_tiles
from mqdist.estimation.regression.scoring import PILOT
from mqdist.estimation.regression.simd import aligned
from mqdist.model.contract import Block, Equations
from mqdist.schema.arrays import Array


def _matrix_size(unknowns: int) -> int:
    """Of the Gram matrix of the features and the response."""
    return packed_size(unknowns + 1)


def sums_size(unknowns: int, members: int) -> int:
    return 2 * _matrix_size(unknowns) + gram.SCALARS + gram.MEMBER_SUMS * members


@dataclass(frozen=True, eq=False)
class Contribution:
    """The sums of every equation over one block, as (equation, sum).

    `bases` gives each equation a basis for each member. With `theta` and `dof`, the sums are
    those of a scoring step from there; without, they use the pilot's weights.
    """

    equations: Equations
    bases: Sequence[Sequence[Basis]]
    theta: Array | None = None
    dof: Array | None = None

    def __call__(self, block: Block) -> Array:
        count, members = self.equations.shape
        unknowns, lags = unknowns_of(self.bases[0]), self.bases[0][0].lags
        theta = np.zeros((count, unknowns)) if self.theta is None else self.theta
        dof = np.full(count, PILOT) if self.dof is None else self.dof
        _, days, minutes = block.r.shape
        width = padded(minutes, lags)

        # A source that shares its basis across equations is filtered once, and keeps its slot.
        # The others take turns in the first slots, which so stay in cache.
        shared = all(basis is self.bases[0][0] for bases in self.bases for basis in bases)
        sources = np.unique(self.equations[:, 1:]).tolist() if shared else []
        slot_of = {asset: slot for slot, asset in enumerate(sources, members)}
        filters_of = cache(Filters.of)
        first = filters_of(self.bases[0][0])
        bank = aligned(members + len(sources), days, RECENT + first.edges[2], width)
        returns = aligned(len(bank), days, lags + width)
        design, daily = (
            aligned(whole_tiles(unknowns + 1), width),
            aligned(days, _matrix_size(unknowns)),
        )

        def fill(slot: int, asset: int, filters: Filters) -> int:
            r = block.r[asset]
            variance = r * r if block.variance is None else block.variance[asset]
            filter_days(r, variance, filters, bank[slot], returns[slot])
            return slot

        for asset, slot in slot_of.items():
            fill(slot, asset, first)
        sums = np.zeros((count, sums_size(unknowns, members)))
        for n, assets in enumerate(self.equations.tolist()):
            filters = [filters_of(basis) for basis in self.bases[n]]
            slots = [
                slot_of.get(asset) or fill(member, asset, filters[member])
                for member, asset in enumerate(assets)
            ]
            taps = np.array([f.taps for f in filters])
            work = (theta[n], dof[n], design, daily, sums[n])
            gram.accumulate(bank, returns, np.array(slots), filters[-1], taps, *work)
        return sums


@dataclass(frozen=True)
class Moments:
    """Summed contributions by name. The first axis is the equation."""

    sums: Array
    unknowns: int

    def __getitem__(self, equations: Array | slice) -> Self:
        return type(self)(self.sums[equations], self.unknowns)

    def _take(self, entries: Array) -> Array:
        return np.take(self.sums, entries, axis=1)

    @property
    def matrix(self) -> Array:
        """Σ w x xᵀ, the Yule-Walker matrix."""
        return self._take(positions(self.unknowns + 1)[:-1, :-1])

    @property
    def vector(self) -> Array:
        """Σ w x σ², the right-hand side."""
        return self._take(positions(self.unknowns + 1)[-1, :-1])

    @property
    def response_squares(self) -> Array:
        return self._take(positions(self.unknowns + 1)[-1, -1])

    @property
    def score_covariance(self) -> Array:
        """The covariance of the summed score, clustered by day. NaN without enough days."""
        outer = self._take(_matrix_size(self.unknowns) + positions(self.unknowns + 1)[:-1, :-1])
        freedom = self.scalar(gram.FREEDOM)
        outer *= (self.scalar(gram.DAYS) / np.where(freedom >= 1, freedom, np.nan))[:, None, None]
        return outer

    def scalar(self, which: int) -> Array:
        return self.sums[:, 2 * _matrix_size(self.unknowns) + which]

    def member_means(self) -> dict[str, Array]:
        """Plain means over the fitted minutes, as (equation, member)."""
        sums = self.sums[:, 2 * _matrix_size(self.unknowns) + gram.SCALARS :]
        products, squares, shared, surprises = sums.reshape(len(sums), -1, gram.MEMBER_SUMS).T
        with np.errstate(invalid="ignore", divide="ignore"):
            return {
                "covariance": (products / self.scalar(gram.MINUTES)).T,
                "mean_square": (squares / self.scalar(gram.MINUTES)).T,
                "coupling": (shared / np.sqrt(surprises * surprises[0])).T,
            }
