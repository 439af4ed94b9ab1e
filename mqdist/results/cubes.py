"""Place solved equations in the (target, source) cubes, in the units of the series."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mqdist.estimation.methods import variables_of
from mqdist.estimation.patches import Patch, Region, cells_of, unfitted
from mqdist.model.contract import Equations, Estimate
from mqdist.model.layout import Layout
from mqdist.schema.arrays import Array, blank
from mqdist.schema.variables import STABILITY, Variable

GRID = ("target", "source")
Cells = tuple[Array, Array]
# What a patch adds to the cubes: a variable, where it goes, and values as its array takes them.
Placed = list[tuple[str, Region | Cells, Any]]


def cube_variables(layout: Layout) -> dict[str, Variable]:
    """Every (target, source) variable of the result, by its published name."""
    declared = {name: variable for name, _, variable, _ in published(variables_of(layout.model))}
    return declared | STABILITY


def published(variables: Mapping[str, Variable]) -> Iterator[tuple[str, str, Variable, bool]]:
    """The published name, the estimate's name, the variable, and whether it is the target's own."""
    for name, variable in variables.items():
        yield name, name, variable, False
        if variable.own:
            own = replace(variable, meaning=f"{variable.meaning} (the target's own)")
            yield variable.own, name, own, True


@dataclass(frozen=True)
class Placing:
    """Sorts estimates into cells and chunks. It can travel to the worker that has solved them."""

    layout: Layout
    variables: Mapping[str, Variable]
    scale: Array  # (asset,): the unit of return in which the equations were fitted
    axes: Mapping[str, Array]
    encoders: Mapping[str, Callable[[Region, Array], Any]]
    witness: str = "phi_sum"  # the variable that is NaN for a member that was not fitted

    def __call__(self, patch: Patch, estimates: Sequence[Estimate]) -> Placed:
        batches = [self._reader(*batch) for batch in zip(patch.batches, estimates, strict=True)]
        placed: Placed = []
        for label, name, variable, own in published(self.variables):
            parts = [read(name, variable, own) for read in batches]
            if not variable.dims:
                placed += [(label, cells, values) for cells, values in parts]
                continue
            encode = self.encoders.get(label, lambda _, chunk: chunk)
            for region in patch.regions:
                chunk = self._chunk(variable, region, parts)
                placed.append((label, region, encode(region, chunk)))
        return placed

    def _reader(self, equations: Equations, found: Estimate) -> Callable[..., tuple[Cells, Array]]:
        """Gives a batch's cells, and a variable as (cell, ...) in the units of the series."""
        equation, member, target, source = cells_of(self.layout, equations)
        fitted = np.where(np.isnan(found[self.witness][equation, member]), np.nan, 1.0)
        scale = self.scale[equations]

        def read(name: str, v: Variable, own: bool) -> tuple[Cells, Array]:
            at = equation, member * (v.per_source and not own)
            values = found[name][at if v.per_source else equation]
            factor = fitted * scale[equation, 0] ** v.units[0] * scale[at] ** v.units[1]
            if v.dtype.startswith("float") and (factor != 1).any():
                values = (values.T * factor).T
            return (target, source), values

        return read

    def _chunk(self, variable: Variable, region: Region, parts: list[tuple[Cells, Array]]) -> Array:
        rows, columns = region
        grid = rows.stop - rows.start, columns.stop - columns.start
        chunk = blank((*grid, *(len(self.axes[dim]) for dim in variable.dims)), variable.dtype)
        for (target, source), values in parts:
            row, column = target - rows.start, source - columns.start
            inside = (row >= 0) & (row < grid[0]) & (column >= 0) & (column < grid[1])
            chunk[row[inside], column[inside]] = values[inside]
        return chunk


class Cubes:
    """Variables with lags go to `sinks` a chunk at a time; the others gather in `matrices`."""

    def __init__(self, layout: Layout, failed: Mapping[int, str], sinks: Mapping[str, Any]) -> None:
        grid, variables = (len(layout.assets), len(layout.sources)), cube_variables(layout)
        self.matrices = {name: blank(grid, v.dtype) for name, v in variables.items() if not v.dims}
        self.matrices["status"] = unfitted(layout, failed)
        self.layout, self.sinks = layout, sinks

    def write(self, placed: Placed) -> None:
        for name, where, values in placed:
            (self.matrices if name in self.matrices else self.sinks)[name][where] = values

    def write_stability(self, equations: Equations, found: Estimate) -> None:
        equation, _, target, source = cells_of(self.layout, equations)
        fitted = np.isfinite(self.matrices["phi_sum"][target, source])
        for name, values in found.items():
            self.matrices[name][target, source] = np.where(fitted, values[equation], np.nan)
