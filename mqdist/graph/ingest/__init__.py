"""Ingest: from files, tables and grids to the bar store."""

from mqdist.graph.ingest.report import IngestReport
from mqdist.graph.ingest.sources import has_news, ingest, ingest_table

__all__ = ["IngestReport", "has_news", "ingest", "ingest_table"]
