"""The file that marks a folder as a store and gives its format version."""

from mqdist.schema.errors import StoreError
from mqdist.schema.version import STORE_FORMAT
from mqdist.store.location import Location

MARKER = "mqdist.json"


def is_store(store: Location) -> bool:
    """Whether a store exists there. One that this release cannot read is an error."""
    if (marker := (store / MARKER).read_json()) is None:
        return False
    if not isinstance(marker, dict) or "format_version" not in marker:
        raise StoreError(f"{store / MARKER} is damaged. Restore it from a backup.")
    if marker["format_version"] != STORE_FORMAT:
        raise StoreError(
            f"{store} has format version {marker['format_version']}, and this mqdist reads "
            f"version {STORE_FORMAT}. Upgrade mqdist."
        )
    return True


def require_store(store: Location) -> None:
    if not is_store(store):
        raise StoreError(f"There is no store at {store}. Check the path, or run `mqdist ingest`.")


def mark_store(store: Location) -> None:
    if not is_store(store):
        (store / MARKER).write_json({"format_version": STORE_FORMAT})
