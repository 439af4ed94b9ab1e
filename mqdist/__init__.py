"""Calibrate multivariate quadratic Hawkes / ARCH volatility models on minute bars."""

from importlib import import_module
from typing import Any

from mqdist.schema.version import VERSION as __version__

# Imported on first use, so that `import mqdist` and `mqdist --help` stay quick.
_PUBLIC = {
    "InputError": "schema.errors",
    "MqdistError": "schema.errors",
    "StoreBusyError": "schema.errors",
    "StoreError": "schema.errors",
    "ClusterError": "schema.errors",
    "Process": "model.process",
    "backfill": "jobs.job",
    "calibrate": "jobs.job",
    "evaluate": "jobs.evaluation",
    "fit": "jobs.fitting",
    "ingest": "jobs.job",
    "open_bars": "results.bars",
    "open_history": "results.opening",
    "open_kernels": "results.opening",
    "open_quality": "results.bars",
    "prepare": "jobs.preparing",
    "read_bars": "jobs.bars",
    "simulate": "results.simulation",
    "write_bars": "jobs.bars",
}
_NAMESPACES = ("events", "plots")
__all__ = ["__version__", *_PUBLIC]


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        return import_module(f"mqdist.{name}")
    if name not in _PUBLIC:
        raise AttributeError(f"module 'mqdist' has no attribute {name!r}")
    return getattr(import_module(f"mqdist.{_PUBLIC[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_NAMESPACES])
