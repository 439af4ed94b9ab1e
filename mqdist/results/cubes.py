"""Place solved equations in the (target, source) cubes, in the units of the series."""

from collections.abc import Iterator, Mapping, MutableMapping
from dataclasses import replace
from typing import Any

import numpy as np

from mqdist.estimation.methods import variables_of
from mqdist.estimation.patches import Patch, cells_of, unfitted
from mqdist.model.contract import Equations, Estimate
from mqdist.model.layout import Layout
from mqdist.schema.arrays import Array
from mqdist.schema.variables import STABILITY, Variable

GRID = ("target", "source")


def cube_variables(layout: Layout) -> dict[str, Variable]:
    """Every (target, source) variable of the result, by its published name."""
    declared = {name: variable for name, _, variable, _ in _published(layout)}
    return declared | STABILITY


def _published(layout: Layout) -> Iterator[tuple[str, str, Variable, bool]]:
    """The published name, the estimate's name, the variable, and whether it is the target's own."""
    for name, variable in variables_of(layout.model).items():
        yield name, name, variable, False
        if variable.own:
            own = replace(variable, meaning=f"{variable.meaning} (the target's own)")
            yield variable.own, name, own, True


def blank(variable: Variable, grid: tuple[int, ...], axes: Mapping[str, Array]) -> Array:
    shape = (*grid, *(len(axes[dim]) for dim in variable.dims))
    if variable.dtype == "str":
        return np.full(shape, "", dtype=object)
    return np.full(shape, np.nan if variable.dtype.startswith("float") else 0, variable.dtype)


class Cubes:
    """Variables with lags go to `sinks` a chunk at a time; the others gather in `matrices`."""

    def __init__(
        self,
        layout: Layout,
        failed: Mapping[int, str],
        scale: Array,
        axes: Mapping[str, Array],
        sinks: Mapping[str, Any],
    ) -> None:
        self.layout, self.scale, self.sinks = layout, scale, sinks
        self.axes = axes
        grid = len(layout.assets), len(layout.sources)
        self.matrices: MutableMapping[str, Array] = {
            name: blank(variable, grid, {})
            for name, variable in cube_variables(layout).items()
            if not variable.dims
        }
        self.matrices["status"] = unfitted(layout, failed)

    def write(self, patch: Patch, estimates: list[Estimate]) -> None:
        for rows, columns in patch.regions:
            cells = []
            for equations, estimate in zip(patch.batches, estimates, strict=True):
                equation, member, target, source = found = np.array(
                    cells_of(self.layout, equations)
                )
                inside = (rows.start <= target) & (target < rows.stop)
                inside &= (columns.start <= source) & (source < columns.stop)
                cells.append((equations, estimate, found[:, inside]))
            grid = rows.stop - rows.start, columns.stop - columns.start
            for published, name, variable, own in _published(self.layout):
                if variable.dims:
                    chunk = blank(variable, grid, self.axes)
                else:
                    chunk = self.matrices[published][rows, columns]
                for equations, estimate, (equation, member, target, source) in cells:
                    values = self._values(
                        equations, estimate, equation, member, name, variable, own
                    )
                    chunk[target - rows.start, source - columns.start] = values
                if variable.dims:
                    self.sinks[published][rows, columns] = chunk

    def _values(
        self,
        equations: Equations,
        estimate: Estimate,
        equation: Array,
        member: Array,
        name: str,
        variable: Variable,
        own: bool,
    ) -> Array:
        taken = 0 * member if own else member
        values = (
            estimate[name][equation, taken] if variable.per_source else estimate[name][equation]
        )
        if variable.dtype.startswith("float"):
            factor = np.where(np.isnan(estimate["phi_sum"][equation, member]), np.nan, 1.0)
            factor *= self.scale[equations[equation, 0]] ** variable.units[0]
            factor *= self.scale[equations[equation, taken]] ** variable.units[1]
            if not (factor == 1).all():
                values = (values.T * factor).T
        return values

    def write_stability(self, equations: Equations, found: Estimate) -> None:
        equation, _, target, source = cells_of(self.layout, equations)
        fitted = np.isfinite(self.matrices["phi_sum"][target, source])
        for name, values in found.items():
            self.matrices[name][target, source] = np.where(fitted, values[equation], np.nan)
