"""Ingest: from files, tables and grids to the bar store."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mqdist.ingestion.load.report import IngestReport
from mqdist.ingestion.load.survey import has_news

if TYPE_CHECKING:
    from mqdist.ingestion.load.sources import ingest, ingest_table

__all__ = ["IngestReport", "has_news", "ingest", "ingest_table"]


def __getattr__(name: str) -> Any:
    # The readers bring Arrow, which a job with nothing new need not wait for.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.sources"), name)
