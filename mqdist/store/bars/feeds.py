"""Where each asset's bars end, so that a feed that has stopped is noticed."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import date
from typing import Self

import numpy as np

from mqdist.store.bars.snapshot import BarStore
from mqdist.store.bars.strays import without_strays

_SPELT_OUT = 10


@dataclass(frozen=True)
class Feeds:
    ends: dict[str, date]  # each asset's last day, strays aside
    strays: list[tuple[str, date]]  # days that lie far from all others

    @classmethod
    def of(cls, bars: BarStore, assets: Collection[str], until: date = date.max) -> Self:
        wanted = set(assets)
        names = [name for name in bars.assets if name in wanted]
        early = bars.days <= np.datetime64(until)
        days, present = bars.days[early], bars.present[[a in wanted for a in bars.assets]][:, early]
        solid = without_strays(days, present.max(axis=0, initial=0))
        outside = np.r_[solid.stop : len(days), : solid.start]
        strays = [(names[a], days[outside[d]].item()) for d, a in np.argwhere(present.T[outside])]
        days, ends = days[solid], {}
        for name, counts in zip(names, present[:, solid], strict=True):
            if counts.any():
                usual = len(counts) > 1 and counts[-2:].min() > counts.max() / 2
                ends[name] = (days if usual else days[without_strays(days, counts)])[-1].item()
        return cls(ends, strays)

    @property
    def newest(self) -> date | None:
        return max(self.ends.values(), default=None)

    def stopped(self, factors: Collection[str] = ()) -> dict[str, date]:
        """The assets whose bars end before the others': factors, then the most recent to stop."""
        newest = self.newest
        behind = [name for name, end in self.ends.items() if end != newest]
        behind.sort(key=lambda name: (name not in factors, -self.ends[name].toordinal(), name))
        return {name: self.ends[name] for name in behind}

    def warnings(self, factors: Collection[str] = ()) -> Iterator[str]:
        stopped, newest = self.stopped(factors), self.newest
        for name, end in list(stopped.items())[:_SPELT_OUT]:
            subject = f"The factor {name}" if name in factors else name
            effect = " The assets that load on it are not fitted on later days." * (name in factors)
            yield (
                f"{subject} has had no bars since {end}, while others go on to {newest}.{effect} "
                "Check its feed."
            )
        if len(stopped) > _SPELT_OUT:
            yield f"Further stopped feeds: {len(stopped) - _SPELT_OUT:,}."
        for name, day in self.strays[:_SPELT_OUT]:
            yield (
                f"{name} has bars on {day}, far from all other days, which runs leave out. Take "
                f"them out with `mqdist remove --asset {name} --start {day} --until {day}`."
            )
        if len(self.strays) > _SPELT_OUT:
            yield f"Further stray days: {len(self.strays) - _SPELT_OUT:,}."
