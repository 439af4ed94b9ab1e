"""Errors that a user can act on. Each message names the place and the remedy."""

from importlib import import_module
from types import ModuleType


class MqdistError(Exception):
    """The base of all errors that a user can act on.

    The command line prints the message without a traceback, and exits with `exit_code`.

    Examples
    --------
    >>> try:
    ...     mqdist.open_kernels("no-such-store")
    ... except mqdist.MqdistError as error:
    ...     print(type(error).__name__, error.exit_code)
    StoreError 3
    """

    exit_code = 1


class InputError(MqdistError, ValueError):
    """A catalog, file or argument is wrong."""

    exit_code = 2


class StoreError(MqdistError):
    """The store is missing, damaged, too new or cannot be written."""

    exit_code = 3


class DamageError(StoreError):
    """A file of the store is surely missing or unsound, rather than out of reach just now."""


class StoreBusyError(StoreError):
    """Another run holds the store."""

    exit_code = 4


class ClusterError(MqdistError):
    """The cluster cannot be reached, or its workers cannot do the work."""

    exit_code = 5


class StaleDataError(MqdistError):
    """The newest bars are older than the catalog's `max_age_days`."""

    exit_code = 6


def optional(module: str, extra: str) -> ModuleType:
    """Import a package that belongs to an optional extra."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise InputError(
            f'This needs {package}. From the mqdist checkout, run: pip install ".[{extra}]"'
        ) from error
