"""Where a store keeps intermediate results, and for how long."""

import logging
from collections import defaultdict

from mqdist.schema.build import build
from mqdist.schema.errors import StoreBusyError, StoreError
from mqdist.store.location import Location
from mqdist.store.runs import Run

log = logging.getLogger(__name__)

CACHE = "cache"
# Intermediate results are kept for this many settings of each catalog, the most recently used.
CACHED_SETTINGS = 2


def cache_folder(store: Location, settings: str, backfill: bool = False) -> Location:
    """Back-fills have their own, so as not to displace what the next night needs."""
    return store / CACHE / f"{build()}-{settings}{'-backfill' if backfill else ''}"


def forget_old_settings(store: Location, runs: list[Run]) -> None:
    """`runs` ends with the one just published. Other catalogs' back-fills can still resume."""
    recent: dict[str, dict[str, None]] = defaultdict(dict)
    for run in reversed(runs):
        if not run.backfill:
            recent[run.catalog][run.settings] = None
    kept = {cache_folder(store, s).url for of in recent.values() for s in [*of][:CACHED_SETTINGS]}
    others = {run.settings for run in runs if run.backfill and run.catalog != runs[-1].catalog}
    kept |= {cache_folder(store, settings, backfill=True).url for settings in others}
    try:
        for folder in (store / CACHE / name for name in (store / CACHE).names()):
            if folder.url not in kept:
                folder.remove()
    except StoreBusyError:
        raise
    except StoreError as error:  # the run is published, and the next one tries again
        log.warning("%s", error)
