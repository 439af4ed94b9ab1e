"""`memory = true`: a second equation, on exponential means from a minute to a month."""

import numpy as np

from mqdist.estimation.memory.features import columns_of
from mqdist.estimation.memory.moments import MemoryContribution, MemoryMoments, sums_size
from mqdist.estimation.memory.solve import solve
from mqdist.estimation.method import Method
from mqdist.model.contract import Equations, Estimate, Total
from mqdist.schema.arrays import Array
from mqdist.schema.memory import MEMORY, memory_coordinates
from mqdist.schema.settings import Model


def estimate(
    equations: Equations, total: Total, model: Model, usable: Array | None = None
) -> Estimate:
    """`usable` (equation, member) leaves out the sources that the default equation did."""
    usable = np.ones(equations.shape, bool) if usable is None else usable
    columns = columns_of(model, equations.shape[1])
    contribution = MemoryContribution(equations, columns, model.cap)
    sums = total(contribution, keep=True, lead_in=True, name="memory")
    with np.errstate(invalid="ignore"):  # an equation that overflowed is left out
        return solve(MemoryMoments(sums, 1 + len(columns)), columns, usable)


def _unknowns(model: Model, members: int) -> int:
    return 1 + len(columns_of(model, members))


METHOD = Method(
    estimate,
    variables=lambda _: MEMORY,
    unknowns=_unknowns,
    moment_bytes=lambda model, members: 8 * sums_size(_unknowns(model, members), members),
    coordinates=lambda _, minutes: memory_coordinates(minutes),
)
