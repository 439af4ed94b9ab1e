"""The paper's calibration: moments → structures → smoothing → system → steps."""

from mqdist.estimation.paper.procedure import estimate

__all__ = ["estimate"]
