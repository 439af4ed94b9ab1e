"""The targets of a model, and the sources of each."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.section import suggest
from mqdist.schema.settings import MARKET, Model


class Layout:
    """The targets and sources of a model. Assets are numbered by their place in `assets`.

    If the market is a factor and the universe lacks it, it is the last asset, and `in_market`
    names those whose mean it is: all that are no factor and no sector's index.
    """

    def __init__(self, universe: Sequence[str], model: Model) -> None:
        self.model = model
        self.sector_of = {a: name for name, members in model.sectors.items() for a in members}
        averaged = MARKET in model.factors and MARKET not in universe
        self.assets = self._choose([*universe, *[MARKET] * averaged])
        self.in_market = self._market_members() if averaged else []
        self.index = {name: n for n, name in enumerate(self.assets)}
        factors = [*model.factors, *(s for s in model.sectors if s in self.index)]
        names = dict.fromkeys(factors if model.layout == "factor" else self.assets)
        self.sources = [self.index[name] for name in names]
        members = max(map(len, self.parents)) + 1 if model.layout == "factor" else 2
        self.members = len(self.assets) if model.layout == "joint" else members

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

    def _market_members(self) -> list[str]:
        indices = {*self.model.factors, *self.model.sectors}
        if len(members := [name for name in self.assets if name not in indices]) < 2:
            raise InputError(
                f'factors = ["{MARKET}"] averages the assets that are no factor, and the model has '
                f'{len(members)}. Add assets, or fit one alone with layout = "pairs".'
            )
        return members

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

    @cached_property
    def stocks(self) -> Array:
        """Which assets are no source, and so are pooled. Only the factor layout has any."""
        return self.column < 0

    @cached_property
    def factors(self) -> list[str]:
        """The series that are taken out of others, sectors' indices too."""
        return [self.assets[a] for a in self.sources] if any(self.parents) else []

    @cached_property
    def parent_rows(self) -> Array:
        """(asset, parent): places among `factors`, padded with −1."""
        rows = np.full((len(self.assets), max(map(len, self.parents))), -1)
        for row, chain in zip(rows, self.parents, strict=True):
            row[: len(chain)] = self.column[list(chain)]
        return rows

    @cached_property
    def chosen_pairs(self) -> set[frozenset[int]]:
        return {frozenset((self.index[a], self.index[b])) for a, b in self.model.pairs or ()}

    def left_out(self, days: Array, failed: dict[int, str]) -> dict[int, str]:
        """`failed`, and any assets whose (asset, day) mask would starve a joint system."""
        joint = self.model.layout == "joint"
        return failed | (_outsiders(days, failed, self.model.min_days) if joint else {})


def _outsiders(days: Array, failed: Mapping[int, str], min_days: int) -> dict[int, str]:
    """The assets to leave out of a joint system, which uses only the (asset, day) that all share.

    The one that overlaps least with the others goes, until the rest share half of a typical
    asset's days.
    """
    members, reasons = [a for a in range(len(days)) if a not in failed], {}
    needed = max(min_days, np.median(days[members].sum(1)) / 2) if members else 0
    while len(members) > 1 and (shared := days[members].all(0).sum()) < needed:
        overlap = days[members] @ (days[members].sum(0) - 1)
        reasons[members.pop(overlap.argmin())] = (
            f"too few days in common: with it, the joint system would have {shared}"
        )
    return reasons
