"""The correlation matrix of the next bars, as a mixture of matrices from earlier ones.

Write the long-run matrix as R̄ = B Bᵀ + S, and a bar's shocks as z = B f + e. The first factor f₁ is
the market, and the others f₊ are sectors. ⟨x⟩_s is the exponential mean of x over about s earlier
bars. Then

    Q = Σ_s a_s ⟨z zᵀ⟩_s  +  B F Bᵀ  +  D S D

    F₁₁   = Σ_s μ_s ⟨f₁²⟩_s       + μ̄ + μ_c max(g − 1, 0)
    F₊₊   = Σ_s κ_s ⟨f₊ f₊ᵀ⟩_s    + κ̄ + κ_c max(1/g − 1, 0)
    D_ii² = Σ_s δ_s ⟨e_i²/S_ii⟩_s + δ̄ + δ_c max(1/g − 1, 0)

and R is Q scaled to a unit diagonal. The first term moves every pair, and suits a few assets. With
many it is mostly noise, and the other two take over: correlations rise with a factor's variance,
and an asset's fall when it has news of its own. g is the market's usual variance at this time of
day, relative to the rest's. No weight is negative, so R is positive definite.

A book's variance uᵀ Q u needs only Σ (u·z)² over the latest bars and the matrices at their start.
So no matrix is formed for each bar, and the work is done by matrix products.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from mqdist.model.forecasts.correlations.long_run import GOLDEN, LongRun
from mqdist.model.forecasts.correlations.shares import SCALES, Evidence, Shares
from mqdist.schema.arrays import Array

# Shocks are cut to these sizes, or one jump would set a correlation. The long run keeps more, since
# jumps are part of what a book's variance must cover.
CAP, LONG_RUN_CAP = 6.0, 10.0
# The mean age of the evidence for R̄, g and the weights is the longer of these.
RECENT_DAYS, RECENT_BARS = 120, 1500
# g is pooled over stretches that double in length from the open, up to a twelfth of the day. It
# starts at one, with the weight of CLOCK_PRIOR bars.
CLOCK_PARTS, CLOCK_PRIOR = 12, 100
BARS_AT_ONCE = 100  # the work for each bar grows with this, and Python's overhead falls


class Stretch(NamedTuple):
    """Q at some consecutive minutes, each from the bars before it."""

    long_run: LongRun
    opening: Array  # (scale, asset, asset): ⟨z zᵀ⟩ at the first minute
    z: Array  # (bar, asset)
    kept: Array  # (minute, scale): the weight of `opening` in Q
    taps: Array  # (minute, bar): that of each bar's z zᵀ
    factors: Array  # (minute, factor, factor): F
    spread: Array  # (minute, asset): the diagonal of D

    def mixture(self, rows: Array) -> Array:
        """Q of some assets, as (minute, asset, asset)."""
        cells, z, loadings = np.ix_(rows, rows), self.z[:, rows], self.long_run.loadings[rows]
        spread = self.spread[:, rows]
        total = (self.taps[:, None] * z.T) @ z
        total += np.tensordot(self.kept, self.opening[:, rows[:, None], rows], 1)
        total += loadings @ self.factors @ loadings.T
        total += spread[:, :, None] * spread[:, None] * self.long_run.rest[cells]
        return total

    def diagonal(self) -> Array:
        """Of Q, as (minute, asset)."""
        return (
            self.taps @ self.z**2
            + self.kept @ np.einsum("sii->si", self.opening)
            + np.einsum("taf,af->ta", self.long_run.loadings @ self.factors, self.long_run.loadings)
            + self.spread**2 * self.long_run.rest.diagonal()
        )

    def covariance(self, rows: Array, variance: Array) -> Array:
        """√h R √h as (minute, asset, asset), from these assets' h as (minute, asset)."""
        mixture = self.mixture(rows)
        scale = np.sqrt(variance / np.einsum("tii->ti", mixture))
        found = 0.5 * (mixture + mixture.mT) * (scale[:, :, None] * scale[:, None])
        np.einsum("tii->ti", found)[:] = variance  # exactly
        return found

    def books(self, weights: Array, variance: Array) -> Array:
        """wᵀ √h R √h w as (book, minute), from w (book, asset) and h (minute, asset)."""
        scale, found = np.sqrt(variance / self.diagonal()), []
        for book in weights:
            (held,) = book.nonzero()
            u = book[held] * scale[:, held]
            cells = np.ix_(held, held) if len(held) < len(book) else np.s_[:, :]
            spread, exposure = u * self.spread[:, held], u @ self.long_run.loadings[held]
            found.append(
                (self.taps * (u @ self.z[:, held].T) ** 2).sum(1)
                + (self.kept.T * (u @ self.opening[:, *cells] * u).sum(2)).sum(0)
                + np.einsum("tf,tfg,tg->t", exposure, self.factors, exposure)
                + (spread @ self.long_run.rest[cells] * spread).sum(1)
            )
        return np.array(found)


