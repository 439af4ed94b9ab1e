"""What every method of estimation takes and returns.

A method is one function, `estimate(equations, total, model) -> Pending`. It never sees the
whole sample: it hands `total` a function of one block of days, and gets back the sum over blocks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mqdist.schema.arrays import Array

# Integers (equation, member): rows of a `Block`. Member 0 is the target, which is also its own
# first source; the others are its other sources.
Equations = NDArray[np.int64]

# Arrays whose first axis is the equation, named as in `schema.variables`.
Estimate = dict[str, Array]
# An `Estimate`, or the task that will give it.
Pending = Any

OK = "ok"


@dataclass(frozen=True)
class Block:
    """Consecutive days of some series, each scaled to a mean squared return near one."""

    r: NDArray[np.float32]  # (asset, day, minute); NaN where missing
    variance: NDArray[np.float32] | None  # NaN in the same places; None stands for r²
    days: NDArray[np.int64]  # days since 1970, or positions where there are no dates
    # The same series in the block before, if the contribution asked for it and there is one.
    before: "Block | None" = None
    spans: bool = False  # whether its days are spans of daily returns, as `regression.spans` makes
    crowd: NDArray[np.float32] | None = None  # (day, minute), for pooled equations

    @property
    def minutes(self) -> int:
        """The bars of one trading day."""
        return 1 if self.spans else self.r.shape[2]

    @property
    def observed_variance(self) -> NDArray[np.float32]:
        return self.r**2 if self.variance is None else self.variance

    def series(self, asset: int) -> tuple[Array, Array]:
        """One asset's returns and observed variance (day, minute), as compiled code takes them."""
        r = np.require(self.r[asset], requirements=["C", "W"])
        variance = r * r if self.variance is None else self.variance[asset]
        return r, np.require(variance, requirements=["C", "W"])


class Total(Protocol):
    """The float64 sum of a picklable contribution over all blocks, in a fixed order.

    With `keep`, partial sums are stored for later runs. Use it for a
    contribution that depends on nothing but the equations and the settings; a second one needs
    a `name`. With `lead_in`, each block comes with the one before it.
    """

    @property
    def squared(self) -> bool:
        """Whether the observed variance is the squared return."""

    @property
    def pairwise(self) -> bool:
        """Whether each system's returns are still to be martingalised together."""

    def __call__(
        self,
        contribution: Callable[[Block], Array],
        *,
        keep: bool = False,
        lead_in: bool = False,
        name: str = "",
    ) -> Array: ...

    def solved(
        self,
        contribution: Callable[[Block], Array],
        solve: Callable[..., Estimate],
        *given: Pending,
        lead_in: bool = False,
        name: str = "",
    ) -> Pending:
        """`solve(kept total, *given)`, run beside the sums so that one driver limits no cluster."""


def too_few_days(days: int, needed: int) -> str:
    return f"too few days: {days} usable, {needed} needed"
