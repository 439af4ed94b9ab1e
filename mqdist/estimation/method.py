"""What the rest of the package needs to know of a method of estimation."""

from collections.abc import Callable
from dataclasses import dataclass

from mqdist.model.contract import Equations, Pending, Total
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Model
from mqdist.schema.variables import Variable


@dataclass(frozen=True)
class Method:
    estimate: Callable[[Equations, Total, Model], Pending]  # as in `model.contract`
    variables: Callable[[Model], dict[str, Variable]]  # what `estimate` returns
    # For an equation of so many members: its unknowns, and the bytes of its stored sums.
    unknowns: Callable[[Model, int], int]
    moment_bytes: Callable[[Model, int], int]
    # Labels for the dimensions of its variables, other than the lags, for days of so many bars.
    coordinates: Callable[[Model, int], dict[str, Array]] = lambda *_: {}
    # The assets along one side of a patch of pairs, and in a patch of the factor layout. They are
    # chosen so that a task takes 0.1 s or more, and its result some 40 MB or less.
    pair_side: int = 16
    factor_rows: int = 32
    # Whether all targets of a batch must have the same kind of observed variance.
    one_kind_of_variance: bool = False
    # Whether its estimates carry the moments from which stocks are pooled.
    pools: bool = False
