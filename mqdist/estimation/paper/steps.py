"""The four steps, or the joint solve: from a system's structures to its members' kernels."""

from typing import NamedTuple

import numpy as np

from mqdist.estimation.paper.moments import products
from mqdist.estimation.paper.solver import Solver
from mqdist.estimation.paper.structures import Structures
from mqdist.estimation.paper.system import Channel, Vector, assemble, right_side
from mqdist.model.contract import Estimate
from mqdist.model.kernels import summarise
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Model


class Step(NamedTuple):
    """The point terms and the trend channels that are solved together."""

    terms: tuple[int, ...]
    channels: tuple[Channel, ...]


def plan(model: Model, sources: list[int]) -> list[Step]:
    """Self, cross, covariance and leverage feedback, in turn or all in one step.

    The first three hold no lone return, so they see no odd moment: this is the paper's mirroring.
    """
    members = len(sources)
    steps = [Step((s,), ((s, s),) if model.has("zumbach") else ()) for s in sources]
    if members == 2 and model.has("covariance"):
        steps.append(Step((2,), ((0, 1), (1, 0)) if model.has("cross_trend") else ()))
    if model.has("leverage"):
        first = len(products(members))
        steps.append(Step(tuple(range(first, first + members)), ()))
    return steps if model.solve == "steps" else [_together(steps)]


class Steps:
    """A system's factorised steps, which its members' equations share."""

    def __init__(self, structures: Structures, model: Model) -> None:
        self._structures, self._model = structures, model
        steps = plan(model, structures.sources_of(0))
        self._channels = _together(steps).channels
        self._system = assemble(structures, self._channels)
        self._solvers = {step: Solver(self._system.restricted(*self._axes(step))) for step in steps}

    def spectrum(self) -> Array:
        return np.concatenate([solver.spectrum() for solver in self._solvers.values()])

    def kernels(self, target: int, observed: Structures) -> Estimate:
        """A member's kernels and their sums, as (member, ...) with the target first."""
        x, structures = self._solve(target, observed), self._structures
        K, K_cross = self._matrices(x, target)
        members, mean = structures.members, structures.mean
        leverage = x.point[:, -members:].T[structures.sources_of(target)]
        found = summarise(K, leverage=leverage, phi_cross=K_cross.diagonal(0, 1, 2))
        # The mean-variance relation: σ∞² = mean σ² − Σⱼ nⱼ mean rⱼ². The covariance term is
        # centred, so it has no part in it.
        feedback = x.point[:, :members].sum(0) @ mean[:members]
        found["baseline"] = mean[structures.variance_of(target)] - feedback
        return found | ({"K_cross": K_cross} if self._model.has("cross_trend") else {})

    def quadratic(self, target: int, observed: Structures) -> Array:
        """K alone, which spares its rank-one fit."""
        return self._matrices(self._solve(target, observed), target)[0]

    def _solve(self, target: int, observed: Structures) -> Vector:
        """Each step solves Aₛₛ xₛ = bₛ − (A x)ₛ, for the x so far and the b of `observed`."""
        right = right_side(observed, observed.variance_of(target), self._channels)
        x = Vector(np.zeros_like(right.point), np.zeros_like(right.trend))
        for n, step in enumerate(plan(self._model, observed.sources_of(target))):
            terms, channels = self._axes(step)
            explained = self._system @ x if n else x
            point, trend = right.point - explained.point, right.trend - explained.trend
            left_over = Vector(point[:, terms], trend[..., channels])
            x.point[:, terms], x.trend[..., channels] = self._solvers[step].solve(left_over)
        return x

    def _axes(self, step: Step) -> tuple[list[int], list[int]]:
        return list(step.terms), [self._channels.index(channel) for channel in step.channels]

    def _matrices(self, x: Vector, target: int) -> tuple[Array, Array]:
        """K and K× as (member, lag, lag), with φ and φ× on their diagonals."""
        sources, q = self._structures.sources_of(target), self._structures.lags
        first, second = np.triu_indices(q, 1)
        # The weight of r_a(t − τ1) r_b(t − τ2) for τ1 < τ2, as (a, b, τ1, τ2).
        upper = np.zeros((len(sources), len(sources), q, q))
        for n, (a, b) in enumerate(self._channels):
            upper[a, b, first, second] = x.trend[first, second - first - 1, n]
        K = np.stack([(upper[s, s] + upper[s, s].T) / 2 + np.diag(x.point[:, s]) for s in sources])
        K_cross = np.zeros_like(K)
        if len(sources) == 2:
            i, j = sources
            K_cross[1] = upper[i, j] + upper[j, i].T + np.diag(x.point[:, 2])
        return K, K_cross


def _together(steps: list[Step]) -> Step:
    terms = sorted(term for step in steps for term in step.terms)
    channels = sorted(channel for step in steps for channel in step.channels)
    return Step(tuple(terms), tuple(channels))
