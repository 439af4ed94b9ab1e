"""From the path of a store or of a catalog to the store, and to the catalog's own runs."""

import os
from collections.abc import Collection, Mapping
from typing import Any

from mqdist.schema.catalog import Catalog, load_catalog
from mqdist.schema.settings import IN_FIRST_RELEASE, identity
from mqdist.store.digest import digest
from mqdist.store.location import Location
from mqdist.store.paths import relative
from mqdist.store.runs import Owner, Runs


def locate(
    given: str | os.PathLike[str], options: Mapping[str, Any] | None = None
) -> tuple[Location, Catalog | None]:
    path = os.path.expanduser(given)
    if not (os.path.isfile(path) or (path.endswith(".toml") and not os.path.isdir(path))):
        return Location.of(given, options), None
    catalog = load_catalog(path)
    return Location.of(catalog.store, catalog.storage_options | dict(options or {})), catalog


def runs_at(given: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> Runs:
    """All runs of a store, or those of a catalog."""
    store, catalog = locate(given, options)
    runs = Runs.open(store)
    return runs if catalog is None else runs.of(owner_of(catalog, store))


def owner_of(catalog: Catalog, store: Location) -> Owner:
    settings = identity(catalog.session, catalog.prepare.for_model(catalog.model), catalog.model)

    def without(later: Collection[str]) -> str:
        return digest([{k: v for k, v in keys.items() if k not in later} for keys in settings])[:16]

    # An earlier release lacked some keys, so its runs belong to a catalog whatever those say.
    since_second = IN_FIRST_RELEASE.keys() - {"seasonality", "flat", "cap"}
    digests = map(without, ((), IN_FIRST_RELEASE, since_second))
    return Owner(relative(store, catalog.path), *digests)
