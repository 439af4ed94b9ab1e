"""Which equations a layout fits, and how they are cut into patches of the (target, source) grid."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from mqdist.estimation.methods import METHODS
from mqdist.model.contract import Equations
from mqdist.model.layout import Layout
from mqdist.schema.arrays import Array

NOT_FITTED = "not fitted"
Members = tuple[int, ...]
Region = tuple[slice, slice]  # of (target, source)


@dataclass(frozen=True)
class Patch:
    """Equations that are summed, solved and written together, and the chunks that they fill."""

    batches: list[Equations]  # one for each number of members
    regions: list[Region]


def patch_shape(layout: Layout) -> tuple[int, int]:
    method, sources = METHODS[layout.model.method], len(layout.sources)
    shape = {
        "pairs": (method.pair_side, method.pair_side),
        "factor": (method.factor_rows, sources),
        "joint": (4, sources),
    }[layout.model.layout]
    return min(shape[0], len(layout.assets)), min(shape[1], sources)


def patches_of(layout: Layout, failed: Mapping[int, str]) -> Iterator[Patch]:
    """Patches that cover the whole grid, with every equation that needs no `failed` asset."""
    for equations, regions in _bands(layout, failed):
        by_size = defaultdict(list)
        for equation in filter(failed.keys().isdisjoint, equations):
            # Factors are kept apart from stocks, which alone are pooled.
            factor = layout.model.layout == "factor" and layout.column[equation[0]] >= 0
            by_size[len(equation), factor].append(equation)
        yield Patch([np.array(batch) for batch in by_size.values()], regions)


def _bands(
    layout: Layout, failed: Mapping[int, str]
) -> Iterator[tuple[list[Members], list[Region]]]:
    """The equations of each band of targets. For pairs, of each two bands, in both directions."""
    count, height, parents = len(layout.assets), patch_shape(layout)[0], layout.parents
    bands = [slice(a, min(a + height, count)) for a in range(0, count, height)]
    for n, rows in enumerate(bands):
        band, across = range(count)[rows], [(rows, slice(0, len(layout.sources)))]
        alone: list[Members] = [(a,) for a in band if layout.column[a] >= 0]
        if layout.model.layout == "pairs":
            yield alone + _pairs(layout, band, band), [(rows, rows)]
            for other in bands[n + 1 :]:
                yield _pairs(layout, band, range(count)[other]), [(rows, other), (other, rows)]
        elif layout.model.layout == "factor":
            yield [(a, *parents[a]) for a in band if parents[a]] + alone, across
        else:
            healthy = [a for a in range(count) if a not in failed]
            yield [(a, *(s for s in healthy if s != a)) for a in band], across


def _pairs(layout: Layout, band: range, other: range) -> list[Members]:
    pairs = [(a, b) for a in band for b in other if a < b]
    chosen = [p for p in pairs if layout.model.pairs is None or set(p) in layout.chosen_pairs]
    return [equation for a, b in chosen for equation in ((a, b), (b, a))]


def cells_of(layout: Layout, equations: Equations) -> tuple[Array, Array, Array, Array]:
    """For each cell that the equations fill: its equation, member, target and source."""
    alone = equations.shape[1] == 1 or layout.model.layout == "joint"
    equation, member = np.indices(equations.shape)[:, :, 0 if alone else 1 :].reshape(2, -1)
    return equation, member, equations[equation, 0], layout.column[equations[equation, member]]


def unfitted(layout: Layout, failed: Mapping[int, str]) -> Array:
    """The status of each cell until an equation fills it."""
    factor = layout.model.layout == "factor"
    status = np.full((len(layout.assets), len(layout.sources)), NOT_FITTED, dtype=object)
    for asset, reason in sorted(failed.items(), reverse=True):
        message = f"{layout.assets[asset]}: {reason}"
        status[[asset in parents for parents in layout.parents]] = message
        if layout.column[asset] >= 0 and not factor:
            status[:, layout.column[asset]] = message
    for asset, reason in failed.items():
        status[asset] = f"{layout.assets[asset]}: {reason}"
    for target, parents in enumerate(layout.parents if factor else ()):
        status[target, ~np.isin(layout.sources, [target, *parents])] = NOT_FITTED
    return status
