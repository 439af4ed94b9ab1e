"""Kernel sums as tidy tables, with false-discovery control."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.results.labels import as_names
from mqdist.schema.errors import InputError
from mqdist.schema.section import suggest
from mqdist.schema.variables import PER_TARGET

# Each kind of feedback: the stem of its variables' names, and what follows it for the sum.
KINDS = {
    "hawkes": ("phi", "_sum"),
    "zumbach": ("zumbach", ""),
    "leverage": ("leverage", "_sum"),
    "covariance": ("phi_cross", "_sum"),
}
CELL = ["target", "source", "kind", "effect"]


def names_of(kind: str, own: bool = False) -> tuple[str, str, str]:
    """The variables that hold a kind's sum, its standard error and its p-value."""
    if kind not in KINDS:
        raise InputError(f"{kind!r} is not a kind of feedback. {suggest(kind, KINDS)}")
    if own and kind == "covariance":
        raise InputError("Covariance feedback needs two assets, so it has no own effect.")
    stem, total = KINDS[kind]
    stem += "_self" * own
    return stem + total, f"{stem}{total}_se", f"{stem}_p"


def as_grid(kernels: xr.Dataset) -> xr.Dataset:
    """Restore a target or source that a selection has made scalar, and label both by text."""
    if "as_of" in kernels.dims:
        raise InputError("This query takes one run. Choose one with .sel(as_of=...).")
    if "target" not in kernels.dims:
        kernels = kernels.expand_dims("target")
    if "source" not in kernels.dims:
        cells = [name for name in kernels.data_vars if name not in PER_TARGET]
        kernels = kernels[cells].expand_dims("source").assign(kernels.drop_vars([*cells, "source"]))
    labels = {dim: kernels[dim].values for dim in ("target", "source")}
    numbered = {
        dim: np.array(as_names(v), object) for dim, v in labels.items() if v.dtype.kind in "iu"
    }
    kernels = kernels.assign_coords(numbered)
    return kernels.transpose("target", "source", ...)


def effects(kernels: xr.Dataset) -> pd.DataFrame:
    from scipy.stats import false_discovery_control

    kernels = as_grid(kernels)
    target, source = np.meshgrid(kernels["target"].values, kernels["source"].values, indexing="ij")
    alone = target == source
    # In the joint layout a target has one equation, and its own effect is on the diagonal.
    repeats_own = alone | (kernels.attrs.get("layout") == "joint")
    about = {"target": target, "source": source, "days": kernels["days"].values}
    about["status"] = kernels["status"].values
    frames = []
    for kind in KINDS:
        for own in (False, True)[: 1 if kind == "covariance" else 2]:
            value, se, p = (kernels[name].values for name in names_of(kind, own))
            keep = np.isfinite(value) & ~((value == 0) & np.isnan(p)) & ~(own & repeats_own)
            effect = np.where(own | alone, "own", "cross")
            columns = about | {"effect": effect, "value": value, "se": se, "p": p}
            frames.append(pd.DataFrame({k: v[keep] for k, v in columns.items()}).assign(kind=kind))
    table = pd.concat(frames, ignore_index=True)
    table["q"] = (
        table.dropna(subset="p").groupby(["kind", "effect"])["p"].transform(false_discovery_control)
    )
    return table[[*CELL, "value", "se", "p", "q", "days", "status"]]


def strongest(table: pd.DataFrame, column: str, top: int | None) -> pd.DataFrame:
    ranked = table.sort_values(column, key=np.abs, ascending=False, kind="stable")
    return ranked.iloc[:top].reset_index(drop=True)


def by_sector(table: pd.DataFrame, sectors: Mapping[str, str], factor: bool) -> pd.DataFrame:
    table = table.assign(sector=table["target"].map(sectors).replace("", None))
    groups = table.groupby(["sector", *["source"] * factor, "kind", "effect"])["value"]
    return groups.agg(["mean", "std", "count"]).reset_index()


def change(now: pd.DataFrame, before: pd.DataFrame) -> pd.DataFrame:
    earlier = before[[*CELL, "value"]].rename(columns={"value": "before"})
    both = earlier.merge(now[[*CELL, "value", "se"]], on=CELL).rename(columns={"value": "after"})
    both.insert(both.columns.get_loc("se"), "change", both["after"] - both["before"])
    return strongest(both, "change", None)


def export(table: pd.DataFrame, path: Path) -> None:
    if path.suffix not in (".csv", ".parquet"):
        raise InputError(f"{path}: the name must end in .csv or .parquet.")
    if path.suffix == ".parquet":
        table.to_parquet(path, index=False)
        return
    # A spreadsheet would run a name such as "=A1" as a formula.
    text = table.select_dtypes(exclude="number").columns
    quoted = {name: table[name].str.replace(r"^([=+\-@\t\r])", r"'\1", regex=True) for name in text}
    table.assign(**quoted).to_csv(path, index=False)
