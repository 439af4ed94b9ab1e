"""An equation's structures and fits, under the names of `schema.structures`."""

import numpy as np

from mqdist.estimation.paper.curves import Curves
from mqdist.estimation.paper.smoothing import Fits
from mqdist.estimation.paper.steps import target_first
from mqdist.estimation.paper.structures import Structures
from mqdist.model.contract import Estimate


def name_structures(structures: Structures, target: int, suffix: str = "") -> Estimate:
    sources = target_first(structures.members, target)
    weight = structures.variance_of(target)
    quadratic = structures.quadratic[weight, :, :, 1:, 1:]
    D, D_cross = quadratic[sources, sources], quadratic[target, sources]
    D_cross[0] = np.nan
    named = {
        "C": np.diagonal(D, axis1=1, axis2=2),
        "D": D,
        "D_cross": D_cross,
        "V": structures.linear[weight, sources, 1:],
    }
    return {name + suffix: values for name, values in named.items()}


def name_fits(structures: Structures, fits: Fits, target: int) -> Estimate:
    weight = structures.variance_of(target)
    cells = [(weight, source) for source in target_first(structures.members, target)]
    named = _name("C", "n", fits.diagonal, cells)
    named |= _name("D", "a", fits.off_diagonal, cells)
    named |= _name("V", "a", fits.linear, cells)
    if structures.members == 2:
        for name, values in _name("D_cross", "n", fits.diagonal, [(weight, 2)] * 2).items():
            values[0] = "" if values.dtype == object else np.nan
            named[name] = values
    return named


def _name(structure: str, amplitude: str, curves: Curves, cells: list[tuple[int, int]]) -> Estimate:
    fits = [{amplitude: curves.amplitude[cell], **curves.parameters(cell)} for cell in cells]
    named = {f"{structure}_{name}": np.array([fit[name] for fit in fits]) for name in fits[0]}
    return named | {f"{structure}_fit": np.array([curves.status(c) for c in cells], dtype=object)}
