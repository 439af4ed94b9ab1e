"""The equation: its terms, simulation, forecasts and stability, in bars and in event time."""
