"""The methods by name, and what a model asks of them."""

import numpy as np

from mqdist.estimation import likelihood, memory, paper, weighted
from mqdist.estimation.method import Method
from mqdist.model.contract import Equations, Pending, Total
from mqdist.model.layout import Layout
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.settings import Model
from mqdist.schema.variables import LAG, LAGS, Variable

METHODS = {"weighted": weighted.METHOD, "likelihood": likelihood.METHOD, "paper": paper.METHOD}

# A block keeps one matrix for each of its days, so memory grows with the square of this.
MAX_UNKNOWNS = 1250


def methods_of(model: Model) -> list[Method]:
    """The model's method, then any that add variables beside it."""
    return [METHODS[model.method], *[memory.METHOD] * model.memory]


def estimate(equations: Equations, total: Total, model: Model) -> Pending:
    found = METHODS[model.method].estimate(equations, total, model)
    return memory.beside(found, equations, total, model) if model.memory else found


def variables_of(model: Model) -> dict[str, Variable]:
    return {name: v for method in methods_of(model) for name, v in method.variables(model).items()}


def axes_of(model: Model, minutes: int) -> dict[str, Array]:
    """The labels of every dimension that follows (target, source)."""
    axes = dict.fromkeys((*LAG, *LAGS), np.arange(1, model.lags + 1))
    return axes | {
        dim: v
        for method in methods_of(model)
        for dim, v in method.coordinates(model, minutes).items()
    }


def moment_bytes(model: Model, members: int) -> int:
    return sum(method.moment_bytes(model, members) for method in methods_of(model))


def checked_size(layout: Layout) -> Layout:
    model, members = layout.model, layout.members
    if (unknowns := max(m.unknowns(model, members) for m in methods_of(model))) > MAX_UNKNOWNS:
        raise InputError(
            f"An equation with {members} series has {unknowns} unknowns, and the limit "
            f"is {MAX_UNKNOWNS}. Choose fewer assets or terms, or a smaller basis."
        )
    return layout
