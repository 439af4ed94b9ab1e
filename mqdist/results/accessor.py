"""`kernels.mq`: queries on kernel cubes, and their use on new data."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.results import effects
from mqdist.results.dynamics import Dynamics
from mqdist.schema.errors import InputError
from mqdist.schema.section import suggest

CURVES = ("phi", "k", "leverage", "phi_cross", "phi_self", "k_self", "leverage_self")


@xr.register_dataset_accessor("mq")
class Queries(Dynamics):
    """A `kind` of feedback is "hawkes", "zumbach", "leverage" or "covariance"."""

    def matrix(self, kind: str = "hawkes", *, own: bool = False) -> pd.DataFrame:
        """The kernel's sum (Σk² for Zumbach) as target × source; with `own`, the target's own."""
        return effects.as_grid(self._kernels)[effects.names_of(kind, own)[0]].to_pandas()

    def sums(self) -> pd.DataFrame:
        """A row for each cell, kind and effect ("own" or "cross"), with its error and test.

        `q` is the Benjamini-Hochberg adjustment of `p` among the rows of that kind and effect.
        """
        return effects.effects(self._kernels)

    def links(
        self, kind: str | None = None, *, fdr: float = 0.05, top: int | None = 20
    ) -> pd.DataFrame:
        """The largest cross effects among those that pass at the false-discovery rate `fdr`."""
        table = self.sums()
        if kind is not None:
            effects.names_of(kind)
            table = table[table["kind"] == kind]
        return effects.strongest(
            table[(table["effect"] == "cross") & (table["q"] <= fdr)], "value", top
        )

    def by_sector(self, sectors: Mapping[str, str] | None = None) -> pd.DataFrame:
        """Mean and spread of the sums by the target's sector: the model's, or {asset: sector}."""
        kernels = effects.as_grid(self._kernels)
        if sectors is None and "sector" not in kernels.coords:
            raise InputError(
                "The run has no sectors. Pass {asset: sector}, or set [model.sectors]."
            )
        if sectors is None:
            sectors = dict(
                zip(kernels["target"].values, np.atleast_1d(kernels["sector"]), strict=True)
            )
        return effects.by_sector(self.sums(), sectors, kernels.attrs["layout"] == "factor")

    def change(self, earlier: xr.Dataset) -> pd.DataFrame:
        """How each sum has moved since an `earlier` run, largest first, beside its error now."""
        return effects.change(self.sums(), effects.effects(earlier))

    def shapes(self, kernel: str = "phi") -> pd.DataFrame:
        """Each cell's best power law a·τ^(−decay) and best exponential a·exp(−decay·τ)."""
        from mqdist.model.shapes import fit_decay

        frames = [
            pd.DataFrame(cells | {"shape": shape} | fit_decay(values, errors, shape == "power_law"))
            for cells, values, errors in self._curves(kernel)
            for shape in ("power_law", "exponential")
        ]
        return pd.concat(frames, ignore_index=True)

    def zhawkes(self, *, own: bool = False) -> pd.DataFrame:
        """The least-squares (n_H, β, n_Z, ω) of each cell's K, or with `own` of K_self."""
        from mqdist.model.zhawkes import fit_zhawkes

        K = effects.as_grid(self._kernels)["K_self" if own else "K"]
        rows = [
            {"target": target, "source": source, **fit_zhawkes(cell)._asdict()}
            for target in K["target"].values
            for source, cell in zip(K["source"].values, K.sel(target=target).values, strict=True)
        ]
        return pd.DataFrame(rows).dropna(ignore_index=True)

    def export(self, path: str | os.PathLike[str], kernel: str | None = None) -> None:
        """Write `sums()`, or one kernel lag by lag, to a .csv or .parquet file."""
        if kernel is None:
            return effects.export(self.sums(), Path(path))
        lag = self._kernels["lag"].values
        frames = [
            pd.DataFrame(
                {name: labels.repeat(len(lag)) for name, labels in cells.items()}
                | {"lag": np.tile(lag, len(values)), "value": values.ravel(), "se": errors.ravel()}
            )
            for cells, values, errors in self._curves(kernel)
        ]
        return effects.export(pd.concat(frames), Path(path))

    def _curves(self, kernel: str) -> Iterator[tuple[dict[str, Any], np.ndarray, np.ndarray]]:
        """The fitted cells' labels, values and errors, some targets at a time."""
        if kernel not in CURVES:
            raise InputError(f"{kernel!r} is not a kernel by lag. {suggest(kernel, CURVES)}")
        kernels = effects.as_grid(self._kernels)
        for start in range(0, kernels.sizes["target"], 16):
            part = kernels.isel(target=slice(start, start + 16))
            values = part[kernel].values
            target, source = cells = np.nonzero(np.nan_to_num(values).any(-1))
            labels = {
                "target": part["target"].values[target],
                "source": part["source"].values[source],
            }
            yield labels, values[cells], part[f"{kernel}_se"].values[cells]
