"""The work that runs on Dask: ingest, preparation and the reduction of moments."""
