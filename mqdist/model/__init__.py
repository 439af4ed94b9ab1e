"""The equation, on plain arrays: what it predicts and simulates, and what follows from its kernels.

Start at `process`, which holds the paper's MQARCH kernels, and `simulation`, which runs them.
`kernels` reads φ, k and their sums off K, `stability` says whether feedback dies out, and `zhawkes`
and `shapes` fit simple forms. `layout` says which sources each target has, and `contract` what a
method of estimation takes and gives. `forecasts` runs fitted equations over data, and `events` is
the same model in event time. `compiled` is how every loop reaches numba.
"""