class Levels(NamedTuple):
    """What μ, κ and δ multiply. The first axes are (scale + 2, minute), as in `Shares`."""

    market: Array  # (..., factor, factor), zero but for F₁₁
    sectors: Array  # the same, zero but for F₊₊
    rest: Array  # (..., asset)

    @classmethod
    def of(cls, factors: Array, rest: Array, clock: Array) -> "Levels":
        """From ⟨f fᵀ⟩ and ⟨e² / S⟩ as (scale, minute, ...), and g as (minute,)."""
        above, below = (np.array([np.ones(len(g)), (g - 1).clip(0)]) for g in (clock, 1 / clock))
        sector = np.arange(factors.shape[-1]) > 0
        market, sectors = (
            np.concatenate([factors * np.outer(kind, kind), x[..., None, None] * np.diag(kind)])
            for kind, x in [(~sector, above), (sector, below)]
        )
        return cls(market, sectors, np.concatenate([rest, below[..., None] + 0 * rest[:1]]))


class Correlations:
    """The state of the equation. A minute without any shock leaves it as it was.

    `lengths` (minute,) is how many bars the forecast from each minute of the day covers.
    """

    def __init__(self, assets: int, lengths: Array) -> None:
        self.lengths, minutes = lengths, len(lengths)
        self.recent = max(RECENT_DAYS * minutes, RECENT_BARS)
        self.sums = np.zeros((3, assets, assets))
        self.long_run, self.evidence = LongRun.of(*self.sums), Evidence(assets)
        self.products = np.array([self.long_run.matrix] * len(SCALES))  # ⟨z zᵀ⟩
        self.factors = np.ones((len(SCALES), 1, 1))  # ⟨f fᵀ⟩
        self.squares = np.ones((len(SCALES), assets))  # ⟨e² / S⟩
        self.clock_part = _clock_parts(minutes)
        self.clock_sums = np.zeros((2, self.clock_part[-1] + 1))  # of f₁², and of the mean e² / S
        self.bars, self.renewed_at, self.pending = 0, 0, list[Array]()
        self._take_up(Shares.prior(assets))

    def advance(self, z: Array, first: int = 0) -> Iterator[tuple[slice, Stretch, Array]]:
        """Take in shocks (minute, asset) of one day, from its minute `first` on.

        It gives some rows of `z` at a time, with their Q, and those rows with stand-ins for what
        is missing.
        """
        for start in range(0, len(z), BARS_AT_ONCE):
            some = slice(start, min(start + BARS_AT_ONCE, len(z)))
            yield some, *self._advance(z[some], np.arange(some.start, some.stop) + first)

    def _advance(self, given: Array, minutes: Array) -> tuple[Stretch, Array]:
        long_run, traded = self.long_run, np.isfinite(given).any(1)
        capped, steps = given[traded].clip(-CAP, CAP), self.bars + np.arange(traded.sum())
        z = long_run.completed(capped, steps)
        f = z @ long_run.projection
        squares = (z - f @ long_run.loadings.T) ** 2 / long_run.rest.diagonal().clip(1e-9)
        squares, f = squares.clip(None, CAP**2), f.clip(-CAP, CAP)
        kept, taps = (x[:, : len(z) + 1] for x in _decays())
        taps = taps[..., : len(z)]
        # The means after each number of bars, as (scale, bars, ...).
        rest = kept[..., None] * self.squares[:, None] + taps @ squares
        factors = kept[..., None, None] * self.factors[:, None]
        factors += np.tensordot(taps, f[:, :, None] * f[:, None], 1)

        def stretch(shares: Shares, at: Array, clock: Array) -> tuple[Stretch, Levels]:
            """After `at` (minute,) bars, with weights for each of these minutes."""
            levels = Levels.of(factors[:, at], rest[:, at], clock)
            block = np.einsum("tk,ktfg->tfg", shares.market, levels.market)
            block += np.einsum("tk,ktfg->tfg", shares.sectors, levels.sectors)
            spread = np.sqrt(np.einsum("tk,kta->ta", shares.rest, levels.rest))
            full = shares.full * kept[:, at].T, np.einsum("ts,stb->tb", shares.full, taps[:, at])
            return Stretch(long_run, self.products, z, *full, block, spread), levels

        ahead = Shares(*(x[minutes] for x in self.shares_ahead))
        found, _ = stretch(ahead, traded.cumsum() - traded, self.clock_ahead[minutes])
        if not len(z):
            return found, given
        # The likelihood costs n³ for n assets, and tells more with more, so bars are sampled.
        (at,) = (steps * GOLDEN % 1 < 1 / max(3, z.shape[1] ** 1.5 / 25)).nonzero()
        if len(at):
            shares = Shares(*(np.tile(x, (len(at), 1)) for x in self.shares))
            now, levels = stretch(shares, at, self.clock[minutes[traded][at]])
            slopes = _slopes(now, kept[:, at], taps[:, at], levels)
            self.evidence.add(self.shares, now.mixture(np.arange(z.shape[1])), slopes, capped[at])
        self.products = kept[:, -1, None, None] * self.products + (taps[:, -1, None] * z.T) @ z
        self.factors, self.squares, self.bars = factors[:, -1], rest[:, -1], self.bars + len(z)
        for sums, x in zip(self.clock_sums, (f[:, 0] ** 2, squares.mean(1)), strict=True):
            sums += np.bincount(self.clock_part[minutes[traded]], x, len(sums))
        self.pending.append(given[traded])
        filled = given.copy()
        filled[traded] = np.where(np.isnan(capped), z, given[traded])
        return found, filled

    def end_day(self) -> None:
        """Renew R̄, g and the weights, once there are enough new bars to be worth the work."""
        new, assets = self.bars - self.renewed_at, len(self.long_run.matrix)
        if new <= min(max(20, assets / 2), self.renewed_at / 4):
            return
        z = np.concatenate(self.pending).clip(-LONG_RUN_CAP, LONG_RUN_CAP)
        kept = (1 - 1 / self.recent) ** new
        self.sums = kept * self.sums + LongRun.sums(z)
        self.clock_sums *= kept
        self.evidence.fade(kept)
        before, self.long_run = self.long_run, LongRun.of(*self.sums)
        # The means began at R̄. What is left of that start follows its better estimate.
        unfilled = (1 - 1 / SCALES[:, None, None]) ** self.bars
        self.products = self.products + unfilled * (self.long_run.matrix - before.matrix)
        self.factors = self.long_run.projection.T @ self.products @ self.long_run.projection
        self.renewed_at, self.pending = self.bars, []
        self._take_up(self.evidence.best())

    def _take_up(self, shares: Shares) -> None:
        usual = (self.clock_sums.sum(1) + CLOCK_PRIOR)[:, None]
        market, rest = self.clock_sums / usual + CLOCK_PRIOR / usual.mean()
        self.shares, self.clock = shares, (market / rest)[self.clock_part]
        self.shares_ahead = shares.ahead(self.lengths)
        now = np.arange(len(self.clock))
        total = np.cumsum(np.r_[0, np.resize(self.clock, len(now) + self.lengths.max())])
        self.clock_ahead = (total[now + self.lengths] - total[now]) / self.lengths


