"""Stored kernels applied to new bars."""

import json
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import xarray as xr

from mqdist.model.forecast import PARTS, variance_parts
from mqdist.preparation.live import FrozenPipeline, Replayed
from mqdist.preparation.pipeline import Pipeline
from mqdist.preparation.steps.returns import price_fields
from mqdist.results.constants import constants_of
from mqdist.results.effects import as_grid
from mqdist.results.equations import equation_of, fitted_targets
from mqdist.results.labels import as_names, checked, names_of, trading_of
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.settings import as_fitted
from mqdist.schema.variables import DIMS


class Replay:
    """Prepares one asset at a time with a run's frozen constants, from earlier days only.

    Series that have `r` are taken as prepared. `live` is as in `raw_series`.
    """

    def __init__(self, kernels: xr.Dataset, data: xr.Dataset, *, live: bool) -> None:
        self.kernels, self.live = kernels, live
        self.from_bars = "profile" in kernels and "close" in data
        self.of = lru_cache(maxsize=32)(self._prepare)
        if not self.from_bars:
            if "r" not in data:
                raise InputError("These kernels were fitted to series, not bars. Pass `r` as well.")
            self.data = checked(data, ["r"], "forecast")
            return
        settings = json.loads(kernels.attrs["settings"])
        self.settings = as_fitted(settings)[0].model_copy(update={"include_today": False})
        self.bar_minutes = settings["session"]["bar_minutes"]
        self.data = checked(data, price_fields(self.settings), "forecast")
        for key in ("timezone", "start", "bar_minutes"):
            wanted, found = str(settings["session"][key]), str(data.attrs.get(key, ""))
            if found and wanted.removeprefix(found) not in ("", ":00"):
                raise InputError(
                    f"The bars have {key} {found}, and the kernels {wanted}. Match them."
                )
        if data.sizes["minute"] != kernels.sizes["minute"]:
            raise InputError(
                f"The bars have {data.sizes['minute']} minutes a day, and the kernels were fitted "
                f"to {kernels.sizes['minute']}. Use the same window; later minutes may be NaN."
            )
        if data.sizes["day"] <= self.settings.window:
            raise InputError(
                f"The first {self.settings.window} days of the bars only serve to normalise, and "
                f"there are {data.sizes['day']}. Include the days before those to be forecast."
            )

    def factors(self, asset: str, name: str) -> dict[str, float]:
        """The asset's `beta` or `loading` on each of its factors."""
        if not self.from_bars or name not in self.kernels:
            return {}
        return self.kernels[name].sel(target=asset).to_series().dropna().to_dict()

    def _select(self, asset: str) -> xr.Dataset:
        if asset not in (names := names_of(self.data)):
            raise InputError(f"The data have no asset {asset!r}, which the equation needs. Add it.")
        return self.data.isel(asset=[names.index(asset)])

    def _prices(self, assets: Sequence[str]) -> dict[str, Array]:
        bars = [self._select(name) for name in assets]
        fields = price_fields(self.settings)
        return {field: np.concatenate([one[field].values for one in bars]) for field in fields}

    def _prepare(self, asset: str) -> Replayed:
        if not self.from_bars:
            series = self._select(asset)
            r = series["r"].values[0]
            return Replayed(
                r, series["variance"].values[0] if "variance" in series else r**2, np.ones(1)
            )
        if asset not in self.kernels["target"].values:
            raise InputError(
                f"The equation needs the constants of {asset!r}. Select that target too."
            )
        loading = self.factors(asset, "loading")
        parents, minutes = np.arange(len(loading))[None], self.data.sizes["minute"]
        pipeline = Pipeline(self.settings, parents, minutes, self.bar_minutes)
        constants = constants_of(self.kernels, [asset])
        frozen = FrozenPipeline(pipeline, constants, np.array([list(loading.values())]))
        bars = self._prices([asset]), self._prices(list(loading)) if loading else None
        found = frozen.advance(pipeline.start(), *bars, trading_of(self.data), self.live)
        return Replayed(*(values[0] for values in found))


def forecast(
    kernels: xr.Dataset,
    data: xr.Dataset,
    assets: Sequence[str] | None,
    partners: Mapping[str, str],
) -> xr.Dataset:
    kernels = as_grid(kernels)
    replay = Replay(kernels, data, live=True)

    @lru_cache(maxsize=16)
    def own_parts(asset: str) -> tuple[list[str], Array]:
        members, equation = equation_of(kernels, asset, partners.get(asset))
        returns = np.array([replay.of(name).r for name in members])
        return members[1:], variance_parts(equation, returns) * replay.of(asset).unit

    for asset, partner in partners.items():
        equation_of(kernels, asset, partner)  # refuses a misspelt name
    if assets is None:
        assets = [name for name in fitted_targets(kernels) if name in names_of(replay.data)]
    assets = as_names(assets)
    if not assets:
        raise InputError("The data have none of the assets that were fitted. Check their names.")
    parts = np.empty((len(PARTS) + 1, len(assets), *(replay.data.sizes[dim] for dim in DIMS[1:])))
    sources = []
    for n, asset in enumerate(assets):
        others, parts[:-1, n] = own_parts(asset)
        betas = replay.factors(asset, "beta").items()
        parts[-1, n] = sum(beta**2 * own_parts(factor)[1].sum(0) for factor, beta in betas)
        sources.append(", ".join(others))
    names = [*PARTS, "factors"] if "beta" in kernels and replay.from_bars else PARTS
    return xr.Dataset(
        {"variance": (DIMS, parts.sum(0))}
        | {n: (DIMS, p) for n, p in zip(names, parts, strict=False)},
        coords={
            "asset": np.array(assets, dtype=object),
            "sources": ("asset", np.array(sources, dtype=object)),
            **{dim: replay.data[dim].values for dim in DIMS[1:]},
        },
    )
