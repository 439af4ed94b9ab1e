"""What a run found, as sentences and small tables."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mqdist.plots.grids import SUMS
from mqdist.results.directions import directions
from mqdist.results.effects import FDR, by_sector, change, judged, pools, strongest, why_pooled
from mqdist.results.labels import fitted_daily, kinds_of, periods_of
from mqdist.results.leads import contrasts, why_no_leads
from mqdist.schema.table import Table
from mqdist.schema.terms import HAWKES, TERMS

LINKS_PER_KIND, MOST_SOURCES = 5, 10
LEAD_HEADER = "Feedback", "From", "On", "Difference", "Forward", "Backward", "q"


def number(value: float, error: float = np.nan) -> str:
    if np.isnan(value):
        return "–"
    digits = 4 if np.fmax(abs(value), error) < 0.005 else 3
    text = f"{value:z.{digits}f}" + ("" if np.isnan(error) else f" ± {error:.{digits}f}")
    return text.replace("-", "−")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def passed(sums: pd.DataFrame) -> pd.DataFrame:
    return sums[sums["q"] <= FDR]


def rows_of(sums: pd.DataFrame, kind: str, effect: str) -> pd.DataFrame:
    return sums[(sums["kind"] == kind) & (sums["effect"] == effect)]


def links_among(sums: pd.DataFrame) -> pd.DataFrame:
    return passed(sums[sums["effect"] == "cross"])


def why_no_links(sums: pd.DataFrame) -> str:
    if not len(cross := sums[sums["effect"] == "cross"]):
        return "No cross effect was fitted."
    return f"No cross effect {'is significant' if cross['q'].notna().any() else 'was tested'}."


def leads_of(kernels: xr.Dataset) -> pd.DataFrame | None:
    """The significant ones, between assets and of an asset on itself, if the run can tell."""
    if why_no_leads(kernels):
        return None
    both = pd.concat([contrasts(kernels, own=own) for own in (False, True)], ignore_index=True)
    return passed(
        both.assign(source=both["source"].where(both["effect"] == "cross", both["target"]))
    )


def sentences(
    kernels: xr.Dataset, sums: pd.DataFrame, leads: pd.DataFrame | None
) -> Iterator[tuple[str, str]]:
    """Each finding's subject and text. `sums` are `distinct` and `judged`."""
    tested = sums["q"].notna().any()
    if len(sums) and not tested:
        yield "No tests", "This run has no standard errors, so no effect can be called significant."
    if (reason := why_pooled(kernels)) and (sums["effect"] == "cross").any():
        yield "Pooled links", reason
    for kind, term in kinds_of(kernels).items():
        own, cross = rows_of(sums, kind, "own"), rows_of(sums, kind, "cross")
        parts = [_own(own, tested, fitted_daily(kernels))] if len(own) else []
        parts += [_cross(cross, tested)] if len(cross) else []
        if parts:
            yield f"{SUMS[kind]}, from {term.cause}", " ".join(parts)
    if leads is not None and (sums["effect"] == "cross").any():
        yield "Who leads", _leading(between(leads), len(links_among(sums)))
    endogeneity = kernels["endogeneity"].values
    if len(known := endogeneity[np.isfinite(endogeneity)]):
        verdict = "All are below 1, so the fitted variances return to their means."
        if explosive := int((known >= 1).sum()):
            verdict = f"It reaches 1 in {counted(explosive, 'cell')}, whose fits are explosive."
        extent = f"The median is {number(np.median(known))} and the highest {number(known.max())}."
        yield "Endogeneity", f"{extent} {verdict}"


def _own(rows: pd.DataFrame, tested: bool, daily: bool) -> str:
    text = f"An asset's effect on itself is typically {number(rows['value'].median())}"
    if rows["within"].notna().any() and not daily:  # there a window is nearly a span long
        text += f" ({number(rows['within'].median())} within days)"
    share = f", and is significant for {len(passed(rows)):,} of {counted(len(rows), 'asset')}"
    return f"{text}{share * bool(tested)}."


def _cross(rows: pd.DataFrame, tested: bool) -> str:
    total, real = counted(len(rows), "cross effect"), passed(rows) if tested else rows
    if real.empty:
        return f"Of {total}, none is significant."
    top = strongest(real, "value", 1).iloc[0]
    share = f"{len(real):,} are significant. The largest is" if tested else "the largest is"
    if tested and len(real) == 1:
        share = "only one is significant, that"
    return (
        f"Of {total}, {share} from {top['source']} on {top['target']}: "
        f"{number(top['value'], top['se'])}."
    ) + _unexplained(top)


