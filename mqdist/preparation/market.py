"""The equal-weighted market of bars or returns that the caller holds, in memory or on Dask."""

from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from mqdist.model.layout import Layout
from mqdist.preparation.steps.daily import PREVIOUS
from mqdist.preparation.steps.factors import Exposure, regress
from mqdist.preparation.steps.market import bar_sums, market_bars, market_return, member_sums
from mqdist.schema.session import GROUP_ASSETS
from mqdist.schema.settings import MARKET
from mqdist.schema.variables import DIMS


def market_of(data: xr.Dataset, members: Sequence[int]) -> xr.Dataset:
    """One asset with the variables of `data`: prices, or `r` and perhaps `variance`.

    `members` are rows of `data`. They are summed in groups, so that no whole cube is copied.
    """
    groups = [list(members[n : n + GROUP_ASSETS]) for n in range(0, len(members), GROUP_ASSETS)]
    cubes: dict[str, Any]
    if "r" in data:
        r = market_return(_total([member_sums(data["r"].data[rows]) for rows in groups]))
        cubes = {"r": r, "variance": r**2}
    else:
        fields = [name for name in (PREVIOUS, "open", "close") if name in data]
        bars = ({name: data[name].data[rows] for name in fields} for rows in groups)
        cubes = market_bars(_total([bar_sums(prices) for prices in bars]))
    return xr.Dataset(
        {name: (DIMS, cubes[str(name)]) for name in data},
        {"asset": np.array([MARKET], object)},
    )


def _total(sums: list[Any]) -> Any:
    return sum(sums[1:], sums[0])


def with_market(
    data: xr.Dataset, fields: Sequence[str], names: Sequence[str], members: Sequence[str]
) -> xr.Dataset:
    """These fields of `data`, whose assets have `names`, with the market as the last asset."""
    rows = {name: n for n, name in enumerate(names)}
    market = market_of(data[list(fields)], [rows[name] for name in members])
    cubes = {
        field: (DIMS, np.concatenate([data[field].data, market[field].data])) for field in fields
    }
    assets = np.array([*names, MARKET], object)
    return data.drop_dims("asset").assign(cubes).assign_coords(asset=assets)


def residuals_of(r: Any, layout: Layout, scheduler: Any) -> tuple[Any, Exposure]:
    """Regress returns (asset, day, minute) on their factors, as `steps.factors` does for bars."""
    size = layout.parent_rows.shape[1] + 1

    def products(asset: int) -> Any:
        x = r[[*layout.parents[asset], asset]]
        x = np.where(np.isfinite(x).all(0), x, 0)
        return np.einsum("fdm,gdm->fg", x, x)

    sums = np.zeros((len(r), size, size))
    (found,) = dask.compute([products(a) for a in range(len(r))], scheduler=scheduler)
    for asset, parents in enumerate(layout.parents):
        places = [*range(len(parents)), size - 1]
        sums[asset][np.ix_(places, places)] = found[asset]
    exposure = regress(sums)
    residuals = [
        r[asset] - sum(weight * r[p] for weight, p in zip(loading, parents, strict=False))
        for asset, (loading, parents) in enumerate(
            zip(exposure.loading, layout.parents, strict=True)
        )
    ]
    return np.stack(residuals), exposure
