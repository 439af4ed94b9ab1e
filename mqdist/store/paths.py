"""How a store refers to the files and catalogs around it."""

import os

from mqdist.store.location import Location


def relative(store: Location, path: str) -> str:
    """From the store's parent where possible, so that a project's folder can move as a whole."""
    if not path or not store.is_local or "://" in path:
        return path
    try:
        return os.path.relpath(path, os.path.dirname(store.url))
    except ValueError:  # on another Windows drive
        return path


def absolute(store: Location, path: str) -> str:
    if not store.is_local or "://" in path:
        return path
    return os.path.normpath(os.path.join(os.path.dirname(store.url), path))


def is_another(store: Location, catalog: str, mine: str) -> bool:
    """Whether a catalog that the store names is not `mine`, and still exists beside it."""
    if not catalog or catalog == mine or not os.path.exists(path := absolute(store, catalog)):
        return False
    return os.path.realpath(path) != os.path.realpath(absolute(store, mine))