def between(leads: pd.DataFrame) -> pd.DataFrame:
    """Those of one asset on another."""
    return leads[leads["effect"] == "cross"]


def _leading(leads: pd.DataFrame, links: int) -> str:
    text = f"Beside {counted(links, 'link')}, "
    if leads.empty:
        return f"{text}no effect is significantly larger forwards in time than backwards."
    top = strongest(leads, "difference", 1).iloc[0]
    return (
        f"{text}{counted(len(leads), 'effect')} {'is' if len(leads) == 1 else 'are'} significantly "
        f"larger forwards in time than backwards. The largest lead is in {SUMS[top['kind']]} from "
        f"{top['source']} on {top['target']}: {number(top['difference'], top['se'])}."
    )


def _unexplained(link: pd.Series) -> str:
    if np.isnan(link["excess"]):
        return ""
    return (
        f" The part that common volatility leaves is {number(link['excess'], link['excess_se'])}."
    )


def movement(sums: pd.DataFrame, before: pd.DataFrame, as_of: str) -> Iterator[tuple[str, str]]:
    moves = change(sums, before).assign(errors=lambda t: t["change"] / t["se"].where(t["se"] > 0))
    if len(moves := moves.dropna(subset="errors")):
        top = strongest(moves, "errors", 1).iloc[0]
        source = "itself" if top["effect"] == "own" else top["source"]
        yield (
            f"Since the run of {as_of}",
            f"The largest move is {abs(top['errors']):.1f} standard errors: {SUMS[top['kind']]} on "
            f"{top['target']} from {source} went from {number(top['before'])} to "
            f"{number(top['after'])}.",
        )


def universe(
    kernels: xr.Dataset, sums: pd.DataFrame, links: pd.DataFrame, leads: pd.DataFrame | None
) -> Table:
    """A row for each asset that was fitted."""
    solved = np.isfinite(kernels["phi_sum"].values)
    assets = kernels.get_index("target")[solved.any(1)]
    columns: dict[str, Iterable[object]] = {"Asset": assets}
    if "sector" in kernels.coords:
        columns["Sector"] = kernels["sector"].sel(target=assets).values
    labels = len(columns)
    for kind, term in kinds_of(kernels).items():
        if len(own := rows_of(sums, kind, "own")):
            own = own.set_index("target").reindex(assets)
            columns[f"Own {term.sum_symbol}"] = map(number, own["value"], own["se"])
    counts = {"Links in": links["target"], "Links out": links["source"]}
    if leads is not None:
        counts |= {"Leads in": between(leads)["target"], "Leads out": between(leads)["source"]}
    for title, ends in counts.items() if (sums["effect"] == "cross").any() else ():
        columns[title] = map("{:,}".format, ends.value_counts().reindex(assets, fill_value=0))
    days = np.where(solved, kernels["days"].values, 0).max(1)
    columns[periods_of(kernels).capitalize()] = map("{:,}".format, days[solved.any(1)])
    rows = zip(*columns.values(), strict=True)
    return Table("Every asset: its effects on itself, and its links", columns, rows, labels)


def group_tables(kernels: xr.Dataset, sums: pd.DataFrame) -> list[Table]:
    found = []
    if "pool" in kernels.dims:
        found.append(_pools(judged(pools(kernels), not why_pooled(kernels)), periods_of(kernels)))
    if "sector" in kernels.coords:
        found.append(_sectors(kernels, sums))
    return [table for table in found if table.rows]


def link_tables(kernels: xr.Dataset, sums: pd.DataFrame) -> list[Table]:
    links, within = links_among(sums), not why_pooled(kernels)
    found = [_links(links, link_columns(kernels))]
    if within and kernels.attrs["layout"] != "factor":
        found.append(_directions(directions(kernels, HAWKES, within)))
    if len(links) > MOST_SOURCES:
        found.append(_sources(links))
    return [table for table in found if table.rows]


def lead_tables(kernels: xr.Dataset, leads: pd.DataFrame) -> list[Table]:
    def table(caption: str, leads: pd.DataFrame) -> Table:
        rows = []
        for kind in SUMS:
            largest = strongest(leads[leads["kind"] == kind], "difference", LINKS_PER_KIND)
            for lead in largest.itertuples():
                sizes = (
                    number(lead.difference, lead.se),
                    number(lead.forward),
                    number(lead.backward),
                )
                rows.append([TERMS[kind].title, lead.source, lead.target, *sizes, f"{lead.q:.1g}"])
        return Table(f"{caption}, up to {LINKS_PER_KIND} of each kind", LEAD_HEADER, rows, labels=3)

    found = [
        table("The largest leads of one asset over another", between(leads)),
        table("The largest asymmetries of own feedback", leads.drop(between(leads).index)),
    ]
    if "pool" in kernels.dims:
        found.append(_pooled_leads(pools(kernels)))
    return [table for table in found if table.rows]


