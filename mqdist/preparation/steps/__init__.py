"""The numerical steps from prices to series. They know only arrays, as (asset, day, minute).

In order: `returns` (or `daily`) and `flat` give r and σ², `market` and `factors` the residuals,
`smooth` (with `shape`) or the paper's `rolling` the first normalisation, and `constants` (with
`profile`) the second normalisation and martingalisation.
"""
