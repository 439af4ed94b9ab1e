"""The datasets that people get back: opening them, queries and forecasts."""
