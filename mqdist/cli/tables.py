"""The tables of kernel sums that close a calibration."""

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.cli.terminal import MOST_ROWS, abridged
from mqdist.results.effects import FDR, distinct, effects, judged, pools, strongest, why_pooled
from mqdist.results.labels import periods_of
from mqdist.schema.table import Table
from mqdist.schema.terms import HAWKES, TERMS


def with_error(value: float, error: float) -> str:
    if np.isnan(error):
        return "" if value == 0 or np.isnan(value) else f"{value:.3f}"
    digits = 4 if error < 0.001 else 3
    return f"{value:z.{digits}f}±{error:.{digits}f}"


def print_sums(kernels: xr.Dataset) -> None:
    pooled = why_pooled(kernels)
    table = judged(distinct(effects(kernels)), within=not pooled)
    _print_own(kernels, table[table["effect"] == "own"])
    if len(cross := table[table["effect"] == "cross"]):
        _print_cross(cross, periods_of(kernels), within=not pooled)
        print(
            f"* is a link: it passes at a false-discovery rate of {FDR:.0%}.",
            pooled or "",
            end="\n\n",
        )
    if "pool" in kernels.dims:
        _print_pools(judged(pools(kernels), within=True), periods_of(kernels))


def _by_kind(rows: pd.DataFrame, keys: list[str], starred: bool = True) -> pd.DataFrame:
    """A column of text for each kind that was fitted, headed by its symbol."""
    stars = np.where(rows["q"] <= FDR, "*", " ") if starred else [""] * len(rows)
    text = [
        with_error(*cell) + star
        for *cell, star in zip(rows["value"], rows["se"], stars, strict=True)
    ]
    wide = rows.assign(text=text).pivot(index=keys, columns="kind", values="text")
    symbols = {kind: term.sum_symbol for kind, term in TERMS.items() if kind in wide}
    return wide[list(symbols)].rename(columns=symbols).fillna("")


def _print(title: str, table: pd.DataFrame) -> None:
    flat = table.reset_index()
    Table(title, list(flat), flat.to_numpy().tolist(), labels=table.index.nlevels).print()


def _print_own(kernels: xr.Dataset, rows: pd.DataFrame) -> None:
    hawkes = rows[rows["kind"] == HAWKES.name]
    shown = strongest(hawkes, "value", MOST_ROWS)["target"]
    table = _by_kind(rows[rows["target"].isin(shown)], ["target"], starred=False)
    table["highest endogeneity"] = (
        kernels["endogeneity"].max("source").to_series().map("{:.2f}".format)
    )
    _print(abridged("Kernel sums: each asset's effect on itself", len(hawkes), "largest Σφ"), table)


def _print_cross(rows: pd.DataFrame, periods: str, within: bool) -> None:
    keys, hawkes = ["target", "source"], rows[rows["kind"] == HAWKES.name]
    ranked = strongest(hawkes, "value", None).sort_values("q", key=lambda q: q > FDR, kind="stable")
    rows = rows.merge(ranked[keys].head(MOST_ROWS))
    table, indexed = _by_kind(rows, keys), rows.set_index(keys)
    extras = {"Σφ× unexplained": (indexed.dropna(subset="excess"), "excess")}
    if within:
        extras["pooled Σφ"] = indexed[indexed["kind"] == HAWKES.name], "pooled"
    for name, (part, column) in extras.items():
        if len(part):
            text = pd.Series(map(with_error, part[column], part[f"{column}_se"]), part.index)
            table[name] = text.reindex(table.index, fill_value="")
    basis = "within" if within else "pooled over"
    title = f"Kernel sums: the source's effect on the target, {basis} {periods}"
    _print(abridged(title, len(hawkes), "links first, then the largest Σφ"), table)


def _print_pools(rows: pd.DataFrame, periods: str) -> None:
    if len(rows):
        _print(
            f"Stocks taken together; cross effects are within {periods}",
            _by_kind(rows, ["pool", "stocks", "driver"]),
        )
