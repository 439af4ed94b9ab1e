"""`memory = true`: a second equation, on exponential means from a minute to a month."""

from functools import partial

import numpy as np

from mqdist.estimation.memory.features import Column, columns_of
from mqdist.estimation.memory.moments import MemoryContribution, MemoryMoments, sums_size
from mqdist.estimation.memory.solve import solve
from mqdist.estimation.method import Method
from mqdist.model.contract import Equations, Estimate, Pending, Total
from mqdist.schema.arrays import Array
from mqdist.schema.memory import MEMORY, memory_coordinates
from mqdist.schema.settings import Model


def estimate(equations: Equations, total: Total, model: Model, default: Pending) -> Pending:
    """The `default` equation's estimate, with this one's variables beside its own."""
    contribution = MemoryContribution(equations, columns_of(model, equations.shape[1]), model.cap)
    beside = partial(_solve_beside, contribution.columns)
    return total.solved(contribution, beside, default, lead_in=True, name="memory")


def _solve_beside(columns: list[Column], sums: Array, default: Estimate) -> Estimate:
    """The two share their cells, so must leave out the same sources."""
    usable = np.isfinite(default["phi_sum"])
    with np.errstate(invalid="ignore"):  # an equation that overflowed is left out
        return default | solve(MemoryMoments(sums, 1 + len(columns)), columns, usable)


def _unknowns(model: Model, members: int) -> int:
    return 1 + len(columns_of(model, members))


METHOD = Method(
    estimate,
    variables=lambda _: MEMORY,
    unknowns=_unknowns,
    moment_bytes=lambda model, members: 8 * sums_size(_unknowns(model, members), members),
    coordinates=lambda _, minutes: memory_coordinates(minutes),
)