@cache
def _decays() -> tuple[Array, Array]:
    """The weights in a mean after t bars: (scale, t) of its start, and (scale, t, bar) of each."""
    t, remaining = np.arange(BARS_AT_ONCE + 1), 1 - 1 / SCALES[:, None]
    kept, age = remaining**t, t[:, None] - 1 - t[:-1]
    return kept, np.where(age >= 0, kept[:, age] / SCALES[:, None, None], 0)


def _clock_parts(minutes: int) -> Array:
    """(minute,): the stretch of the day to which each belongs."""
    widest, minute = max(minutes // CLOCK_PARTS, 1), np.arange(minutes)
    return np.log2(1 + minute.clip(None, widest)).astype(np.int64) + minute // widest


def _slopes(now: Stretch, kept: Array, taps: Array, levels: Levels) -> Array:
    """∂Q/∂weight as (minute, weight, asset, asset), in the order of `Shares`."""
    loadings, rest = now.long_run.loadings, now.long_run.rest
    full = kept[..., None, None] * now.opening[:, None] + (taps[:, :, None] * now.z.T) @ now.z
    factors = loadings @ np.concatenate([levels.market, levels.sectors]) @ loadings.T
    half = (0.5 * levels.rest / now.spread)[..., None] * now.spread[:, None]
    return np.concatenate([full, factors, (half + half.mT) * rest]).swapaxes(0, 1)
