"""Figures of bars and kernels. Choose what a figure shows with `.sel` on the dataset.

Each function returns a matplotlib `Figure`, which displays in a notebook and has `savefig`.

To change them, start at `kernels`, the plainest. `canvas` has what all figures share, and `grids`
the panels of targets and sources. `report` puts figures and tables on one HTML page.
"""

from mqdist.plots.averages import cross_section
from mqdist.plots.dynamics import memory_kernels, response_paths, spillover_map
from mqdist.plots.heat import heat_map
from mqdist.plots.intraday import intraday_profiles
from mqdist.plots.kernels import both_ways, kernel_grid, through_time
from mqdist.plots.risk import forecast_band
from mqdist.plots.structures import covariance_structures

__all__ = [
    "both_ways",
    "covariance_structures",
    "cross_section",
    "forecast_band",
    "heat_map",
    "intraday_profiles",
    "kernel_grid",
    "memory_kernels",
    "response_paths",
    "spillover_map",
    "through_time",
]
