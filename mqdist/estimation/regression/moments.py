"""A block's contribution to the normal equations, and the sums unpacked."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mqdist.estimation.regression import gram
from mqdist.estimation.regression.design import Bank, Features
from mqdist.estimation.regression.mirror import Mirror, in_mirrored_pairs
from mqdist.estimation.regression.packing import packed_size, positions, whole_tiles
from mqdist.estimation.regression.simd import LANES, aligned
from mqdist.estimation.regression.spans import in_spans
from mqdist.model.contract import Block, Equations, Estimate
from mqdist.schema.arrays import Array
from mqdist.schema.session import SPAN_DAYS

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

    `features` is one for all equations, or one for each. With `within`, the sums also serve a
    baseline for each day. With `steps` (equation, unknown + 1), they are those of a scoring step
    from these coefficients and dof; without, they use the pilot's weights. `shared_pilot` says that
    a pair's two equations have the same weights, and so can be summed together.
    """

    equations: Equations
    features: Sequence[Features]
    cap: float = np.inf
    within: bool = False
    steps: Array | None = None
    shared_pilot: bool = False

    @property
    def unknowns(self) -> int:
        return len(self.features[0].member_of)

    @property
    def size(self) -> int:
        """Of one equation's sums."""
        return sums_size(self.unknowns, self.equations.shape[1], self.within)

    @property
    def score_kinds(self) -> int:
        return 1 + self.within

    def unpack(self, sums: Array) -> "Moments":
        return Moments(sums, self.unknowns, self.within)

    def for_pools(self, sums: Array) -> Estimate:
        """Nothing: see `pools.Pooling`."""
        return {}

    def __call__(self, block: Block, scored: Scored | None = None) -> Array:
        total = np.zeros((len(self.equations), self.size))
        self.add_to(block, total, scored)
        return total

    def add_to(self, block: Block, total: Array, scored: Scored | None = None) -> None:
        for numbers, part, its_block in self._parts(block):
            for n, (sums, scores) in zip(numbers, part.each(its_block), strict=True):
                total[n] += sums
                if scored:
                    scored(n, scores)

    def _parts(self, block: Block) -> Iterator[tuple[Iterable[int], Self, Block]]:
        """All equations on the block as it is, or for daily returns, some at a time on spans."""
        if block.r.shape[2] > 1:
            yield range(len(self.equations)), self, block
            return
        _, columns, returns = self.features[0].space(SPAN_DAYS)
        for numbers, spans, rows in in_spans(block, self.equations, lags=returns - columns):
            features = [self.features[n % len(self.features)] for n in numbers]
            steps = None if self.steps is None else self.steps[numbers]
            yield numbers, replace(self, equations=rows, features=features, steps=steps), spans

    def each(self, block: Block, first_kind: int = 0) -> Iterator[tuple[Array, Array]]:
        """Each equation's sums, and its scores as (kind, row, day). The next overwrites them."""
        members, first = self.equations.shape[1], self.features[0]
        _, days, minutes = block.r.shape
        # A source that has the same features in all equations is filtered once, and keeps its
        # slot. The others take turns in the first slots, which so stay in cache.
        alike = len({f.filtering(m) for f in self.features for m in range(members)}) == 1
        sources = np.unique(self.equations[:, 1:]).tolist() if alike else []
        slot_of = {asset: slot for slot, asset in enumerate(sources, members)}
        count, (rows, width, length) = members + len(sources), first.space(minutes)
        bank = Bank(aligned(count, days, rows, width), aligned(count, days, length))
        before: list[Array | None] = [None] * count

        def fill(slot: int, asset: int, member: int, features: Features) -> int:
            own = Bank(bank.rows[slot], bank.returns[slot])
            before[slot] = features.fill(block, asset, member, float(self.cap), own)
            return slot

        for asset, slot in slot_of.items():
            fill(slot, asset, 0, first)
        targets = 2 if self.shared_pilot and in_mirrored_pairs(self.equations) else 1
        work, flat, sums = self._workspace(targets, days, width, first_kind)
        caps, mirror = np.array([self.cap, max(self.cap, first.largest_cut)]), None
        for n, assets in list(enumerate(self.equations.tolist()))[::targets]:
            features = self.features[n % len(self.features)]
            slots = [slot_of.get(a) or fill(m, a, m, features) for m, a in enumerate(assets)]
            recipe = features.recipe(
                np.array(slots), block.minutes, [before[slot] for slot in slots]
            )
            if targets > 1:
                mirror = mirror or Mirror.of(recipe.columns, sums.matrices.shape[1])
                recipe = recipe._replace(columns=mirror.columns)
            flat.fill(0)
            work.scores.fill(0)
            step = None if self.steps is None else self.steps[n]
            gram.accumulate(bank, recipe, caps, step, work, sums)
            if mirror is None:
                yield flat[:-1], work.scores[0, ..., :days]
                continue
            for scores, its_rows, places in zip(work.scores, *mirror[1:], strict=True):
                yield flat.take(places), scores[:, its_rows, :days]

    def _workspace(
        self, targets: int, days: int, width: int, first_kind: int
    ) -> tuple[gram.Workspace, Array, gram.Sums]:
        """Also gives the sums twice: flat, with a zero after them, and as views by name."""
        side, size = whole_tiles(self.unknowns + targets), packed_size(self.unknowns + targets)
        kinds, members = 1 + self.within, self.equations.shape[1]
        scores = aligned(targets, kinds, side, -(-days // LANES) * LANES)
        work = gram.Workspace(aligned(side, width), aligned(days, size), scores, first_kind)
        shapes = (2 * kinds, size), (gram.SCALARS,), (members, gram.MEMBER_SUMS)
        ends = targets * np.cumsum([np.prod(shape) for shape in shapes])
        flat = np.empty(ends[-1] + 1)
        parts = zip(np.split(flat, ends), shapes, strict=False)
        return work, flat, gram.Sums(*(part.reshape(targets, *shape) for part, shape in parts))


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
        """A = Σ x xᵀ / h² (equation, unknown, unknown), the Yule-Walker matrix."""
        return self._take(self.entries[gram.GRAM, :-1, :-1])

    @property
    def vector(self) -> Array:
        """b = Σ x y / h² (equation, unknown), the right-hand side."""
        return self._take(self.entries[gram.GRAM, -1, :-1])

    @property
    def response_squares(self) -> Array:
        return self._take(self.entries[gram.GRAM, -1, -1])

    @property
    def score_covariance(self) -> Array:
        """S = Σ s_d s_dᵀ · days / freedom, clustered by day. NaN without enough days.

        The covariance of θ = A⁻¹b is A⁻¹ S A⁻¹.
        """
        outer = self._take(self.entries[gram.SCORES, :-1, :-1])
        outer *= self.score_factor[:, None, None]
        return outer

    @property
    def score_factor(self) -> Array:
        freedom = self.scalar(gram.FREEDOM)
        return self.scalar(gram.DAYS) / np.where(freedom >= 1, freedom, np.nan)

    def without_day_means(self) -> Self:
        """The moments of the same regression with a baseline for each day."""
        size = _matrix_size(self.unknowns)
        sums = self.sums[:, gram.BETWEEN * size :].copy()
        np.subtract(self.sums[:, :size], sums[:, :size], out=sums[:, :size])
        return replace(self, sums=sums, within=False)

    def scalar(self, which: int) -> Array:
        return self.scalars[:, which]

    def member_means(self) -> dict[str, Array]:
        """Plain means over the fitted minutes, as (equation, member)."""
        sums = self.scalars[:, gram.SCALARS :]
        products, squares, shared, own, measure = sums.reshape(len(sums), -1, gram.MEMBER_SUMS).T
        with np.errstate(invalid="ignore", divide="ignore"):
            return {
                "covariance": (products / self.scalar(gram.MINUTES)).T,
                "mean_square": (squares / self.scalar(gram.MINUTES)).T,
                "mean_measure": (measure / self.scalar(gram.MINUTES)).T,
                "coupling": (shared / np.sqrt(own * own[0])).T,
            }
