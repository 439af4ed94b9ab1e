"""What the report's script needs to show any one asset, and maps of the whole universe.

Assets are numbered by their place among the targets. Numbers are rounded to what is shown.
"""

import gzip
import json
from base64 import b64encode
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.plots.grids import SUMS, half_band
from mqdist.plots.report.findings import link_columns
from mqdist.results.effects import strongest
from mqdist.results.labels import kinds_of
from mqdist.schema.arrays import Array
from mqdist.schema.terms import Term
from mqdist.schema.variables import ALL_STOCKS, ITSELF, SECTOR

# These bound the size of the page. Every pair of 316 assets is within the first.
MOST_ROWS_PER_KIND, MOST_SOURCES, MOST_PERIODS = 100_000, 4, 200
Curves = dict[str, list[Any]]  # for each kind, the values by lag


def packed(data: dict[str, Any]) -> str:
    """Gzip in base64, which is a fifth of the size and has no character that means anything."""
    text = json.dumps(data, separators=(",", ":"), allow_nan=False)
    return b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()


def rounded(values: Any, digits: int = 3) -> list[float | None]:
    """To significant digits, with null for what is missing."""
    listed = np.asarray(values, float).tolist()
    return [float(f"{value:.{digits}g}") if value - value == 0 else None for value in listed]


def links(kernels: xr.Dataset, passed: pd.DataFrame) -> dict[str, Any]:
    return {
        "columns": [[heading, *names] for heading, names in link_columns(kernels).items()],
        "none": "It has no significant link.",
        "byKind": _cell_rows(kernels, passed, "value", ["se", "pooled", "pooled_se"]),
    }


def leads(kernels: xr.Dataset, passed: pd.DataFrame) -> dict[str, Any]:
    return {
        "columns": [
            ["Difference", "value", "se"],
            ["Forward", "forward"],
            ["Backward", "backward"],
        ],
        "none": "It neither leads nor follows significantly.",
        "byKind": _cell_rows(kernels, passed, "difference", ["se", "forward", "backward"]),
    }


def _cell_rows(
    kernels: xr.Dataset, passed: pd.DataFrame, value: str, others: Sequence[str]
) -> dict[str, dict[str, Any]]:
    """For each kind, the significant cells as columns, the largest `value` first."""
    place, found = kernels.get_index("target"), {}
    for kind, rows in passed.groupby("kind", sort=False):
        kept = strongest(rows, value, MOST_ROWS_PER_KIND)
        found[str(kind)] = {
            "count": len(rows),
            **{end: place.get_indexer(kept[end]).tolist() for end in ("target", "source")},
            "value": rounded(kept[value]),
            **{name: rounded(kept[name]) for name in others},
            "q": rounded(kept["q"], 1),
        }
    return found


def universe(kernels: xr.Dataset, sums: pd.DataFrame) -> dict[str, Any]:
    place, solved = kernels.get_index("target"), np.isfinite(kernels["phi_sum"].values)
    kinds = {kind: term for kind, term in kinds_of(kernels).items() if (sums["kind"] == kind).any()}
    return {
        "assets": place.tolist(),
        "sectors": kernels["sector"].values.tolist() if "sector" in kernels.coords else None,
        "sources": place.get_indexer(kernels["source"].values).tolist(),
        "solved": ["".join(map(str, row)) for row in solved.astype(int).tolist()],
        "kinds": {
            kind: {"title": term.title, "sum": SUMS[kind], "symbol": term.symbol, "own": term.own}
            for kind, term in kinds.items()
        },
        **_kernels(kernels, kinds, sums),
    }


