"""Pairs of assets in which neither leads, and some in which A does, for tests and benchmarks."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import mqdist

MINUTES, LAGS = 300, 50
DECAY = np.exp(-0.1 * np.arange(LAGS)) / np.exp(-0.1 * np.arange(LAGS)).sum()


def moving(rng, days):
    """A log volatility that is AR(1), with a time scale of 60 minutes and a spread of 0.25."""
    keep, shocks = np.exp(-1 / 60), rng.standard_normal((days + 1) * MINUTES)
    return lfilter([0.25 * np.sqrt(1 - keep**2)], [1, -keep], shocks)[MINUTES:]


def _decaying(jumps):
    return lfilter([1], [1, -np.exp(-1 / 20)], jumps.ravel())


def jumping(rng, days):
    """Two jumps a day in the log volatility, of 0.5 on average, which decay over 20 minutes."""
    size = days * MINUTES
    return _decaying((rng.random(size) < 2 / MINUTES) * rng.uniform(0, 1, size))


def news(rng, days):
    """The moving level, and on one day in five a jump of 1 on average at each of two set times."""
    jumps = np.zeros((days, MINUTES))
    jumps[:, [30, 240]] = (rng.random((days, 2)) < 0.2) * rng.uniform(0.5, 1.5, (days, 2))
    return moving(rng, days) + _decaying(jumps)


@dataclass(frozen=True)
class Pair:
    own: tuple = (0.0, 0.0)  # each asset's Σφ on itself
    link: float = 0.0  # Σφ of A on B
    level: object = None  # one of the functions above, shared by both
    loading: float = 1.0  # of B on the level
    dof: float | None = None  # of B's shocks alone
    tick: float = 0.0  # of B's price, in standard deviations of a return
    missing: float = 0.0  # the share of B's bars that are absent
    late: float = 0.0  # the share of B's minutes whose move is recorded a minute late
    leverage: float = 0.0  # each asset's ΣL on itself
    correlation: float = 0.3  # of the shocks

    def sample(self, seed, days):
        rng, sums = np.random.default_rng(seed), np.diag(self.own) + self.link * np.eye(2, k=-1)
        process = mqdist.Process(
            1 - sums.sum(1),
            np.multiply.outer(sums, DECAY),
            leverage=np.multiply.outer(self.leverage * np.eye(2), DECAY),
            correlation=self.correlation,
        )
        series = mqdist.simulate(process, days=days, minutes=MINUTES, seed=rng)[["r"]]
        r = series["r"].values.reshape(2, -1).copy()
        if self.dof:
            r[1] *= np.sqrt((self.dof - 2) / rng.chisquare(self.dof, r.shape[1]))
        if self.level:
            r *= np.exp(np.outer([1, self.loading], self.level(rng, days)))
        if self.tick:
            r[1] = np.diff(self.tick * np.round(r[1].cumsum() / self.tick), prepend=0)
        if self.late:
            delayed = r[1] * (rng.random(r.shape[1]) < self.late)
            r[1] += np.roll(delayed, 1) - delayed
        r = r.reshape(2, days, MINUTES)
        if not (self.missing or self.level is news):
            return series.copy(data={"r": r})
        # These two go through the preparation, which has rules for gaps and for the time of day.
        close = np.exp(1e-4 * r)
        close[1, rng.random((days, MINUTES)) < self.missing] = np.nan
        bars = {"open": series["r"].copy(data=0 * close + 1), "close": series["r"].copy(data=close)}
        return mqdist.prepare(xr.Dataset(bars), window=20)


OWN = (0.7, 0.3)
UNEQUAL_JUMPS = Pair(level=jumping, loading=0.5)
NULLS = {
    "Moving level": Pair(level=moving),
    "Moving level; B has fatter tails": Pair(level=moving, dof=4),
    "Moving level; B loads half as much": Pair(level=moving, loading=0.5),
    "Jumps that decay": Pair(level=jumping),
    "Jumps that decay; B loads half as much": UNEQUAL_JUMPS,
    "Own feedback of 0.7 and 0.3": Pair(OWN),
    "Own feedback and a moving level": Pair(OWN, level=moving),
    "The same with leverage, at correlation 0.7": Pair(
        OWN, level=moving, leverage=-0.2, correlation=0.7
    ),
    "Moving level; B's tick is 2 σ": Pair(level=moving, tick=2),
    "Moving level; B lacks 15% of its bars": Pair(level=moving, missing=0.15),
    "Moving level and scheduled news": Pair(level=news),
}
LINK = Pair((0.5, 0.5), 0.2, moving)


def zumbach_sample(seed, days, n_Z=0.15):
    """One asset whose trends feed its variance, under a moving level."""
    rng, process = np.random.default_rng(seed), mqdist.Process.exponential(0.4, 0.4, 0.1, n_Z, 0.06)
    r = mqdist.simulate(process, days=days, minutes=MINUTES, seed=rng)["r"]
    return (r * np.exp(moving(rng, days)).reshape(days, MINUTES)).to_dataset(name="r")
