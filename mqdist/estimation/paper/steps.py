"""The four steps, or the joint solve: from a system's structures to its members' kernels."""

from typing import NamedTuple

import numpy as np

from mqdist.estimation.paper.moments import products
from mqdist.estimation.paper.solver import Solver
from mqdist.estimation.paper.structures import Structures
from mqdist.estimation.paper.system import Channel, Vector, assemble, right_side
from mqdist.estimation.replicates import Kernels
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Model


class Step(NamedTuple):
    """The point terms and the trend channels that are solved together."""

    terms: tuple[int, ...]
    channels: tuple[Channel, ...]


def plan(model: Model, members: int, target: int) -> list[Step]:
    """Self, cross, covariance and leverage feedback, in turn or all in one step.

    The first three hold no lone return, so they see no odd moment: this is the paper's mirroring.
    """
    steps = [
        Step((source,), ((source, source),) if model.has("zumbach") else ())
        for source in target_first(members, target)
    ]
    if members == 2 and model.has("covariance"):
        steps.append(Step((2,), ((0, 1), (1, 0)) if model.has("cross_trend") else ()))
    if model.has("leverage"):
        first = len(products(members))
        steps.append(Step(tuple(range(first, first + members)), ()))
    return steps if model.solve == "steps" else [_together(steps)]


def target_first(members: int, target: int) -> list[int]:
    return [target, 1 - target][:members]


class Steps:
    """A system's factorised steps, which its members' equations share."""

    def __init__(self, structures: Structures, model: Model) -> None:
        self._structures, self._model = structures, model
        steps = plan(model, structures.members, 0)
        self._channels = _together(steps).channels
        self._system = assemble(structures, self._channels)
        self._solvers = {step: Solver(self._system.restricted(*self._axes(step))) for step in steps}

    def spectrum(self) -> Array:
        return np.concatenate([solver.spectrum() for solver in self._solvers.values()])

    def kernels(self, target: int, observed: Structures) -> Kernels:
        """Solve a member's equation, whose right-hand side comes from `observed`."""
        right = right_side(observed, observed.variance_of(target), self._channels)
        x = Vector(np.zeros_like(right.point), np.zeros_like(right.trend))
        for n, step in enumerate(plan(self._model, observed.members, target)):
            terms, channels = self._axes(step)
            explained = self._system @ x if n else x
            point, trend = right.point - explained.point, right.trend - explained.trend
            left_over = Vector(point[:, terms], trend[..., channels])
            x.point[:, terms], x.trend[..., channels] = self._solvers[step].solve(left_over)
        return self._name(x, target)

    def _axes(self, step: Step) -> tuple[list[int], list[int]]:
        return list(step.terms), [self._channels.index(channel) for channel in step.channels]

    def _name(self, x: Vector, target: int) -> Kernels:
        structures = self._structures
        members, q = structures.members, structures.lags
        sources = target_first(members, target)
        first, second = np.triu_indices(q, 1)
        # The weight of r_a(t − τ1) r_b(t − τ2) for τ1 < τ2, as (a, b, τ1, τ2).
        upper = np.zeros((members, members, q, q))
        for n, (a, b) in enumerate(self._channels):
            upper[a, b, first, second] = x.trend[first, second - first - 1, n]

        K = np.stack([(upper[s, s] + upper[s, s].T) / 2 + np.diag(x.point[:, s]) for s in sources])
        K_cross = np.zeros_like(K)
        if members == 2:
            i, j = sources
            K_cross[1] = upper[i, j] + upper[j, i].T + np.diag(x.point[:, 2])
        # The mean-variance relation. The covariance term is centred, so it has no part in it.
        feedback = x.point[:, :members].sum(0) @ structures.mean[:members]
        return Kernels(
            K=K,
            leverage=x.point[:, -members:].T[sources],
            phi_cross=np.diagonal(K_cross, axis1=1, axis2=2),
            baseline=np.asarray(structures.mean[structures.variance_of(target)] - feedback),
            K_cross=K_cross if self._model.has("cross_trend") else None,
        )


def _together(steps: list[Step]) -> Step:
    terms = sorted(term for step in steps for term in step.terms)
    channels = sorted(channel for step in steps for channel in step.channels)
    return Step(tuple(terms), tuple(channels))
