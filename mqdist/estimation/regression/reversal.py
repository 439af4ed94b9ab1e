"""The within-day equation forwards against backwards in time, which tells who leads.

A level of volatility that assets share looks the same when each day's minutes are reversed.
Feedback does not. For an effect m·θ, fitted forwards (f) and backwards (b) on the same days,

    difference = mᵀ (θ_f − θ_b)
    its variance = mᵀ (V_f + V_b − 2 A_f⁻¹ S_fb A_b⁻¹) m,   S_fb = Σ_days s_f s_bᵀ

where A, the days' scores s and V = A⁻¹ S A⁻¹ are those of `moments`. Under a shared level the two
fits make much the same errors, so the last term is large.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import stdtr

from mqdist.estimation.regression import gram
from mqdist.estimation.regression.basis import columns_of
from mqdist.estimation.regression.inference import errors_of, reading_of
from mqdist.estimation.regression.lagged import Lagged
from mqdist.estimation.regression.moments import Contribution, Moments, Scored, sums_size
from mqdist.estimation.regression.pools import Pool
from mqdist.estimation.regression.within import solve_within
from mqdist.model.contract import OK, Block, Estimate
from mqdist.schema.arrays import Array
from mqdist.schema.reversal import contrast_names, curve_name
from mqdist.schema.terms import Term


@dataclass(frozen=True)
class Paired(Moments):
    """The forward moments, with those of the backward fit beside them."""

    backward: Moments  # `without_day_means` already
    cross: Array  # S_fb, as (equation, unknown, unknown)

    def __getitem__(self, equations: Array | slice) -> Self:
        sums, backward, cross = self.sums, self.backward, self.cross
        return replace(
            self, sums=sums[equations], backward=backward[equations], cross=cross[equations]
        )

    @classmethod
    def of(cls, sums: Array, unknowns: int, members: int) -> Self:
        """Views of `sums` (equation, sum), which holds the three one after another."""
        edges = np.cumsum([sums_size(unknowns, members, within) for within in (True, False)])
        forward, backward, cross = np.split(sums, edges, axis=1)
        square = cross.reshape(len(sums), unknowns, unknowns)
        return cls(forward, unknowns, True, Moments(backward, unknowns, False), square)


def paired_size(unknowns: int, members: int) -> int:
    return sums_size(unknowns, members, True) + sums_size(unknowns, members, False) + unknowns**2


@dataclass(frozen=True, eq=False)
class BothWays(Contribution):
    """A contribution `within` days that also sums each block backwards, as `Paired` reads it.

    The backward scores are shown as one more kind, after the forward ones.
    """

    @property
    def size(self) -> int:
        return paired_size(self.unknowns, self.equations.shape[1])

    @property
    def score_kinds(self) -> int:
        return 3

    def unpack(self, sums: Array) -> Paired:
        return Paired.of(sums, self.unknowns, self.equations.shape[1])

    def add_to(self, block: Block, total: Array, scored: Scored | None = None) -> None:
        paired, unknowns, forward = self.unpack(total), self.unknowns, []
        for n, (sums, scores) in enumerate(self.each(block)):
            paired.sums[n] += sums
            forward.append(scores.copy())
        for n, (sums, scores) in enumerate(self.each(_reversed(block), first_kind=1)):
            backward = Moments(sums[None], unknowns, True).without_day_means()
            paired.backward.sums[n] += backward.sums[0]
            paired.cross[n] += forward[n][-1, :unknowns] @ scores[-1, :unknowns].T
            if scored:
                scored(n, np.concatenate([forward[n], scores[-1:]]))


def _reversed(block: Block) -> Block:
    variance = None if block.variance is None else block.variance[..., ::-1].copy()
    return replace(block, r=block.r[..., ::-1].copy(), variance=variance)


class PairedPool(Pool):
    """A pool of stocks whose sums come from `BothWays`."""

    def __init__(self, member_of: Array) -> None:
        super().__init__(member_of, within=True)
        self._backward = Pool(member_of, within=False)

    def add(self, members: int, sums: Array, scores: Array, fitted: Array) -> None:
        given = Paired.of(sums, scores.shape[-1], members)
        super().add(members, given.sums, scores[:, :, :-1], fitted)
        self._backward.add(members, given.backward.sums, scores[:, :, -1:], fitted)

    def moments(self) -> Paired:
        forward, cross = super().moments(), self.scores[:, -1].T @ self._backward.scores[:, -1]
        return Paired(forward.sums, forward.unknowns, True, self._backward.moments(), cross[None])


def contrasts(moments: Paired, features: Lagged, status: Array) -> Estimate:
    """The variables of `schema.reversal`. `status` is that of the fit with one baseline."""
    bases, columns = features.bases, columns_of(features.bases)
    freedom, spare = moments.scalar(gram.FREEDOM), moments.backward.sums.copy()
    forward = solve_within(moments.without_day_means(), features, status)
    backward = solve_within(replace(moments.backward, sums=spare), features, status)
    cross = moments.cross * moments.score_factor[:, None, None]
    shared = forward.inverse @ cross @ backward.inverse
    spread = forward.covariance + backward.covariance - shared - shared.swapaxes(1, 2)
    fits = {
        "forward": (forward.theta, forward.covariance),
        "backward": (backward.theta, backward.covariance),
        "difference": (forward.theta - backward.theta, spread),
    }

    def read(term: Term, member: int) -> Estimate:
        part, by_lag, strength, _ = reading_of(term, bases[member], columns[member])
        sums, curves = {}, {}
        for way, (theta, covariance) in fits.items():
            theta, covariance = theta[:, part], covariance[:, part, part]
            sums[way], sums[f"{way}_se"] = (
                theta @ strength[:, 0],
                errors_of(strength, covariance)[:, 0],
            )
            if way != "difference":
                name = curve_name(term, way)
                curves[name], curves[f"{name}_se"] = theta @ by_lag, errors_of(by_lag, covariance)
        sums["lead_p"] = _no_lead(sums, freedom, term)
        return curves | {name: sums[column] for column, name in contrast_names(term).items()}

    found: Estimate = {}
    for term in bases[0].functions:
        members = [read(term, member) for member in range(len(bases))]
        found |= {name: np.stack([m[name] for m in members], axis=1) for name in members[0]}
    for values in found.values():
        values[(forward.status != OK) | (backward.status != OK)] = np.nan
    return found


def _no_lead(sums: Estimate, freedom: Array, term: Term) -> Array:
    """The p-value of a lead, which is an effect that is there forwards and weaker backwards.

    Each of the two has a one-sided t test, and the larger p-value holds for both (an
    intersection-union test). The difference alone will not do: the target's own feedback gives
    backward effects of either sign to a source that has none. A term whose signal has a sign may
    lead upwards or downwards, so it gets the better of the two tests, doubled.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        t = np.array([sums[name] / sums[f"{name}_se"] for name in ("forward", "difference")])
    up, down = stdtr(freedom, -t.min(0)), stdtr(freedom, t.max(0))
    signed = term.signal.up * term.signal.down < 0 and not term.squared
    return np.minimum(2 * np.minimum(up, down), 1) if signed else up
