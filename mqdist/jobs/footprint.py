"""What the driver must hold for a layout, and the refusal of one that it cannot hold.

Only what grows with the universe is counted, so a small job is never refused.
"""

from math import prod
from typing import NamedTuple, Self

import numpy as np
from rich.filesize import decimal

from mqdist.estimation.methods import axes_of
from mqdist.execution.memory import memory_at_hand
from mqdist.model.layout import Layout
from mqdist.results.cubes import cube_variables
from mqdist.schema.errors import InputError
from mqdist.schema.variables import LAGS

# What `endogeneity.stability` holds for each equation, from the peaks of 200 and 400 assets.
EQUATION_BYTES = 1000


class CellBytes(NamedTuple):
    """The size of one (target, source) cell of the result."""

    plain: int  # the variables without lags, which the driver gathers
    whole: int  # all variables
    cubes: int  # those of lag x lag

    @classmethod
    def of(cls, layout: Layout, minutes: int) -> Self:
        axes = axes_of(layout.model, minutes)
        sizes = [
            (v.dims, np.dtype(v.dtype).itemsize * prod(len(axes[dim]) for dim in v.dims))
            for v in cube_variables(layout).values()
        ]
        plain, cubes = (sum(n for dims, n in sizes if dims == wanted) for wanted in ((), LAGS))
        return cls(plain, sum(n for _, n in sizes), cubes)


def held_bytes(layout: Layout, minutes: int, *, in_memory: bool = False) -> int:
    """A run's cubes go to the store as they are solved. With `in_memory` they stay, as in `fit`."""
    model, assets, cell = layout.model, len(layout.assets), CellBytes.of(layout, minutes)
    cells, equations = assets * len(layout.sources), assets
    if model.layout == "pairs":
        equations = cells if model.pairs is None else assets + 2 * len(model.pairs)
    return cells * (cell.plain + in_memory * cell.whole) + equations * EQUATION_BYTES


def check_memory(layout: Layout, minutes: int, *, in_memory: bool = False) -> None:
    needed, room = held_bytes(layout, minutes, in_memory=in_memory), memory_at_hand()
    if needed <= room:
        return
    assets, model = len(layout.assets), layout.model
    square = model.layout != "factor"
    fitting = int(assets * (room / needed) ** (0.5 if square else 1))
    remedies = [f"Choose at most {fitting:,} with `assets`"]
    if square:
        one_each = decimal(needed // assets)
        remedies.append(f'use layout = "factor" with factors = ["(market)"] (about {one_each})')
    if in_memory:
        stored = decimal(held_bytes(layout, minutes))
        remedies.append(f"use `calibrate`, which keeps the kernels on disk ({stored})")
    raise InputError(
        f'{assets:,} assets in the layout "{model.layout}" make {assets * len(layout.sources):,} '
        f"cells and need {decimal(needed)} of memory, but {decimal(int(room))} is at hand. "
        f"{', or '.join(remedies)}."
    )
