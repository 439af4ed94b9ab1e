"""Ingest: from files, tables and grids to the bar store."""

from mqdist.ingestion.load.report import IngestReport
from mqdist.ingestion.load.sources import has_news, ingest, ingest_table

__all__ = ["IngestReport", "has_news", "ingest", "ingest_table"]
