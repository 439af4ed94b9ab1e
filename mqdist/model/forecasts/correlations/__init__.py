"""Moving correlations of the shocks z = r/√h, which turn variances into covariances.

`long_run` estimates the matrix that they return to. `mixture` states the equation, and is the
place to start. `shares` learns its weights from the likelihood of earlier days. `books`
applies it to portfolios.
"""
