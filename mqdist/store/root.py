"""The file that marks a folder as a store and gives its format version."""

import json

from mqdist.schema.errors import StoreError
from mqdist.schema.version import STORE_FORMAT
from mqdist.store.location import Location

MARKER = "mqdist.json"


def _version(store: Location) -> int | None:
    if (content := (store / MARKER).read()) is None:
        return None
    try:
        version = int(json.loads(content)["format_version"])
    except (ValueError, KeyError, TypeError):
        version = 0
    if version < 1:
        raise StoreError(f"{store / MARKER} is damaged. Delete it, and run `mqdist ingest`.")
    check_format(store, version)
    return version


def check_format(store: Location, version: int) -> None:
    if version > STORE_FORMAT:
        raise StoreError(
            f"{store} has format version {version}, and this mqdist reads versions up to "
            f"{STORE_FORMAT}. Upgrade mqdist."
        )


def is_store(store: Location) -> bool:
    """Whether a store exists there. One that this release cannot read is an error."""
    return _version(store) is not None


def require_store(store: Location) -> None:
    if not is_store(store):
        raise StoreError(f"There is no store at {store}. Check the path, or run `mqdist ingest`.")


def mark_store(store: Location) -> None:
    """Call before any commit. Each format only adds to the one before, so this migrates a store."""
    if _version(store) != STORE_FORMAT:
        (store / MARKER).write_json({"format_version": STORE_FORMAT})
