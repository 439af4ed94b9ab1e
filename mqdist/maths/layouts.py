"""Which equations a layout fits, and how they are cut into tiles of the (target, source) grid."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mqdist.maths.estimator import Array, Equations
from mqdist.maths.regression.basis import Basis, unknowns_of
from mqdist.maths.windows import outsiders
from mqdist.schema.errors import InputError
from mqdist.schema.section import suggest
from mqdist.schema.session import GROUP_ASSETS
from mqdist.schema.settings import Model

# A block keeps one matrix for each of its days, so memory grows with the square of this.
MAX_UNKNOWNS = 1250
NOT_FITTED = "not fitted"


@dataclass(frozen=True)
class Tile:
    """Equations that are summed, solved and written together, and the chunks that they fill."""

    batches: list[Equations]  # one for each number of members
    regions: list[tuple[slice, slice]]


class Layout:
    """The targets and sources of a model. Assets are numbered by their place in `assets`."""

    def __init__(self, universe: Sequence[str], model: Model) -> None:
        self.model = model
        self.sector_of = {a: name for name, members in model.sectors.items() for a in members}
        self.assets = self._choose(universe)
        self.index = {name: n for n, name in enumerate(self.assets)}
        factors = [*model.factors, *(s for s in model.sectors if s in self.index)]
        names = dict.fromkeys(factors if model.layout == "factor" else self.assets)
        self.sources = [self.index[name] for name in names]
        members = max(map(len, self.parents)) + 1 if model.layout == "factor" else 2
        self.members = len(self.assets) if model.layout == "joint" else members
        unknowns = unknowns_of([Basis.shape_free(model)] * self.members)
        if unknowns > MAX_UNKNOWNS and model.method != "paper":
            raise InputError(
                f"An equation with {self.members} series has {unknowns} unknowns, and the limit "
                f"is {MAX_UNKNOWNS}. Choose fewer assets or terms, or a smaller basis."
            )

    def _choose(self, universe: Sequence[str]) -> list[str]:
        model = self.model
        paired = [name for pair in model.pairs or () for name in pair]
        wanted = dict.fromkeys([*(model.assets or paired or universe), *paired, *model.factors])
        if model.layout == "factor":
            wanted |= dict.fromkeys(self.sector_of[a] for a in wanted if a in self.sector_of)
        known = set(universe)
        for name in [*wanted, *(self.sector_of if model.assets is None else ())]:
            if name not in known:
                role = "sector" if name in model.sectors else "asset"
                raise InputError(
                    f"The model names the {role} {name!r}, which has no series. "
                    f"{suggest(name, universe)}"
                )
        return [name for name in universe if name in wanted]

    @cached_property
    def parents(self) -> list[tuple[int, ...]]:
        """Each asset's factors, in the order in which they are made orthogonal."""
        if self.model.layout != "factor":
            return [()] * len(self.assets)
        factors, parents = self.model.factors, []
        for name in self.assets:
            chain = dict.fromkeys([*factors, self.sector_of.get(name, name), name])
            parents.append(tuple(self.index[f] for f in list(chain)[: list(chain).index(name)]))
        return parents

    @cached_property
    def column(self) -> Array:
        """Each asset's place among the sources, or −1."""
        column = np.full(len(self.assets), -1)
        column[self.sources] = np.arange(len(self.sources))
        return column

    @property
    def chunk(self) -> tuple[int, int]:
        """Sized so that a task takes about 0.1 s or more, and its result some 20 MB or less."""
        paper = self.model.method == "paper"
        side = 4 if paper else GROUP_ASSETS
        shape = {
            "pairs": (side, side),
            "factor": (GROUP_ASSETS if paper else 2 * GROUP_ASSETS, len(self.sources)),
            "joint": (4, len(self.sources)),
        }[self.model.layout]
        return min(shape[0], len(self.assets)), min(shape[1], len(self.sources))

    def left_out(self, days: Array, failed: dict[int, str]) -> dict[int, str]:
        """`failed`, and any assets whose (asset, day) mask would starve a joint system."""
        joint = self.model.layout == "joint"
        return failed | (outsiders(days, failed, self.model.min_days) if joint else {})

    def tiles(self, failed: Mapping[int, str]) -> Iterator[Tile]:
        """Tiles that cover the whole grid, with every equation that needs no `failed` asset."""
        count, height = len(self.assets), self.chunk[0]
        bands = [range(a, min(a + height, count)) for a in range(0, count, height)]
        healthy = [a for a in range(count) if a not in failed]
        for n, band in enumerate(bands):
            rows = slice(band.start, band.stop)
            if self.model.layout == "pairs":
                for other in bands[n:]:
                    columns = slice(other.start, other.stop)
                    regions = [(rows, columns)] + [(columns, rows)] * (other != band)
                    yield _tile(self._pairs(band, other), regions, failed)
                continue
            if self.model.layout == "joint":
                equations = [(a, *(s for s in healthy if s != a)) for a in band]
            else:
                equations = [(a, *self.parents[a]) for a in band if self.parents[a]]
                equations += [(a,) for a in band if self.column[a] >= 0]
            yield _tile(equations, [(rows, slice(0, len(self.sources)))], failed)

    @cached_property
    def _chosen_pairs(self) -> set[frozenset[int]]:
        return {frozenset((self.index[a], self.index[b])) for a, b in self.model.pairs or ()}

    def _pairs(self, band: range, other: range) -> list[tuple[int, ...]]:
        equations: list[tuple[int, ...]] = [(a,) for a in band if other == band]
        for a in band:
            for b in other:
                if a < b and (self.model.pairs is None or {a, b} in self._chosen_pairs):
                    equations += [(a, b), (b, a)]
        return equations

    def cells(self, equations: Equations) -> tuple[Array, Array, Array, Array]:
        """For each cell that the equations fill: its equation, member, target and source."""
        alone = equations.shape[1] == 1 or self.model.layout == "joint"
        equation, member = np.indices(equations.shape)[:, :, 0 if alone else 1 :].reshape(2, -1)
        return equation, member, equations[equation, 0], self.column[equations[equation, member]]

    def unfitted(self, failed: Mapping[int, str]) -> Array:
        """The status of each cell until an equation fills it."""
        status = np.full((len(self.assets), len(self.sources)), NOT_FITTED, dtype=object)
        for asset, reason in sorted(failed.items(), reverse=True):
            message = f"{self.assets[asset]}: {reason}"
            status[[asset in parents for parents in self.parents]] = message
            if self.column[asset] >= 0 and self.model.layout != "factor":
                status[:, self.column[asset]] = message
        for asset, reason in failed.items():
            status[asset] = f"{self.assets[asset]}: {reason}"
        for target, parents in enumerate(self.parents if self.model.layout == "factor" else ()):
            status[target, ~np.isin(self.sources, [target, *parents])] = NOT_FITTED
        return status


def _tile(
    equations: list[tuple[int, ...]], regions: list[tuple[slice, slice]], failed: Mapping[int, str]
) -> Tile:
    by_size = defaultdict(list)
    for equation in equations:
        if failed.keys().isdisjoint(equation):
            by_size[len(equation)].append(equation)
    return Tile([np.array(batch) for batch in by_size.values()], regions)
