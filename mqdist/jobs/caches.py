"""Where a store keeps intermediate results, and for how long."""

from mqdist.schema.build import build
from mqdist.store.location import Location
from mqdist.store.runs import Run

CACHE = "cache"
# Intermediate results are kept for this many different settings, the most recently used.
CACHED_SETTINGS = 2


def cache_folder(store: Location, settings: str, backfill: bool = False) -> Location:
    """Back-fills have their own, so as not to displace what the next night needs."""
    return store / CACHE / f"{build()}-{settings}{'-backfill' if backfill else ''}"


def forget_old_settings(store: Location, runs: list[Run]) -> None:
    recent = list(dict.fromkeys(run.settings for run in reversed(runs) if not run.backfill))
    kept = {cache_folder(store, settings).url for settings in recent[:CACHED_SETTINGS]}
    for folder in (store / CACHE / name for name in (store / CACHE).names()):
        if folder.url not in kept:
            folder.remove()
