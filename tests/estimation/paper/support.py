"""Samples, and a plain twin of the Yule-Walker system that shares no code with the package."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from mqdist.estimation.paper import estimate
from mqdist.estimation.paper.moments import LaggedProducts
from mqdist.estimation.paper.structures import Structures
from mqdist.model.contract import Block
from mqdist.model.process import Process
from mqdist.model.simulation import sample_path
from mqdist.schema.settings import Model

ALL_TERMS = ("hawkes", "zumbach", "leverage", "covariance", "cross_trend")
PAIR = ((0, 1), (1, 0))


def block_of(r, variance=None, days=None):
    variance = None if variance is None else variance.astype(np.float32)
    return Block(r.astype(np.float32), variance, np.arange(r.shape[1]) if days is None else days)


@dataclass
class OneBlock:
    block: Block
    pairwise: bool = False
    kept: int = 0

    @property
    def squared(self):
        return self.block.variance is None

    def __call__(self, contribution, *, keep=False):
        self.kept += keep
        return contribution(self.block)


def run(r, variance=None, equations=PAIR, *, days=None, pairwise_martingale=False, **settings):
    total, model = (
        OneBlock(block_of(r, variance, days), pairwise_martingale),
        Model(method="paper", **settings),
    )
    return estimate(np.array(equations), total, model)


def structures_of(r, variance, lags):
    sums = LaggedProducts(np.arange(len(r))[None], lags, 1)(block_of(r, variance))
    return Structures.from_sums(sums[0, 0], len(r), lags)


def simulated(process, days, minutes=300, seed=0, dof=None):
    """Returns and their conditional variances."""
    path = sample_path(process, days * minutes, dof, np.random.default_rng(seed))
    return path.r.reshape(-1, days, minutes), path.variance.reshape(-1, days, minutes)


def mild(lags, correlation=0.4, **others):
    """A pair with every default term, and finite eighth moments."""
    decay = np.exp(-3 * np.arange(lags) / lags)
    unit, norm = decay / decay.sum(), decay / np.linalg.norm(decay)
    return Process(
        [0.55, 0.6],
        np.multiply.outer([[0.35, 0.1], [0.12, 0.28]], unit),
        k=np.multiply.outer(np.sqrt([[0.08, 0.03], [0.02, 0.06]]), norm),
        leverage=np.multiply.outer([[-0.08, -0.04], [0.03, -0.06]], unit),
        phi_cross=np.multiply.outer([[0, -0.06], [0.05, 0]], unit),
        correlation=correlation,
        **others,
    )


def true_K(process):
    off = process.k[..., :, None] * process.k[..., None, :]
    diagonal = np.eye(process.phi.shape[-1], dtype=bool)
    return np.where(diagonal, process.phi[..., None], off)


def relative_error(estimated, true):
    return np.linalg.norm(estimated - true) / np.linalg.norm(true)


class Twin:
    """The dense system. A term is a tuple of (member, lag) factors."""

    def __init__(self, r, variance, lags):
        self.r, self.variance, self.q = r, variance, lags
        present = np.isfinite(r).all(0)
        self.whole = np.all([self.shifted(present, lag) for lag in range(lags + 1)], axis=0)

    def shifted(self, series, lag):
        return series[:, self.q - lag : series.shape[1] - lag]

    def column(self, term):
        return np.prod([self.shifted(self.r[a], lag)[self.whole] for a, lag in term], axis=0)

    def observed(self, target):
        return self.shifted(self.variance[target], 0)[self.whole]

    def quadratic(self, a, b):
        lags = range(1, self.q + 1)
        if a == b:
            return [((a, t), (a, t)) for t in lags] + [
                ((a, s), (a, t)) for s, t in combinations(lags, 2)
            ]
        return [((a, s), (b, t)) for s in lags for t in lags]

    def linear(self):
        return [((a, t),) for a in range(len(self.r)) for t in range(1, self.q + 1)]

    def entry(self, u, v):
        latest = min(lag for _, lag in u + v)
        if sum(lag == latest for _, lag in u + v) < 2:
            return 0.0
        u, v = ([(a, lag - latest) for a, lag in term] for term in sorted((u, v), key=len))
        is_trend = [len(term) == 2 and term[0][1] != term[1][1] for term in (u, v)]
        if len(u + v) == 2 or all(is_trend):
            return self.column(u + v).mean()
        if len(u) == 1 and is_trend[1]:  # 𝒱ʳ is centred, as 𝒱 is
            recent, older = sorted(v, key=lambda factor: factor[1])
            u, v = [*u, recent], [older]
        return np.cov(self.column(u), self.column(v), bias=True)[0, 1]

    def matrix(self, rows, columns):
        return np.reshape([[self.entry(u, v) for v in columns] for u in rows], (len(rows), -1))

    def solve(self, target, steps):
        """Each step's terms from their own equations, less what earlier steps explain."""
        y, found = self.observed(target), {}
        for terms in steps:
            right = np.array([np.mean((y - y.mean()) * self.column(term)) for term in terms])
            right -= self.matrix(terms, list(found)) @ np.array(list(found.values()))
            found |= zip(terms, np.linalg.solve(self.matrix(terms, terms), right), strict=True)
        return found
