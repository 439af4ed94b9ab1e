"""The paper's calibration: moments → structures → smoothing → system → steps."""

from mqdist.maths.paper.procedure import estimate

__all__ = ["estimate"]
