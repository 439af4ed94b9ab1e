"""The methods of `kernels.mq` that run the fitted equations forward."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from mqdist.results import effects


class Dynamics:
    def __init__(self, kernels: xr.Dataset) -> None:
        self._kernels = kernels

    def forecast(
        self,
        data: xr.Dataset,
        *,
        assets: Sequence[str] | None = None,
        partners: Mapping[str, str] | None = None,
    ) -> xr.Dataset:
        """Each minute's variance given the minutes before it, and the parts that sum to it.

        `data` is bars for a published run, or series for the result of `fit`. In the pairs layout,
        `partners` chooses a target's equation; by default it is the most significant one.
        """
        from mqdist.results.forecasting import forecast

        return forecast(self._kernels, data, assets, partners or {})

    def simulate(self, **options: Any) -> xr.Dataset:
        """Series from the fitted equations. `options` are those of `mqdist.simulate`."""
        from mqdist.results.equations import process_of
        from mqdist.results.simulation import simulate

        return simulate(process_of(effects.as_grid(self._kernels)), **options)
