"""Kernel sums as tidy tables, with false-discovery control."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.results.labels import as_names, kinds_of
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.reversal import contrast_names
from mqdist.schema.section import suggest
from mqdist.schema.terms import COVARIANCE, HAWKES, Term
from mqdist.schema.variables import ITSELF, PER_TARGET

FDR = 0.05
CELL = ["target", "source", "kind", "effect"]
WITHIN_COLUMNS = ["within", "within_se", "within_p", "within_q"]
OTHER_COLUMNS = [
    "strength",
    "strength_se",
    "excess",
    "excess_se",
    "within_excess",
    "within_excess_se",
]
LEAD_COLUMNS = [*contrast_names(HAWKES), "lead_q"]  # only with time_reversal
POOLED = (
    "so its links are pooled over days. Days that are volatile for both assets then pass for "
    "feedback, and most Hawkes and covariance links may be no more than that."
)


def term_of(kernels: xr.Dataset, kind: str, own: bool = False) -> Term:
    if kind not in (kinds := kinds_of(kernels)):
        raise InputError(f"{kind!r} is not a kind of feedback. {suggest(kind, kinds)}")
    if own and not kinds[kind].own:
        raise InputError(f"{kinds[kind].title} feedback needs two assets, so it has no own effect.")
    return kinds[kind]


def why_pooled(kernels: xr.Dataset) -> str | None:
    """A warning for a result that has no within-day tests."""
    if HAWKES.strength(within=True).p in kernels:
        return None
    if kernels.attrs.get("method") == "paper":
        return f'method = "paper" has one baseline for all days, {POOLED} Use method = "weighted".'
    return f"This run is older than the within-day tests, {POOLED} Calibrate again."


def as_grid(kernels: xr.Dataset) -> xr.Dataset:
    """Restore a target or source that a selection has made scalar, and label both by text."""
    if "as_of" in kernels.dims:
        raise InputError("This query takes one run. Choose one with .sel(as_of=...).")
    kernels = kernels.drop_dims(["pool", "driver"], errors="ignore")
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
    kernels = as_grid(kernels)
    target, source = np.meshgrid(kernels["target"].values, kernels["source"].values, indexing="ij")
    alone = target == source
    # In the joint layout a target has one equation, and its own effect is on the diagonal.
    repeats_own = alone | (kernels.attrs.get("layout") == "joint")
    about = {"target": target, "source": source, "days": kernels["days"].values}
    about["status"] = kernels["status"].values
    frames = []
    for kind, term in kinds_of(kernels).items():
        for own in (False, True)[: 1 + term.own]:
            found = readings(kernels, term, own)
            if term.own and not own:  # a diagonal cell is an own effect too
                itself = readings(kernels, term, True)
                found |= {
                    name: np.where(alone, itself[name], found[name]) for name in WITHIN_COLUMNS
                }
            keep = np.isfinite(found["value"]) & ~((found["value"] == 0) & np.isnan(found["p"]))
            keep &= ~(own & repeats_own)
            columns = about | {"effect": np.where(own | alone, "own", "cross")} | found
            frames.append(pd.DataFrame({k: v[keep] for k, v in columns.items()}).assign(kind=kind))
    table = with_q(pd.concat([f for f in frames if len(f)] or frames[:1], ignore_index=True))
    order = *CELL, "value", "se", "p", "q", "days", "status", *WITHIN_COLUMNS, *OTHER_COLUMNS
    return table.filter([*order, *LEAD_COLUMNS])


def readings(kernels: xr.Dataset, term: Term, own: bool, prefix: str = "") -> dict[str, Array]:
    """A term's columns of the table, as arrays. NaN where the result does not have one."""
    names = dict(zip(("value", "se", "p"), term.total(own=own), strict=True))
    names |= zip(("strength", "strength_se"), term.strength(own=own), strict=False)
    names |= zip(WITHIN_COLUMNS, term.strength(own=own, within=True), strict=False)
    names |= contrast_names(term, own)
    if term == COVARIANCE:
        names |= {
            column: f"{term.kernel}_{column}" for column in OTHER_COLUMNS if "excess" in column
        }
    absent = np.full(kernels[prefix + names["value"]].shape, np.nan)
    return dict.fromkeys([*WITHIN_COLUMNS, *OTHER_COLUMNS], absent) | {
        column: kernels[prefix + name].values
        for column, name in names.items()
        if prefix + name in kernels
    }


def with_q(table: pd.DataFrame) -> pd.DataFrame:
    """Adjust each column of p-values among the rows of one kind and effect."""
    groups = table.groupby(["kind", "effect"])
    tests = [test for test in ("", "within_", "lead_") if f"{test}p" in table]
    return table.assign(**{f"{test}q": groups[f"{test}p"].transform(adjusted) for test in tests})


def adjusted(p: pd.Series) -> pd.Series:
    """Benjamini and Hochberg's adjustment. SciPy has it too, behind half a second of imports."""
    ranked = p.dropna().sort_values(ascending=False)
    return (ranked * len(ranked) / np.arange(len(ranked), 0, -1)).cummin().reindex(p.index)


def distinct(sums: pd.DataFrame) -> pd.DataFrame:
    """`mq.sums()` with one own effect for each asset: its fit alone, where it has one."""
    own = sums[sums["effect"] == "own"]
    own = own.iloc[np.argsort((own["target"] != own["source"]).to_numpy(), kind="stable")]
    return pd.concat([own.drop_duplicates(["target", "kind"]), sums[sums["effect"] == "cross"]])


def judged(table: pd.DataFrame, within: bool) -> pd.DataFrame:
    """The table as findings quote it, with the `pooled` strength beside the `value` that is judged.

    That is the within-day one for cross effects if `within`. Otherwise it is the strength, or
    the sum in a run that is too old to have one.
    """
    old, daily = table["strength"].isna(), (table["effect"] == "cross") & within
    pooled, error = (
        table["strength"].mask(old, table["value"]),
        table["strength_se"].mask(old, table["se"]),
    )
    others = {"value": pooled, "se": error, "q": table["q"]}
    others |= {name: table[name] for name in ("excess", "excess_se") if name in table}
    chosen = {
        name: column.mask(daily, table[f"within_{name}".removesuffix("_value")])
        for name, column in others.items()
    }
    return table.assign(pooled=pooled, pooled_se=error, **chosen)


def pools(kernels: xr.Dataset) -> pd.DataFrame:
    if "pool" not in kernels.dims:
        raise InputError(
            'This result has no pools. They need layout = "factor" with some stocks, and method '
            '"weighted" or "likelihood".'
        )
    pool, driver = np.meshgrid(kernels["pool"].values, kernels["driver"].values, indexing="ij")
    stocks = np.broadcast_to(kernels["pool_stocks"].values[:, None], pool.shape)
    about = {"pool": pool, "driver": driver, "stocks": stocks}
    about["effect"] = np.where(driver == ITSELF, "own", "cross")
    frames = [
        pd.DataFrame({k: v.ravel() for k, v in columns.items()}).assign(kind=kind)
        for kind, term in kinds_of(kernels).items()
        if f"pool_{term.kernel}" in kernels
        for columns in [about | readings(kernels, term, False, "pool_")]
    ]
    table = with_q(pd.concat(frames, ignore_index=True).dropna(subset="p", ignore_index=True))
    columns = "pool", "driver", "kind", "effect", "stocks", "value", "se", "p", "q"
    return table.filter([*columns, *WITHIN_COLUMNS, "strength", "strength_se", *LEAD_COLUMNS])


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
