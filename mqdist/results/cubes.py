"""Place solved equations in the (target, source) cubes, in the units of the series."""

from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mqdist.estimation.methods import variables_of
from mqdist.estimation.patches import Patch, cells_of, unfitted
from mqdist.model.contract import Equations, Estimate
from mqdist.model.layout import Layout
from mqdist.schema.arrays import Array
from mqdist.schema.variables import STABILITY, Variable

GRID = ("target", "source")
Region = tuple[slice, slice]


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


class Placed(NamedTuple):
    """What a patch adds to the cubes."""

    cells: list[tuple[Array, Array, dict[str, Array]]]  # targets, sources, variables without lags
    chunks: list[tuple[str, Region, Any]]  # the others, as their sinks take them


@dataclass(frozen=True)
class Placing:
    """Sorts estimates into cells and chunks. It can travel to the worker that has solved them."""

    layout: Layout
    scale: Array
    axes: Mapping[str, Array]
    encoders: Mapping[str, Callable[[Region, Array], Any]]

    def __call__(self, patch: Patch, estimates: Sequence[Estimate]) -> Placed:
        cells = [np.array(cells_of(self.layout, equations)) for equations in patch.batches]
        batches = list(zip(patch.batches, estimates, cells, strict=True))
        placed = Placed([(target, source, {}) for _, _, target, source in cells], [])
        for published, name, variable, own in _published(self.layout):
            values = [
                self._values(equations, estimate, equation, member, name, variable, own)
                for equations, estimate, (equation, member, _, _) in batches
            ]
            if not variable.dims:
                for (_, _, found), each in zip(placed.cells, values, strict=True):
                    found[published] = each
                continue
            for region in patch.regions:
                chunk = self._chunk(variable, region, cells, values)
                encode = self.encoders.get(published)
                placed.chunks.append(
                    (published, region, encode(region, chunk) if encode else chunk)
                )
        return placed

    def _chunk(
        self, variable: Variable, region: Region, cells: list[Array], values: list[Array]
    ) -> Array:
        rows, columns = region
        chunk = blank(variable, (rows.stop - rows.start, columns.stop - columns.start), self.axes)
        for (_, _, target, source), each in zip(cells, values, strict=True):
            inside = (rows.start <= target) & (target < rows.stop)
            inside &= (columns.start <= source) & (source < columns.stop)
            chunk[target[inside] - rows.start, source[inside] - columns.start] = each[inside]
        return chunk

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


class Cubes:
    """Variables with lags go to `sinks` a chunk at a time; the others gather in `matrices`."""

    def __init__(self, layout: Layout, failed: Mapping[int, str], sinks: Mapping[str, Any]) -> None:
        self.layout, self.sinks = layout, sinks
        grid = len(layout.assets), len(layout.sources)
        self.matrices: MutableMapping[str, Array] = {
            name: blank(variable, grid, {})
            for name, variable in cube_variables(layout).items()
            if not variable.dims
        }
        self.matrices["status"] = unfitted(layout, failed)

    def write(self, placed: Placed) -> None:
        for target, source, found in placed.cells:
            for name, values in found.items():
                self.matrices[name][target, source] = values
        for name, region, chunk in placed.chunks:
            self.sinks[name][region] = chunk

    def write_stability(self, equations: Equations, found: Estimate) -> None:
        equation, _, target, source = cells_of(self.layout, equations)
        fitted = np.isfinite(self.matrices["phi_sum"][target, source])
        for name, values in found.items():
            self.matrices[name][target, source] = np.where(fitted, values[equation], np.nan)
