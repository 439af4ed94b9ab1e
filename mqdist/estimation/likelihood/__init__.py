"""`method = "likelihood"`: Fisher scoring from the weighted estimate, one pass per iteration."""

from mqdist.estimation.likelihood.ascent import estimate

__all__ = ["estimate"]
