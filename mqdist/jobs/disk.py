"""How many more nights the store's disk can take."""

import logging
import os
import shutil
from bisect import bisect_left
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import xarray as xr
from rich.filesize import decimal

from mqdist.jobs.scope import Scope
from mqdist.schema.upkeep import Upkeep
from mqdist.schema.variables import LAGS
from mqdist.store.location import Location
from mqdist.store.root import is_store
from mqdist.store.runs import Runs

log = logging.getLogger(__name__)

# A bar's share of the tiles, the pieces and the prepared series, if none of them compresses.
BAR_BYTES = 80
FEW_NIGHTS, _MOST_NIGHTS = 30, 10**9


@dataclass(frozen=True)
class Outlook:
    """If each night brings a day of bars and a run, and nothing else writes to the disk."""

    free: int
    run: int  # the bytes of a run
    cubes: int  # of those, what thinning frees
    bars: int  # the bytes of a day's bars
    runs: int  # how many count towards `keep` now
    full: int  # how many have their cubes now
    upkeep: Upkeep

    @classmethod
    def of(cls, store: Location, scope: Scope, run: int, cubes: int, cache: int = 0) -> Self | None:
        """None for a server, whose room is unknown. A first run also has to write its `cache`."""
        if not store.is_local:
            return None
        own = Runs.open(store).of(scope.owner).all if is_store(store) else ()
        folder = next(p for p in (Path(store.url), *Path(store.url).parents) if p.exists())
        free = shutil.disk_usage(folder).free - cache * (not own)
        bars = BAR_BYTES * len(scope.bars.assets) * scope.bars.session.bars
        counts = sum(not r.backfill for r in own), sum(not r.thinned for r in own)
        return cls(free, run, cubes, bars, *counts, scope.catalog.run)

    def growth(self, nights: int) -> int:
        keep = self.upkeep.keep or _MOST_NIGHTS
        more = min(nights, keep - self.runs)
        more_full = min(nights, min(keep, self.upkeep.keep_full or keep) - self.full)
        return more * (self.run - self.cubes) + more_full * self.cubes + nights * self.bars

    @property
    def nights(self) -> int:
        """A night needs room for a whole run, since older ones are cleared only afterwards."""
        room = self.free - self.run - self.bars
        if room < 0:
            return 0
        return bisect_left(range(_MOST_NIGHTS), True, 1, key=lambda n: self.growth(n) > room)

    def __str__(self) -> str:
        text = (
            f"The disk will be full after about {self.nights:,} nights: it has "
            f"{decimal(max(self.free, 0))} free, and a run takes {decimal(self.run)}."
        )
        if self.upkeep.keep_full is None and self.upkeep.keep is None:
            text += f" With keep_full in [run], older runs take {decimal(self.run - self.cubes)}."
        return text


def outlook_after(scope: Scope, run: Location, kernels: xr.Dataset) -> Outlook | None:
    """From the size of the run that was just published. Warns if the end is near."""
    if not run.is_local:
        return None
    cubes = [name for name, cube in kernels.items() if set(LAGS) <= set(cube.dims)]
    with run.explained("measure"):
        sizes = _bytes_in(run), sum(_bytes_in(run / str(name)) for name in cubes)
        outlook = Outlook.of(scope.bars.location, scope, *sizes)
    if outlook and outlook.nights < FEW_NIGHTS:
        log.warning("%s", outlook)
    return outlook


def _bytes_in(folder: Location) -> int:
    files = (Path(parent, name) for parent, _, names in os.walk(folder.url) for name in names)
    return sum(file.stat().st_size for file in files)
