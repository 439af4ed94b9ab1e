"""What people launch: prepare, fit, ingest, calibrate, back-fill and evaluate.

Start at `fitting`, the shortest way from series to kernels. It and `calibration`, which works on a
store, share `assembly`: the loop that sums, solves and writes each patch of equations. `job` holds
a catalog's lock and workers, and `scope` says which assets and days a run covers. `costs` and
`footprint` size a job before it starts.
"""
