"""A target's whole equation, gathered from the cells that describe it."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mqdist.model.forecasts.equations import Equation, MemoryEquation, WindowEquation
from mqdist.model.forecasts.forecaster import Target
from mqdist.model.process import Process
from mqdist.results.effects import as_grid
from mqdist.results.labels import fitted_daily, kinds_of, require_cubes
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.memory import THE_CROWD, own_means, scales_of
from mqdist.schema.section import suggest
from mqdist.schema.settings import as_fitted
from mqdist.schema.terms import TERMS, Feature, means_of

LOADED_WHOLE = 2**27  # bytes; a larger cube is read a row at a time
MOST_CAP_LOSS = 0.15  # more than fat tails explain, so the rest is bad ticks that will not recur


class Fitted:
    """The equations of a result. `memory` chooses the kind, and by default follows the result."""

    def __init__(self, kernels: xr.Dataset, memory: bool | None = None) -> None:
        self.kernels = kernels = as_grid(kernels)
        self.layout, self.lags = kernels.attrs["layout"], int(kernels.attrs["lags"])
        self.preparation, self.model = as_fitted(json.loads(kernels.attrs["settings"]))
        self.memory = "memory_baseline" in kernels if memory is None else memory
        if self.memory and "memory_baseline" not in kernels:
            raise InputError("These kernels have no memory equation. Fit with memory = true.")
        self.rows, self.columns = (
            {name: n for n, name in enumerate(kernels[dim].values)} for dim in ("target", "source")
        )
        self.kinds = tuple(kinds_of(kernels).values())
        self.parts = ("baseline", *(term.name for term in self.kinds))
        self._cubes: dict[str, Array | xr.Variable] = {}
        # A pooled equation is one of whole returns, and needs fewer days than the default one.
        self.pooled = self.memory and "memory_crowd" in kernels
        self._solved = np.isfinite(kernels["memory_baseline" if self.pooled else "phi_sum"].values)
        self.targets: list[str] = list(kernels["target"].values[self._solved.any(1)])

    def cells(self, name: str, target: str, sources: Sequence[str]) -> Array:
        if name not in self._cubes:
            cube = self.kernels[name].variable
            self._cubes[name] = cube.values if cube.nbytes <= LOADED_WHOLE else cube
        row = self._cubes[name][self.rows[target]]
        return np.asarray(row[np.array([self.columns[name] for name in sources], np.int64)])

    def exposures(self, name: str, target: str) -> dict[str, float]:
        """The target's `beta` or `loading` on each of its factors."""
        if name not in self.kernels or (name == "loading" and self.pooled):
            return {}
        found = zip(self.columns, self.cells(name, target, list(self.columns)), strict=True)
        return {factor: float(value) for factor, value in found if np.isfinite(value)}

    def sources(self, target: str, partner: str | None = None) -> list[str]:
        """In the pairs layout, `partner` chooses the equation: by default the most significant."""
        if not (fitted := self.fitted_sources(target)):
            raise InputError(
                f"There are no kernels for {target!r}: see status. {suggest(target, self.targets)}"
            )
        if partner is not None and (self.layout != "pairs" or partner not in fitted):
            raise InputError(
                f"{target!r} has no pair equation with {partner!r}. Partners apply to the pairs "
                "layout, and to cells that were fitted."
            )
        others = [name for name in fitted if name != target]
        if self.layout != "pairs" or not others:
            return others
        scores = self._significance[self.rows[target], [self.columns[name] for name in others]]
        partner = partner or others[scores.argmax()]
        return [partner] * (partner != target)

    def fitted_sources(self, target: str) -> list[str]:
        if target not in self.rows:
            return []
        return list(self._sources[self._solved[self.rows[target]]])

    @cached_property
    def _sources(self) -> Array:
        return np.array(list(self.columns), dtype=object)

    @cached_property
    def _significance(self) -> Array:
        names = (term.total() for term in self.kinds)
        found = (self.kernels[value] / self.kernels[se] for value, se, _ in names)
        return np.sum([(ratio**2).fillna(0).values for ratio in found], 0)

    def _home(self, name: str, target: str, others: Sequence[str]) -> Array:
        """A value that every cell of the equation repeats."""
        return self.cells(name, target, [s for s in others[:1] if s != THE_CROWD] or [target])[0]

    def _stacked(self, name: str, target: str, others: Sequence[str]) -> Array:
        """By member. Terms of two series are zero for the target itself."""
        cells = self.cells(name, target, others)
        if f"{name}_self" not in self.kernels:
            return np.concatenate([np.zeros((1, *cells.shape[1:])), cells])
        return np.concatenate([[self._home(f"{name}_self", target, others)], cells])

    def equation(self, target: str, others: Sequence[str]) -> Equation:
        return (self.remembering if self.memory else self.window)(target, others)

    def window(self, target: str, others: Sequence[str]) -> WindowEquation:
        require_cubes(self.kernels)
        terms: dict[Feature, Array] = {
            term: self._stacked(term.kernel, target, others)
            for term in self.kinds
            if not term.squared
        }
        for term in (term for term in TERMS.values() if term.matrix in self.kernels):
            matrix = self._stacked(term.matrix, target, others)
            terms[TERMS[term.diagonal]] = np.diagonal(matrix, axis1=1, axis2=2)
            terms[term] = matrix * (1 - np.eye(matrix.shape[-1]))
        squares = self._stacked("mean_square", target, others)
        covariance = np.r_[squares[0], self.cells("covariance", target, others)]
        baseline = float(self._home("baseline", target, others))
        return WindowEquation((target, *others), baseline, terms, squares, covariance, squares)

    def remembering(self, target: str, others: Sequence[str]) -> MemoryEquation:
        squares = self._stacked("memory_mean_square", target, others)
        equation = MemoryEquation(
            (target, *others),
            float(self._home("memory_baseline", target, others)),
            {m: self._stacked(f"memory_{m.name}", target, others) for m in means_of(self.kinds)},
            squares,
            np.r_[squares[0], self.cells("memory_covariance", target, others)],
            self._stacked("memory_mean_variance", target, others),
            self._scales,
        )
        if not self.pooled:
            return equation
        share = equation.mean_variance[0] / squares[0] / self.crowd_units.get(target, np.inf)
        return equation.with_crowd(self._home("memory_crowd", target, others), share)

    @cached_property
    def crowd_units(self) -> dict[str, float]:
        """For each stock of the crowd, what its variance is divided by there."""
        if not self.pooled:
            return {}
        units = np.fmax.reduce(self.kernels["memory_crowd_unit"].values, 1)
        return {name: unit for name, unit in zip(self.rows, units, strict=True) if unit > 0}

    @cached_property
    def _scales(self) -> Array:
        return self.kernels["scale_minutes"].values

    def fallbacks(self, whole: MemoryEquation) -> list[MemoryEquation]:
        """The plain equation of the same fit, and the one on the target's own past."""
        (target, *others), square = whole.members, whole.mean_square[:1]
        weights = self._home("memory_fallback", target, others)
        found = []
        for n, baseline in enumerate(self._home("memory_fallback_baseline", target, others)):
            terms: dict[Feature, Array] = {
                mean: weights[n, m, None] * square ** (sum(mean.units) / 2)
                for m, mean in enumerate(own_means(self.kinds))
            }
            means = square, square, whole.mean_variance[:1]
            found.append(MemoryEquation((target,), baseline, terms, *means, whole.scales))
        return found

    @property
    def guarded(self) -> bool:
        """Runs with the first release's settings forecast as they did then, as do plain fits.

        Daily returns are too few for an equation to be trusted without the guard.
        """
        first = self.preparation.seasonality == "paper" and self.model.cap == np.inf
        calibrated = "profile" in self.kernels and not first
        return self.memory or calibrated or fitted_daily(self.kernels)

    def target(
        self, name: str, partner: str | None, minutes: int, *, guard: bool, closed: bool
    ) -> Target:
        """With `closed`, it has the equations of its sources too, as longer horizons need."""
        system = [self._uncut(self.equation(name, self.sources(name, partner)))]
        for equation in system if closed else ():  # the list grows as sources are met
            for n, source in enumerate(equation.members):
                if all(source != other.members[0] for other in system):
                    system.append(self._of_source(source, equation, n))
        whole, shared = system[0], (self.model.cap, self.parts, minutes == 1)
        if isinstance(whole, MemoryEquation):
            level = 1 + float(self._home("memory_cut", name, whole.members[1:]))
            return Target(system, self.fallbacks(whole) * guard, level, *shared)
        pilot = MemoryEquation.pilot(name, whole.mean_square[0], scales_of(minutes))
        return Target(system, [pilot] * guard, 1.0, *shared)

    def _of_source(self, source: str, equation: Equation, member: int) -> Equation:
        """The source's equation in the same system. Without one, it stays at its mean."""
        if source == THE_CROWD and isinstance(equation, MemoryEquation):
            return equation.of_crowd()
        target, fitted = equation.members[0], self.fitted_sources(source)
        if fitted and (self.layout != "pairs" or target in fitted):
            partner = target if self.layout == "pairs" else None
            return self._uncut(self.equation(source, self.sources(source, partner)))
        return equation.at_mean(member)

    def _uncut(self, equation: Equation) -> Equation:
        """With what the cap cut off added back. The memory equation's inputs are capped too."""
        if self.memory or "cap_loss" not in self.kernels:
            return equation
        loss = self._home("cap_loss", equation.members[0], equation.members[1:])
        gain = 1 + min(float(loss), MOST_CAP_LOSS)
        terms = {feature: gain * term for feature, term in equation.terms.items()}
        return replace(equation, baseline=gain * equation.baseline, terms=terms)

    def system(self) -> list[Equation]:
        """Every target's equation, where the sources are all targets."""
        if not self.targets or (self.layout == "pairs" and len(self.targets) > 2):
            raise InputError(
                "Pairs are fitted one at a time, so choose one that was fitted first: "
                '.sel(target=["A", "B"], source=["A", "B"]).'
            )
        system = [self.equation(target, self.sources(target)) for target in self.targets]
        known = {*self.targets, THE_CROWD}
        for target, *others in (equation.members for equation in system):
            if absent := set(others) - known:
                raise InputError(
                    f"{target!r} is driven by {min(absent)!r}. Select that target too."
                )
        return system


def process_of(system: Sequence[Equation]) -> Process:
    """Of equations over a window of lags."""
    assets = [equation.members[0] for equation in system]
    grid = len(assets), len(assets)
    cubes = {term: np.zeros(grid + kernel.shape[1:]) for term, kernel in system[0].terms.items()}
    covariance = np.zeros(grid)
    for i, equation in enumerate(system):
        j = [assets.index(name) for name in equation.members]
        for term, kernel in equation.terms.items():
            cubes[term][i, j] = kernel
        covariance[i, j] = covariance[j, i] = equation.covariance
    named: dict[str, Any] = {t.matrix or t.kernel: cubes[t] for t in TERMS.values() if t in cubes}
    spread = np.sqrt(covariance.diagonal())
    return Process(
        [equation.baseline for equation in system],
        correlation=covariance / np.outer(spread, spread),
        covariance=covariance,
        assets=assets,
        **named,
    )
