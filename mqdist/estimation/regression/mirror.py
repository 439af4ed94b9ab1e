"""A pair's two equations from one Gram matrix, for `pilot = "shared"`.

The equations of i and of j have the same features, in another order. If they also have the same
pilot h, then z = (1, xᵢ, xⱼ, x×, yᵢ, yⱼ) / h holds both, and Σ z zᵀ is summed once for the two.
"""

from typing import NamedTuple, Self

import numpy as np

from mqdist.estimation.regression.design import OF_PRODUCT
from mqdist.estimation.regression.gram import BETWEEN, GRAM, MEMBER_SUMS, SCALARS
from mqdist.estimation.regression.packing import packed_size, positions
from mqdist.model.contract import Equations
from mqdist.schema.arrays import Array


def in_mirrored_pairs(equations: Equations) -> bool:
    """Whether each (i, j) is followed by (j, i)."""
    return equations.shape[1] == 2 and np.array_equal(equations[::2], equations[1::2, ::-1])


class Mirror(NamedTuple):
    """Where each of the two equations finds its own numbers among the shared ones."""

    columns: Array  # of the `Recipe`, in the order of z
    rows: Array  # (target, unknown + 1): in z, of its unknowns and then its response
    places: Array  # (target, sum): in the flattened `Sums`. Padding is at −1, where a zero must be.

    @classmethod
    def of(cls, columns: Array, matrices: int) -> Self:
        """From the `columns` of one equation, which keeps so many `matrices`."""
        own = columns[:, 1] != OF_PRODUCT
        shared = np.concatenate([columns[own], columns[~own]])
        swapped = columns.copy()
        swapped[own, 0] = 1 - columns[own, 0]
        row_of = {tuple(column): row for row, column in enumerate(shared.tolist(), 1)}
        rows = np.array(
            [
                [0, *(row_of[tuple(column)] for column in its.tolist()), 1 + len(columns) + target]
                for target, its in enumerate([columns, swapped])
            ]
        )
        side = rows.shape[1]
        sizes = [2 * matrices * packed_size(side + 1), 2 * SCALARS, 2 * 2 * MEMBER_SUMS]
        parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes[:2]))
        wide, scalars = parts[0].reshape(2, matrices, -1), parts[1].reshape(2, -1)
        members, places = parts[2].reshape(2, 2, MEMBER_SUMS), []
        common = [matrix for matrix in (GRAM, BETWEEN) if matrix < matrices]
        wide[1, common] = wide[0, common]
        for target, its in enumerate(rows):
            packed = np.full((matrices, packed_size(side)), -1)
            packed[:, positions(side)] = wide[target][:, positions(side + 1)[np.ix_(its, its)]]
            own_first = np.roll(members[target], target, axis=0)
            places.append(np.concatenate([packed, scalars[target], own_first], axis=None))
        return cls(shared, rows, np.array(places))
