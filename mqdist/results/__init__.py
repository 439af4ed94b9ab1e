"""Kernels as labelled datasets: how they are put together, opened, queried and run on new data.

Start at `accessor`, which is `kernels.mq`. Its tables come from `effects`, `leads` and
`directions`, and its forecasts from `dynamics`, which takes the fitted `equations` out of a
dataset. `cubes` and `constants` fill a run, `opening` and `bars` open what a store holds, and
`labels` checks the datasets that callers pass.
"""
