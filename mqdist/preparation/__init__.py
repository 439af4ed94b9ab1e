"""From bars to the series that the estimators take: the paper's pre-processing.

Start at `pipeline`, which chains the numerical `steps` for one group of assets and one block of
days. Three drivers feed it: `cached` and `from_store` for a calibration, `lazy` for
`mqdist.prepare`, and `live` for forecasts. `given` and `frames` take series that a caller has
prepared. `stored_bars` and `market` add the equal-weighted market to a store's or a caller's data.
Daily bars take the same path, as one block of days that have one minute each.
"""
