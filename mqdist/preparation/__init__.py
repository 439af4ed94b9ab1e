"""From bars to series: one pipeline, run on a store, lazily or for forecasts."""
