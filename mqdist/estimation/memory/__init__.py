"""`memory = true`: a second equation, on exponential means from a minute to a month.

It is the regression of `estimation.regression` on other `features`, with a prior. `solve` sets that
prior and the simpler equations that forecasts fall back on, and `describe` names the results.
In the factor layout the prior comes from the other stocks: see `pooled`, and then `shrinkage`.
"""

from functools import partial

import numpy as np

from mqdist.estimation.memory.describe import describe
from mqdist.estimation.memory.features import Exponential
from mqdist.estimation.memory.solve import towards_plain
from mqdist.estimation.method import Method
from mqdist.estimation.regression.moments import Contribution, sums_size
from mqdist.estimation.regression.pools import Pooling
from mqdist.model.contract import Equations, Estimate, Pending, Total
from mqdist.schema.arrays import Array
from mqdist.schema.memory import memory_coordinates, memory_variables
from mqdist.schema.settings import Model


def beside(default: Pending, equations: Equations, total: Total, model: Model) -> Pending:
    """The `default` equation's estimate, with this one's variables beside its own."""
    features = Exponential.of(model, equations.shape[1])
    contribution = Contribution(equations, [features], model.cap)
    solve = partial(_solve, contribution, features)
    return total.solved(contribution, solve, default, lead_in=True, name="memory")


def summed(equations: Equations, total: Total, model: Model) -> Pending:
    """Only the sums, for `pooled` to solve."""
    pooling = Pooling(
        Contribution(equations, [Exponential.of(model, equations.shape[1])], model.cap)
    )
    return total.solved(pooling, pooling.for_pools, lead_in=True, name="pooled-memory")


def _solve(
    contribution: Contribution, features: Exponential, sums: Array, default: Estimate
) -> Estimate:
    """The two share their cells, so must leave out the same sources."""
    moments = contribution.unpack(sums)
    usable = np.isfinite(default.get("phi_sum", np.ones(contribution.equations.shape)))
    with np.errstate(invalid="ignore"):  # an equation that overflowed is left out
        return default | describe(towards_plain(moments, features, usable), moments, features)


def _unknowns(model: Model, members: int) -> int:
    return len(Exponential.of(model, members).member_of)


METHOD = Method(
    partial(beside, {}),
    variables=lambda model: memory_variables(model.kinds),
    unknowns=_unknowns,
    moment_bytes=lambda model, members: 8 * sums_size(_unknowns(model, members), members, False),
    coordinates=lambda model, minutes: memory_coordinates(model.kinds, minutes),
)
