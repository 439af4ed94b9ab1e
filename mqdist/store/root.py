"""The file that marks a folder as a store and gives its format version."""

from mqdist.schema.errors import StoreError
from mqdist.schema.version import STORE_FORMAT
from mqdist.store.location import Location

MARKER = "mqdist.json"


def _version(store: Location) -> int | None:
    if (marker := (store / MARKER).read_json()) is None:
        return None
    if not isinstance(marker, dict) or "format_version" not in marker:
        raise StoreError(f"{store / MARKER} is damaged. Restore it from a backup.")
    if marker["format_version"] not in range(1, STORE_FORMAT + 1):
        raise StoreError(
            f"{store} has format version {marker['format_version']}, and this mqdist reads "
            f"versions up to {STORE_FORMAT}. Upgrade mqdist."
        )
    return marker["format_version"]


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
