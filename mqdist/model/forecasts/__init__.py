"""Fitted equations run forward: forecasts, their guard, horizons, quantiles and spillovers."""
