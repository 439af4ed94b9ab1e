"""The memory equations of a universe's stocks, solved together, and those of their pools."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mqdist.estimation.memory.describe import describe
from mqdist.estimation.memory.features import Exponential
from mqdist.estimation.memory.shrinkage import Evidence, Hierarchy
from mqdist.estimation.memory.solve import (
    Weights,
    noise_at,
    not_negative,
    roles_of,
    towards_plain,
)
from mqdist.estimation.regression import gram
from mqdist.estimation.regression.moments import Moments
from mqdist.estimation.regression.pools import Pool
from mqdist.model.contract import Equations, Estimate
from mqdist.schema.arrays import Array
from mqdist.schema.memory import FAST, FAST_SCALES, SCALES
from mqdist.schema.settings import Model
from mqdist.schema.terms import CROWD, means_of

# A stock's noise is drawn towards the pool's with the weight of this many minutes. A mean of
# squared surprises needs about so many to be known within a third.
NOISE_MINUTES = 1000
# The prior on a pool's weights, about its plain equation. It is wider than one stock's, since a
# pool can afford to find weights of opposite signs. That on its baseline is as good as none.
POOL_SPREAD, FLAT_SPREAD = 0.15, 10.0


class Summed(NamedTuple):
    """Stocks with the same number of sources, and what `Pooling.for_pools` gives of them."""

    equations: Equations
    sums: Array
    scores: Array


def pooled(
    batches: Sequence[Summed], pools: Array, model: Model, members: int
) -> tuple[list[Estimate], Estimate]:
    """The estimate of each batch, and that of the pools, whose first is all stocks.

    `pools` is (pool, asset): which stocks each has. `members` is the most that an equation has.

    The pool's weights have the prior of `towards_plain`. Their covariance is that of the summed
    moments, whose scores allow for the days that stocks share, plus the stocks' spread over their
    number. Each stock's plain equation is drawn towards the pool's by the same spreads.
    """
    features = Exponential.of(model, members)
    each = [Exponential.of(model, batch.equations.shape[1]) for batch in batches]
    moments = [Moments(b.sums, len(f.member_of), False) for b, f in zip(batches, each, strict=True)]
    finite = [np.asarray(np.isfinite(b.sums).all(1)) for b in batches]  # overflow fails alone
    totals, counts = _totals(batches, finite, pools, features)
    common = towards_plain(totals, features, np.ones((len(pools), members), bool), POOL_SPREAD)
    evidence = [_evidence(m, common.theta[0], totals) for m in moments]
    stocks = Evidence(*map(np.concatenate, zip(*evidence, strict=True)))

    targets = np.concatenate([batch.equations[:, 0] for batch in batches])
    pool_of = (np.arange(len(pools)) @ pools)[targets]  # zero without a sector
    used, group = np.unique(pool_of, return_inverse=True)
    free, own, positive = roles_of(totals.matrix[:1], features)
    prior_spread = np.r_[FLAT_SPREAD, np.full(len(features.columns), POOL_SPREAD)] * free[0]
    terms, centring = _terms(features, totals.member_means()["covariance"][0])
    tree = Hierarchy(stocks, group, terms, centring, common.plain[0], prior_spread)
    mu, centres, theta, level = tree.weights(free[0])
    between = level.R @ level.R.T
    of_pools = common.covariance + between / np.maximum(counts, 1)[:, None, None]
    covariance, alone = level.covariance(of_pools[pool_of]), tree.weights(own)[2]
    chosen = free[0] & positive
    prior = np.zeros(between.shape)
    prior[np.ix_(chosen, chosen)] = np.linalg.inv(between[np.ix_(chosen, chosen)])
    vectors = stocks.g[..., 0] + prior @ common.plain[0]
    plain = np.array(
        [not_negative(J + prior, g, chosen) for J, g in zip(stocks.J, vectors, strict=True)]
    )

    found, start = [], 0
    for batch, of_batch, fitted in zip(moments, each, finite, strict=True):
        rows, kept = slice(start, start := start + len(fitted)), slice(batch.unknowns)
        solved = (
            theta[rows, kept],
            covariance[rows, kept, kept],
            plain[rows, kept],
            alone[rows, kept],
        )
        found.append(describe(Weights(*solved, fitted), batch, of_batch))
    pool_theta = np.tile(mu, (len(pools), 1))
    pool_theta[used[used > 0]] = centres[used > 0]
    of_all = describe(common._replace(theta=pool_theta, covariance=of_pools), totals, features)
    return found, of_all | _spreads(tree.stock_spread * free[0], features, len(pools))


def _totals(
    batches: Sequence[Summed], finite: list[Array], pools: Array, features: Exponential
) -> tuple[Moments, Array]:
    """The moments of each pool as those of one equation, and how many stocks each has."""
    totals = [Pool(features.member_of, within=False) for _ in pools]
    for (equations, sums, scores), fitted in zip(batches, finite, strict=True):
        for total, rows in zip(totals, pools[:, equations[:, 0]], strict=True):
            total.add(equations.shape[1], sums[rows], scores[rows], fitted[rows])
    sums = np.concatenate([total.moments().sums for total in totals])
    return Moments(sums, len(features.member_of), False), np.array([t.stocks for t in totals])


def _evidence(moments: Moments, theta: Array, totals: Moments) -> Evidence:
    """Padded to the unknowns of `theta`, the pool's weights, at which the noise is measured."""
    size, minutes = moments.unknowns, moments.scalar(gram.MINUTES)
    own = minutes * noise_at(moments, theta[None, :size])
    noise = (own + NOISE_MINUTES * noise_at(totals[:1], theta[None])) / (minutes + NOISE_MINUTES)
    J, g = np.zeros((len(noise), len(theta), len(theta))), np.zeros((len(noise), len(theta), 1))
    finite = np.isfinite(moments.sums).all(1)
    J[finite, :size, :size] = (moments.matrix / noise[:, None, None])[finite]
    g[finite, :size, 0] = (moments.vector / noise[:, None])[finite]
    return Evidence(J, g)


def _terms(features: Exponential, products: Array) -> tuple[Array, Array]:
    """The number of each unknown's term, and T: each weight takes its mean from the baseline.

    A term's fast and slow scales count apart, as stocks differ most in the fast ones, with their
    ticks. `products` (member,) are the pool's mean products of two returns.
    """
    keys = [(c.member, c.mean, c.scale <= FAST_SCALES.index(FAST)) for c in features.columns]
    order, centring = list(dict.fromkeys(keys)), np.eye(1 + len(keys))
    for n, (member, mean, _) in enumerate(keys, 1):
        usual = 1 if mean.squared else mean.signal.mean(np.ones(1))[0]
        centring[0, n] = -np.nan_to_num(products[member] if mean.signal.paired else usual)
    return np.array([0, *(1 + order.index(key) for key in keys)]), centring


def _spreads(spread: Array, features: Exponential, pools: int) -> Estimate:
    """As (pool, member, scale). All pools share them."""
    shape = pools, features.member_of[-1] + 1, SCALES
    found = {mean: np.zeros(shape) for mean in (*means_of(features.kinds), CROWD)}
    for (member, mean, scale), value in zip(features.columns, spread[1:], strict=True):
        found[mean][:, member, scale] = value
    found[CROWD] = found[CROWD][:, 0]
    return {f"memory_{mean.name}_spread": values for mean, values in found.items()}
