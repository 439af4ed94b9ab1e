"""The stability of each equation's system, which needs the equations of its sources too."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mqdist.model.contract import Equations, Estimate
from mqdist.model.stability import endogeneity_error, feedback_matrix, spectral_radius
from mqdist.schema.arrays import Array


class Feedback(NamedTuple):
    """The little that stability needs of solved equations, as (equation, member)."""

    members: Equations
    phi_sum: Array
    phi_cross_sum: Array
    correlation: Array
    coupling: Array
    sums_covariance: Array  # (equation, Σφ or Σφ×, member, Σφ or Σφ×, member)

    @classmethod
    def of(cls, equations: Equations, estimate: Estimate) -> Self:
        squares, (count, size) = estimate["mean_square"], equations.shape
        with np.errstate(invalid="ignore", divide="ignore"):
            correlation = estimate["covariance"] / np.sqrt(squares * squares[:, :1])
        # A source that was left out has no effect. A failed target leaves its system unknown.
        fitted = np.where(np.isnan(estimate["phi_sum"][:, :1]), np.nan, 1)
        values = estimate["phi_sum"], estimate["phi_cross_sum"], correlation, estimate["coupling"]
        covariance = estimate["sums_covariance"].reshape(count, 2, size, 2, size)
        return cls._make([equations, *(fitted * np.nan_to_num(v) for v in values), covariance])

    def padded(self, size: int) -> Self:
        """With `size` members, the added ones numbered −1 and without effect."""
        extra, kept = (0, size - self.members.shape[1]), (0, 0)
        members = np.pad(self.members, (kept, extra), constant_values=-1)
        covariance = np.pad(self.sums_covariance, (kept, kept, extra, kept, extra))
        return type(self)._make(
            [members, *(np.pad(v, (kept, extra)) for v in self[1:-1]), covariance]
        )


def stability(batches: Sequence[Feedback], parents: Sequence[tuple[int, ...]]) -> list[Estimate]:
    """For each batch, the spectral radius and endogeneity of each equation's system.

    A member's row is its equation on the same series (a pair, or all assets), or else its
    equation on its own factors. The rows make the paper's matrix n = Σφ, (system, target, source).
    """
    if not batches:
        return []
    size = max(batch.members.shape[1] for batch in batches)
    table = Feedback(*map(np.concatenate, zip(*(b.padded(size) for b in batches), strict=True)))
    everyone = [members for batch in batches for members in batch.members.tolist()]
    number = {(members[0], *sorted(members)): n for n, members in enumerate(everyone)}

    def row(asset: int, system: list[int]) -> int:
        same = number.get((asset, *sorted(system)))
        return number[asset, *sorted([asset, *parents[asset]])] if same is None else same

    found = []
    for batch in batches:
        rows = np.array([[row(a, system) for a in system] for system in batch.members.tolist()])
        # (system, row, the row's member, the system's member)
        place = 1.0 * (table.members[rows][..., None] == batch.members[:, None, None, :])
        phi, cross, correlation, coupling = (
            np.einsum("sra,srab->srb", values[rows], place) for values in table[1:-1]
        )
        covariance = np.einsum(
            "srab,sriajc,srcd->sribjd", place, table.sums_covariance[rows], place, optimize=True
        ).reshape(*rows.shape, 2 * rows.shape[1], -1)
        feedback = feedback_matrix(phi, cross, correlation)
        coupling = (coupling + coupling.swapaxes(1, 2)) / 2
        found.append(
            {
                "spectral_radius": spectral_radius(phi),
                "endogeneity": spectral_radius(feedback),
                "endogeneity_se": endogeneity_error(feedback, correlation, covariance, coupling),
            }
        )
    return found