def link_columns(kernels: xr.Dataset) -> dict[str, tuple[str, str]]:
    """The headings of a link's sizes, with the columns that hold each and its error."""
    within = {f"Within {periods_of(kernels).split()[0]}": ("value", "se")}
    return ({} if why_pooled(kernels) else within) | {"Pooled": ("pooled", "pooled_se")}


def _links(links: pd.DataFrame, columns: dict[str, tuple[str, str]]) -> Table:
    if links["excess"].notna().any():
        columns["Unexplained"] = "excess", "excess_se"
    rows = [
        [TERMS[kind].title, link["source"], link["target"]]
        + [number(link[value], link[se]) for value, se in columns.values()]
        + [f"{link['q']:.1g}"]
        for kind in SUMS
        for _, link in strongest(links[links["kind"] == kind], "value", LINKS_PER_KIND).iterrows()
    ]
    caption = f"The largest significant cross effects, up to {LINKS_PER_KIND} of each kind"
    return Table(caption, ["Feedback", "From", "On", *columns, "q"], rows, labels=3)


def _directions(pairs: pd.DataFrame) -> Table:
    rows = [
        [p.source, p.target, number(p.forward), number(p.reverse), number(p.difference, p.se)]
        for p in passed(pairs).head(MOST_SOURCES).itertuples()
    ]
    caption = (
        "Pairs whose Hawkes link is significantly larger one way, which is no test of who leads"
    )
    return Table(caption, ["From", "On", "This way", "The reverse", "Difference"], rows, labels=2)


def _pools(sums: pd.DataFrame, periods: str) -> Table:
    kinds = [kind for kind in SUMS if kind in set(sums["kind"])]
    sums = sums.assign(text=list(map(number, sums["value"], sums["se"])))
    wide = sums.pivot(index=["pool", "driver", "stocks"], columns="kind", values="text")
    rows = wide[kinds].fillna(number(np.nan)).reset_index().astype(str).to_numpy().tolist()
    caption = (
        f"One equation for all stocks, and for each sector; cross effects are within {periods}"
    )
    return Table(caption, ["Pool", "From", "Stocks", *map(str.capitalize, kinds)], rows, labels=2)


def _pooled_leads(sums: pd.DataFrame) -> Table:
    rows = []
    for row in sums[sums["lead_q"] <= FDR].itertuples():
        sizes = number(row.difference, row.difference_se), number(row.forward), number(row.backward)
        rows.append([TERMS[row.kind].title, row.driver, row.pool, *sizes, f"{row.lead_q:.1g}"])
    return Table("Leads on the stocks taken together", LEAD_HEADER, rows, labels=3)


def _sources(links: pd.DataFrame) -> Table:
    counts = pd.crosstab(links["source"], links["kind"]).filter(list(SUMS))
    leaders = counts.sum(axis=1).nlargest(MOST_SOURCES).index
    rows = [[source, *(f"{count:,}" for count in counts.loc[source])] for source in leaders]
    caption = "The sources that act significantly on the most targets"
    return Table(caption, ["Source", *map(str.capitalize, counts)], rows)


def _sectors(kernels: xr.Dataset, sums: pd.DataFrame) -> Table:
    sectors = dict(zip(kernels["target"].values, kernels["sector"].values, strict=True))
    factor = kernels.attrs["layout"] == "factor"
    # A residual's own effect is filed under one of its factors, and must not be split by them.
    sums = sums.assign(source=sums["source"].where(sums["effect"] == "cross", ""))
    means = by_sector(sums, sectors, factor)
    means["from"] = np.where(means["effect"] == "own", "itself", means.get("source", "the others"))
    kinds = [kind for kind in SUMS if kind in set(means["kind"])]
    means["text"] = list(map(number, means["mean"], means["std"]))
    wide = means.pivot(index=["sector", "from"], columns="kind", values="text")
    rows = wide[kinds].fillna(number(np.nan)).reset_index().to_numpy().tolist()
    caption = "Sums by the target's sector: mean ± standard deviation"
    return Table(caption, ["Sector", "From", *map(str.capitalize, kinds)], rows, labels=2)
