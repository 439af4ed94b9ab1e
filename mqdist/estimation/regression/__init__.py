"""The weighted regression of a minute's variance on features of the minutes before it.

Its normal equations are the paper's Yule-Walker system, with each minute weighted by 1/h² for a
pilot variance h. Start at `moments`, which sums a block of days through `gram` and `design`. Then
`solve` gives coefficients, and `inference` turns them into kernels, errors and tests.

The features are a plug-in: `lagged` filters a window of lags by the functions of `basis`, and
`estimation.memory` takes exponential means. `within` and `baselines` give each day its own
constant, `scores` serves the errors, `scoring` the likelihood, and `pools` adds up stocks.
"""
