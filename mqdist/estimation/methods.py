"""The three methods behind one call."""

from mqdist.estimation import likelihood, paper, weighted
from mqdist.estimation.paper.moments import group_size
from mqdist.estimation.paper.procedure import GROUPS
from mqdist.estimation.regression.basis import Basis, unknowns_of
from mqdist.estimation.regression.moments import sums_size
from mqdist.model.contract import Equations, Estimate, Total
from mqdist.model.layout import Layout
from mqdist.schema import variables
from mqdist.schema.errors import InputError
from mqdist.schema.settings import Model
from mqdist.schema.structures import STRUCTURES

# A block keeps one matrix for each of its days, so memory grows with the square of this.
MAX_UNKNOWNS = 1250


def checked_size(layout: Layout) -> Layout:
    unknowns = unknowns_of([Basis.shape_free(layout.model)] * layout.members)
    if unknowns > MAX_UNKNOWNS and layout.model.method != "paper":
        raise InputError(
            f"An equation with {layout.members} series has {unknowns} unknowns, and the limit "
            f"is {MAX_UNKNOWNS}. Choose fewer assets or terms, or a smaller basis."
        )
    return layout


def estimate(equations: Equations, total: Total, model: Model, pairwise: bool) -> Estimate:
    if model.method == "paper":
        return paper.estimate(equations, total, model, pairwise_martingale=pairwise)
    return (weighted if model.method == "weighted" else likelihood).estimate(
        equations, total, model
    )


def variables_of(model: Model) -> dict[str, variables.Variable]:
    """What `estimate` returns for this model, and the cubes hold."""
    optional = [
        (variables.CROSS_TREND, model.has("cross_trend")),
        (STRUCTURES, model.method == "paper"),
        (variables.LIKELIHOOD, model.method == "likelihood"),
        (variables.DECAYS, model.form != "basis"),
    ]
    return variables.KERNELS | {
        k: v for more, wanted in optional if wanted for k, v in more.items()
    }


def moment_bytes(model: Model, members: int) -> int:
    """The size of one equation's summed moments."""
    if model.method == "paper":
        size = group_size(members, model.lags, squared=False) * (GROUPS if model.jackknife else 1)
        return 8 * size // (members if model.layout == "pairs" else 1)  # a pair's two share theirs
    return 8 * sums_size(unknowns_of([Basis.shape_free(model)] * members), members)
