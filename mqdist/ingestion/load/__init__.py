"""Ingest: from files, tables and grids to the bar store. Start at `sources.ingest`."""
