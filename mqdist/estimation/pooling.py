"""One equation for all stocks of the factor layout, and one for each sector."""

import numpy as np

from mqdist.estimation.methods import METHODS
from mqdist.estimation.weighted import empty_pool, features_of, from_moments
from mqdist.model.contract import Equations, Estimate
from mqdist.model.layout import Layout
from mqdist.schema.arrays import Array
from mqdist.schema.reversal import reversal_variables
from mqdist.schema.variables import ALL_STOCKS, ITSELF, SECTOR, Variable, pool_variables


def pool_members(layout: Layout) -> dict[str, Array]:
    """For all stocks and then each sector that has some, a mask of the assets."""
    sector = np.array([layout.sector_of.get(name) for name in layout.assets])
    sectors = (name for name in layout.model.sectors if name not in layout.model.factors)
    masks = {ALL_STOCKS: layout.stocks} | {
        name: layout.stocks & (sector == name) for name in sectors
    }
    return {name: mask for name, mask in masks.items() if mask.any()}


class Pools:
    """Gathers the stocks' moments as their patches are solved. Other layouts have no pools."""

    def __init__(self, layout: Layout) -> None:
        model, self.layout = layout.model, layout
        self._features = features_of(model, layout.members)
        self._members = pool_members(layout) if METHODS[model.method].pools else {}
        self._pools = {name: empty_pool(model, self._features) for name in self._members}

    @property
    def variables(self) -> dict[str, Variable]:
        model = self.layout.model
        fitted = [term for term in model.kinds if model.has(term.name)]
        backwards = reversal_variables(fitted if model.time_reversal else ())
        found = pool_variables(fitted) | {f"pool_{name}": v for name, v in backwards.items()}
        return found if self._pools else {}

    @property
    def axes(self) -> dict[str, Array]:
        drivers = [ITSELF, *self.layout.model.factors, SECTOR][: self.layout.members]
        labels = {"pool": list(self._pools), "driver": drivers} if self._pools else {}
        return {dim: np.array(names, object) for dim, names in labels.items()}

    def add(self, equations: Equations, estimate: Estimate) -> None:
        if not self._pools:
            return
        fitted = ~np.isnan(estimate["phi_sum"].sum(1))
        for name, pool in self._pools.items():
            if (rows := self._members[name][equations[:, 0]]).any():
                sums, scores = estimate["pool_sums"][rows], estimate["pool_scores"][rows]
                pool.add(equations.shape[1], sums, scores, fitted[rows])

    def solve(self) -> Estimate:
        each = [
            from_moments(pool.moments(), self._features, 0)[1] | {"stocks": np.array([pool.stocks])}
            for pool in self._pools.values()
        ]
        return {
            name: np.concatenate([found[name.removeprefix("pool_")] for found in each])
            for name in self.variables
        }
