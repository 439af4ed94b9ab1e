"""Calibrate multivariate quadratic Hawkes / ARCH volatility models on minute bars."""

from importlib import import_module
from typing import TYPE_CHECKING

from mqdist.results.registration import register_accessor as _register_accessor
from mqdist.schema.version import VERSION as __version__

__all__ = [
    "ClusterError",
    "InputError",
    "Live",
    "MqdistError",
    "Process",
    "StaleDataError",
    "StoreBusyError",
    "StoreError",
    "__version__",
    "backfill",
    "calibrate",
    "evaluate",
    "fit",
    "ingest",
    "open_bars",
    "open_history",
    "open_kernels",
    "open_quality",
    "prepare",
    "read_bars",
    "simulate",
    "write_bars",
]

if TYPE_CHECKING:
    from mqdist import events as events
    from mqdist import plots as plots
    from mqdist.jobs.bars import read_bars, write_bars
    from mqdist.jobs.evaluation import evaluate
    from mqdist.jobs.fitting import fit
    from mqdist.jobs.job import backfill, calibrate, ingest
    from mqdist.jobs.preparing import prepare
    from mqdist.model.process import Process
    from mqdist.results.bars import open_bars, open_quality
    from mqdist.results.live import Live
    from mqdist.results.opening import open_history, open_kernels
    from mqdist.results.simulation import simulate
    from mqdist.schema.errors import (
        ClusterError,
        InputError,
        MqdistError,
        StaleDataError,
        StoreBusyError,
        StoreError,
    )
else:
    # Imported on first use, so that `import mqdist` and `mqdist --help` stay quick.
    _HOMES = {
        "ClusterError": "schema.errors",
        "InputError": "schema.errors",
        "Live": "results.live",
        "MqdistError": "schema.errors",
        "Process": "model.process",
        "StaleDataError": "schema.errors",
        "StoreBusyError": "schema.errors",
        "StoreError": "schema.errors",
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

    def __getattr__(name: str) -> object:
        if name in _NAMESPACES:
            return import_module(f"mqdist.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'mqdist' has no attribute {name!r}")
        return getattr(import_module(f"mqdist.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted([*__all__, *_NAMESPACES])


_register_accessor()
