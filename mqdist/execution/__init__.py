"""Running work on Dask: the cluster, its tasks, and the sum over blocks of days."""
