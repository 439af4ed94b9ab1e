"""Partial pooling: each stock's weights are drawn towards its pool's, by as much as the data say.

    θ_stock = μ + u_sector + u_stock,    u ~ N(0, R Rᵀ)

A stock's data give the log-likelihood gᵀθ − ½ θᵀJ θ, with J = A / s² and g = b / s² from its
`Moments` and its noise s². Each R = T diag(τ) has one spread τ for each term, which is estimated by
restricted maximum likelihood. T centres the features, so that a change of a weight leaves the mean
variance where it was. Stocks without a sector form one more group.
"""

from typing import NamedTuple

import numpy as np

from mqdist.schema.arrays import Array

# A spread starts here, and keeps this value with the weight of one well-measured stock. It is half
# of `solve.PRIOR_SPREAD`, which describes how far one stock's weights are from a plain equation.
USUAL_SPREAD = 0.03
ROUNDS = 12  # a fixed number, so that a night's run equals a fresh one


class Evidence(NamedTuple):
    """The log-likelihood gᵀθ − ½ θᵀJ θ of each unit."""

    J: Array  # (unit, unknown, unknown)
    g: Array  # (unit, unknown, 1)

    def by_group(self, group: Array) -> "Evidence":
        members = 1.0 * (group == np.arange(group.max() + 1)[:, None])
        return Evidence(np.tensordot(members, self.J, 1), np.tensordot(members, self.g, 1))


class Level:
    """Units whose weights lie about a centre c: θ = c + R z, for z ~ N(0, I).

    Given c, z has the covariance Z = (I + RᵀJ R)⁻¹ and the mean Z Rᵀ(g − J c).
    """

    def __init__(self, evidence: Evidence, R: Array) -> None:
        self.evidence, self.R, self._RJ = evidence, R, R.T @ evidence.J
        self._Z = np.linalg.inv(np.eye(len(R)) + self._RJ @ R)
        self._slope = self._Z @ self._RJ  # −∂z/∂c

    def of_centre(self) -> Evidence:
        """What each unit says of its centre, with z integrated out."""
        (J, g), JR = self.evidence, self._RJ.swapaxes(1, 2)
        return Evidence(J - JR @ self._slope, g - self._slope.swapaxes(1, 2) @ (self.R.T @ g))

    def _z(self, centre: Array) -> Array:
        return self._Z @ (self.R.T @ self.evidence.g) - self._slope @ centre

    def mean(self, centre: Array) -> Array:
        """(unit, unknown, 1)."""
        return centre + self.R @ self._z(centre)

    def covariance(self, of_centre: Array) -> Array:
        """(unit, unknown, unknown), given the centre's own covariance."""
        borrowed = np.eye(len(self.R)) - self.R @ self._slope
        return self.R @ self._Z @ self.R.T + borrowed @ of_centre @ borrowed.swapaxes(1, 2)

    def better_spread(self, spread: Array, term: Array, centre: Array, of_centre: Array) -> Array:
        """MacKay's fixed point, τ² ← τ² Σ z² / Σ (1 − Var z), over the units and a term's unknowns.

        The denominator counts how many of those weights the data determine.
        """
        variance = self._Z.diagonal(0, 1, 2) + ((self._slope @ of_centre) * self._slope).sum(-1)
        squares = np.bincount(term, spread**2 * (self._z(centre)[..., 0] ** 2).sum(0))
        determined = np.bincount(term, (1 - variance).sum(0))
        return np.sqrt((squares + USUAL_SPREAD**2) / (determined + 1))[term]


class Hierarchy:
    """The stocks in their groups, under a prior N(`prior`, diag(`prior_spread`²)) on μ.

    `group` is (stock,), numbered from zero. `centring` is T. The others are (unknown,): `term`
    numbers the unknowns that share a spread, and a `prior_spread` of zero holds one at the prior.
    """

    def __init__(
        self,
        stocks: Evidence,
        group: Array,
        term: Array,
        centring: Array,
        prior: Array,
        prior_spread: Array,
    ) -> None:
        self._stocks, self._group, self._centring = stocks, group, centring
        self._prior, self._prior_spread = prior[:, None], prior_spread
        self.stock_spread = self.group_spread = np.full(len(term), USUAL_SPREAD)
        for _ in range(ROUNDS):
            stock, sector, everyone = self._levels(prior_spread > 0)
            mu, of_mu = everyone.mean(self._prior), everyone.covariance(np.zeros(centring.shape))
            centres = sector.mean(mu)[group], sector.covariance(of_mu)[group]
            self.stock_spread = stock.better_spread(self.stock_spread, term, *centres)
            self.group_spread = sector.better_spread(self.group_spread, term, mu, of_mu)

    def root(self, spread: Array, free: Array) -> Array:
        return self._centring * spread * free

    def _levels(self, free: Array) -> tuple[Level, Level, Level]:
        stock = Level(self._stocks, self.root(self.stock_spread, free))
        several = free & (self._group.max() > 0)  # one group alone is the whole pool
        sector = Level(
            stock.of_centre().by_group(self._group), self.root(self.group_spread, several)
        )
        total = sector.of_centre().by_group(np.zeros(len(sector.evidence.g), int))
        return stock, sector, Level(total, np.diag(self._prior_spread * free))

    def weights(self, free: Array) -> tuple[Array, Array, Array, Level]:
        """μ (unknown,), the groups' and the stocks' weights, and the stocks' `Level`.

        Only the `free` unknowns leave the prior.
        """
        stock, sector, everyone = self._levels(free & (self._prior_spread > 0))
        centres = sector.mean(mu := everyone.mean(self._prior))
        return mu[0, :, 0], centres[..., 0], stock.mean(centres[self._group])[..., 0], stock
