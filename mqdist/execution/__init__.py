"""Running work on Dask: the cluster, its tasks, and the sum over blocks of days.

Start at `reduce`: its `Reduction` turns an estimator's function of one block into tasks, adds their
results in a fixed order, and reuses stored sums. `crew` decides where a job's tasks run, on one of
the two `pools`: threads, or a `cluster` whose workers have passed `admission`. `tasks` and `submit`
hand the work out, and `sizing` and `memory` say how much of it fits.
"""