def _kernels(kernels: xr.Dataset, kinds: Mapping[str, Term], sums: pd.DataFrame) -> dict[str, Any]:
    """Each asset's `views`: its own kernels and some sources', each with a key to its `peers`."""
    views = list(_views(kernels, sums))
    target, source, own = (np.array([v[key] for v in views]) for key in ("target", "cell", "own"))
    peers = _pools(kernels, kinds)
    solved = np.isfinite(kernels["phi_sum"].values)
    crossed = solved & (kernels["target"] != kernels["source"]).values
    for kind, term in kinds.items() if views else ():
        name = term.kernel
        cube = kernels[name].values
        values, half = cube[target, source], half_band(kernels, name)[target, source]
        if crossed.any():
            peers.setdefault("cross", {})[kind] = rounded(cube[crossed].mean(0))
        # A diagonal cell holds an own effect under the plain name.
        beside = own & crossed[target, source]
        if term.own and beside.any():
            cells = target[beside], source[beside]
            values[beside] = kernels[f"{name}_self"].values[cells]
            half[beside] = half_band(kernels, f"{name}_self")[cells]
        if term.own and own.any():
            peers.setdefault("own", {})[kind] = rounded(values[own].mean(0))
        for view, curve, band in zip(views, values, half, strict=True):
            if np.nan_to_num(curve).any() and (term.own or not view["own"]):
                view.setdefault("curves", {})[kind] = [rounded(curve), rounded(band, 2)]
    return {"views": views, "peers": peers}


def _views(kernels: xr.Dataset, sums: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Of many sources, those of the most significant links are kept."""
    sources, solved = kernels.get_index("source"), np.isfinite(kernels["phi_sum"].values)
    cross = sums[sums["effect"] == "cross"]
    clearest = (cross["value"] / cross["se"]).abs().fillna(cross["value"].abs())
    ranked = cross.loc[clearest.sort_values(ascending=False).index, ["target", "source"]]
    best = ranked.drop_duplicates().groupby("target").head(MOST_SOURCES).groupby("target")["source"]
    chosen = best.agg(list).to_dict()
    for n, target in enumerate(kernels["target"].values):
        if not solved[n].any():
            continue
        alone = solved[n] & (sources == target)
        cells = [(int((alone if alone.any() else solved[n]).argmax()), True)]
        cells += [(sources.get_loc(source), False) for source in chosen.get(target, ())]
        for cell, own in cells:
            peers, label = _peers_of(kernels, n, ITSELF if own else sources[cell])
            yield {"target": n, "cell": cell, "own": own, "peers": peers, "label": label}


def _peers_of(kernels: xr.Dataset, target: int, driver: str) -> tuple[str, str]:
    """The key and the name of what a kernel is compared with: a stock's pool, or else a mean."""
    sector = kernels["sector"].values[target] if "sector" in kernels.coords else ""
    if "pool" not in kernels.dims or kernels["target"].values[target] in kernels.indexes["source"]:
        return ("own", "Mean of all assets") if driver == ITSELF else ("cross", "Mean of all cells")
    pool = sector if sector in kernels.indexes["pool"] else ALL_STOCKS
    driver = driver if driver in kernels.indexes["driver"] else SECTOR
    return json.dumps([pool, driver]), f"Pool of {'all stocks' if pool == ALL_STOCKS else pool}"


def _pools(kernels: xr.Dataset, kinds: Mapping[str, Term]) -> dict[str, Curves]:
    found: dict[str, Curves] = {}
    for kind, term in kinds.items():
        if (name := f"pool_{term.kernel}") in kernels:
            cube: Array = kernels[name].transpose("pool", "driver", "lag").values
            for p, d in np.ndindex(cube.shape[:2]):
                key = json.dumps([kernels["pool"].values[p], kernels["driver"].values[d]])
                found.setdefault(key, {})[kind] = rounded(cube[p, d])
    return found


def coverage(kernels: xr.Dataset, quality: xr.Dataset) -> dict[str, Any]:
    """Each asset's percent of bars, in periods of equally many days. Null without stored bars."""
    days = quality["day"].values.astype("M8[D]")
    starts = np.arange(0, len(days), -(-len(days) // MOST_PERIODS))
    shares = np.add.reduceat(quality["coverage"].values, starts, axis=1)
    percent = (100 * shares / np.diff([*starts, len(days)])).round().astype(int).tolist()
    rows = dict(zip(quality["asset"].values, percent, strict=True))
    return {
        "starts": days[starts].astype(str).tolist(),
        "last": str(days[-1]),
        "percent": [rows.get(name) for name in kernels["target"].values],
    }
