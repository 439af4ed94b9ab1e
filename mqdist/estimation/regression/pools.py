"""The moments of many stocks as those of one equation, with scores that are summed by day first.

Stocks share their days, so their errors are not independent. Adding their scores before squaring
allows for that. Days are folded into a fixed number of groups, so that the sums do not grow.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from mqdist.estimation.regression import gram
from mqdist.estimation.regression.moments import Contribution, Moments, sums_size
from mqdist.estimation.regression.spans import clusters_of
from mqdist.model.contract import Block, Estimate
from mqdist.schema.arrays import Array

# More than a block has days, so that none of its days share a group; and coprime with a week.
DAY_GROUPS = 97


@dataclass(frozen=True, eq=False)
class Pooling:
    """A contribution, then the folded scores of each set of equations that share sources."""

    contribution: Contribution

    @cached_property
    def _sets(self) -> tuple[Array, Array]:
        """Each set's first equation, and each equation's set."""
        sources = self.contribution.equations[:, 1:]
        _, first, number = np.unique(sources, axis=0, return_index=True, return_inverse=True)
        return first, number.ravel()

    @property
    def _shape(self) -> tuple[int, ...]:
        """Of the folded scores: (set, group of days, kind, unknown)."""
        kinds, unknowns = self.contribution.score_kinds, self.contribution.unknowns
        return len(self._sets[0]), DAY_GROUPS, kinds, unknowns

    def _split(self, sums: Array) -> tuple[Array, Array]:
        count, split = len(self.contribution.equations), len(sums) - prod(self._shape)
        return sums[:split].reshape(count, -1), sums[split:].reshape(self._shape)

    def __call__(self, block: Block) -> Array:
        size = len(self.contribution.equations) * self.contribution.size
        total = np.zeros(size + prod(self._shape))
        self.add_to(block, total)
        return total

    def add_to(self, block: Block, total: Array) -> None:
        sums, folded = self._split(total)
        days = clusters_of(block)
        by_day = np.zeros((len(folded), *folded.shape[2:], len(days)))

        def add(equation: int, scores: Array) -> None:
            if np.isfinite(scores).all():  # a stock that overflows must not sink its pool
                by_day[self._sets[1][equation]] += scores[:, : folded.shape[-1]]

        self.contribution.add_to(block, sums, add)
        for day, scores in zip(days % DAY_GROUPS, np.moveaxis(by_day, -1, 0), strict=True):
            folded[:, day] += scores

    def unpack(self, sums: Array) -> Moments:
        return self.contribution.unpack(self._split(sums)[0])

    def for_pools(self, total: Array) -> Estimate:
        """Each equation's sums and folded scores. A set's first equation has the scores of all."""
        sums, folded = self._split(total)
        scores = np.zeros((len(sums), *self._shape[1:]))
        scores[self._sets[0]] = folded
        return {"pool_sums": sums, "pool_scores": scores}


class Pool:
    """Stocks added one by one. A stock with fewer sources lacks the last members' features."""

    def __init__(self, member_of: Array, within: bool) -> None:
        self._member_of, self.stocks, self._freedom = member_of, 0, 0.0
        size = sums_size(unknowns := len(member_of), member_of[-1] + 1, within)
        self._total = Moments(np.zeros((1, size)), unknowns, within)
        self.scores = np.zeros((DAY_GROUPS, 1 + within, unknowns))

    def add(self, members: int, sums: Array, scores: Array, fitted: Array) -> None:
        """`sums` and `scores` are rows of what `Pooling.for_pools` gives."""
        given = Moments(sums[fitted], int((self._member_of < members).sum()), self._total.within)
        total, kept = given.sums.sum(0), np.r_[: given.unknowns, self._total.unknowns]
        self._total.sums[0, self._total.entries[:, kept[:, None], kept]] += total[given.entries]
        self._total.scalars[0, : given.scalars.shape[1]] += given.scalars.sum(0)
        self.scores[..., : given.unknowns] += scores.sum(0)
        self._freedom = max(self._freedom, given.scalar(gram.FREEDOM).max(initial=0))
        self.stocks += len(given.sums)

    def moments(self) -> Moments:
        moments = replace(self._total, sums=self._total.sums.copy())
        matrices = gram.SCORES, gram.WITHIN_SCORES
        for scores, matrix in zip(self.scores.swapaxes(0, 1), matrices, strict=False):
            moments.sums[0, moments.entries[matrix, :-1, :-1]] = scores.T @ scores
        # The tests have no more degrees of freedom than there are groups of days.
        share = min(self._freedom, DAY_GROUPS - 1) / max(moments.scalar(gram.FREEDOM)[0], 1)
        moments.scalars[0, [gram.DAYS, gram.FREEDOM]] *= share
        return moments
