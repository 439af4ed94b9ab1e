"""One fitted equation, laid out for reading."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtr

from mqdist.model.contract import OK
from mqdist.results import effects
from mqdist.results.labels import as_names, fitted_daily, periods_of
from mqdist.schema.errors import InputError
from mqdist.schema.section import suggest
from mqdist.schema.table import Table
from mqdist.schema.terms import TERMS

ITSELF = "itself"
FEW_DAYS = 60  # errors are clustered by day, and a few dozen clusters make them rough
MUCH_CAP_LOSS = 0.15  # more than fat tails explain
WIDTH = 80


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as text, and shows in a notebook as HTML. `terms` has the rows of `mq.sums()`."""

    title: str
    facts: dict[str, str]
    tables: list[Table]
    notes: list[str]
    warnings: list[str]
    terms: pd.DataFrame

    def __repr__(self) -> str:
        indent = max(map(len, self.facts)) + 2
        facts = [_wrapped(f"{name}:".ljust(indent), text) for name, text in self.facts.items()]
        parts = ["\n".join([self.title, "=" * WIDTH, *facts]), *(t.text() for t in self.tables)]
        parts.append("\n".join(_wrapped("", note) for note in self.notes))
        parts.append("\n".join(_wrapped("Warning: ", warning) for warning in self.warnings))
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        facts = "<br>".join(f"<b>{name}:</b> {escape(text)}" for name, text in self.facts.items())
        parts = [f"<h4>{escape(self.title)}</h4><p>{facts}</p>", *(t.html() for t in self.tables)]
        parts += [f"<p><small>{escape(note)}</small></p>" for note in self.notes]
        parts += [f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in self.warnings]
        # With these classes, a notebook does not read a name with dollars as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _wrapped(label: str, text: str) -> str:
    return textwrap.fill(text, WIDTH, initial_indent=label, subsequent_indent=" " * len(label))


def summary(kernels: xr.Dataset, target: object, source: object = None) -> Summary:
    kernels = effects.as_grid(kernels)
    name = _chosen(kernels, "target", target)
    row = kernels.sel(target=[name])
    row = row.drop_vars([key for key, v in row.items() if set(v.dims) - {"target", "source"}])
    cells = row.sel(source=_sources(row, name, source)).compute()
    others = [other for other in cells["source"].values if other != name]
    home = cells.isel(target=0, source=0)  # every cell repeats what belongs to the equation

    terms = effects.distinct(effects.effects(cells)).reset_index(drop=True)
    terms = terms.drop(columns=[column for column in terms if column.rpartition("_")[2] == "q"])
    listed = ", ".join(others) if len(others) < 4 else f"{len(others)} sources"
    return Summary(
        f"Variance of {name}, from its own past" + f" and {listed}" * bool(others),
        dict(_facts(cells, home)),
        [
            table
            for table in (_sums(terms, home), _both_ways(terms), _memory(cells, home))
            if table.rows
        ],
        list(_notes(row, terms, others)),
        list(_warnings(row, cells, home, terms)),
        terms,
    )


def _chosen(kernels: xr.Dataset, dim: str, label: Any) -> str:
    names, given = list(kernels[dim].values), as_names(label if np.ndim(label) else [label])
    if len(given) != 1 or given[0] not in names:
        raise InputError(f"{label!r} is not a {dim} of this result. {suggest(str(label), names)}")
    return given[0]


def _sources(row: xr.Dataset, target: str, source: object) -> list[str]:
    """The cells to show. A pair is an equation of its own, and other layouts have one a target."""
    names, solved = row["source"].values, np.isfinite(row["phi_sum"].values[0])
    if source is not None:
        wanted = names == _chosen(row, "source", source)
    elif row.attrs["layout"] != "pairs" or len(names) == 1:
        wanted = np.ones(len(names), bool)
    elif not (wanted := names == target).any():
        raise InputError(f"{target!r} has an equation with each source. Choose one: source=...")
    if not (wanted & solved).any():
        statuses = list(dict.fromkeys(row["status"].values[0, wanted]))
        raise InputError(f"There is no such equation for {target!r}: {'; '.join(statuses[:3])}.")
    if row.attrs["layout"] == "joint":
        wanted |= names == target  # where its own effects are
    return list(names[wanted & solved])


def _number(value: float) -> str:
    """Four decimals, unless the series' units make that useless."""
    if np.isnan(value):
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e4 else f"{value:.1e}"


def _p(value: float) -> str:
    return "-" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def _with_error(cell: xr.Dataset, name: str) -> str:
    error = float(cell.get(f"{name}_se", np.nan))
    return _number(float(cell[name])) + f" ± {_number(error)}" * bool(np.isfinite(error))


def _tested(cell: xr.Dataset, name: str) -> list[str]:
    """A variable, its error, and the p-value of a t test that it is zero."""
    value, error = float(cell[name]), float(cell[f"{name}_se"])
    p = 2 * stdtr(max(int(cell["days"]) - 1, 1), -abs(value) / error) if error > 0 else np.nan
    return [_number(value), _number(error), _p(p)]


def _facts(cells: xr.Dataset, home: xr.Dataset) -> Iterator[tuple[str, str]]:
    about, lags = cells.attrs, "daily lags" if fitted_daily(cells) else "lags"
    yield "Model", f"{about['layout']} layout, {about['method']} method, {about['lags']} {lags}"
    fitted = f"{int(home['days']):,} {periods_of(cells)}"
    yield "Sample", f"{fitted} fitted, of {about['first_day']} to {about['last_day']}"
    if capped := int(home.get("capped_minutes", 0)):
        loss = float(home["cap_loss"])
        yield "Capped", f"{capped:,} bars, which cut {loss / (1 + loss):.1%} off the variance"
    if "beta" in cells:
        exposures = cells["beta"].isel(target=0).to_series().dropna()
        if len(exposures):
            yield "Beta", ", ".join(f"{beta:.3f} on {name}" for name, beta in exposures.items())
    if np.isfinite(home.get("log_likelihood", np.nan)):
        yield "Log-likelihood", f"{float(home['log_likelihood']):,.1f}, at unit mean square"
    if np.isfinite(home.get("dof", np.nan)):
        yield "Shocks", f"Student, with {_with_error(home, 'dof')} degrees of freedom"
    if np.isfinite(home["endogeneity"]):
        verdict = "stable" if home["endogeneity"] < 1 else "explosive"
        numbers = _with_error(home, "endogeneity"), _number(float(home["spectral_radius"]))
        yield "Stability", "{}: endogeneity {}, spectral radius {}".format(verdict, *numbers)


def _labels(terms: pd.DataFrame) -> list[list[str]]:
    return [
        [ITSELF if effect == "own" else source, f"{TERMS[kind].title} {TERMS[kind].sum_symbol}"]
        for source, kind, effect in terms[["source", "kind", "effect"]].to_numpy()
    ]


def _by_source(terms: pd.DataFrame) -> pd.DataFrame:
    first = terms["source"].where(terms["effect"] == "cross", "")
    return terms.iloc[np.argsort(pd.factorize(first)[0], kind="stable")]


def _sums(terms: pd.DataFrame, home: xr.Dataset) -> Table:
    terms = _by_source(effects.judged(terms.assign(q=np.nan, within_q=np.nan), within=False))
    if fitted_daily(home):  # a window is nearly a span long, which biases own effects within one
        terms.loc[terms["effect"] == "own", effects.WITHIN_COLUMNS] = np.nan
    columns = {"Estimate": ("value", "se", "p")}
    if terms["within"].notna().any():
        columns[f"Within {periods_of(home).split()[0]}"] = "within", "within_se", "within_p"
    rows = [["", "Baseline", *_tested(home, "baseline"), *[""] * 3 * (len(columns) - 1)]]
    for labels, (_, term) in zip(_labels(terms), terms.iterrows(), strict=True):
        readings = (
            [_number(term[v]), _number(term[se]), _p(term[p])] for v, se, p in columns.values()
        )
        rows.append([*labels, *(text for reading in readings for text in reading)])
    header = [name for column in columns for name in (column, "Error", "p")]
    return Table("Kernels, summed over lags", ["From", "Term", *header], rows, labels=2)


def _both_ways(terms: pd.DataFrame) -> Table:
    rows = []
    if "difference" in terms:
        terms = _by_source(terms.dropna(subset="difference"))
        for labels, term in zip(_labels(terms), terms.itertuples(), strict=True):
            sizes = term.forward, term.backward, term.difference, term.difference_se
            rows.append([*labels, *map(_number, sizes), _p(term.lead_p)])
    header = ["From", "Term", "Forward", "Backward", "Difference", "Error", "p of a lead"]
    return Table("Forwards and backwards in time", header, rows, labels=2)


def _memory(cells: xr.Dataset, home: xr.Dataset) -> Table:
    rows = []
    if "memory_baseline" in cells:
        rows.append(["", "Baseline", *_tested(home, "memory_baseline")])
        members = [(ITSELF, home, "phi_self")] + [
            (source, cells.isel(target=0).sel(source=source), "phi")
            for source in cells["source"].values
            if source != home["target"]
        ]
        rows += [
            [source, f"Hawkes, {speed}", *_tested(cell, f"{stem}_{speed}_sum")]
            for source, cell, stem in members
            for speed in ("fast", "slow")
        ]
    header = ["From", "Term", "Estimate", "Error", "p"]
    return Table("The memory equation, which forecasts use", header, rows, labels=2)


def _notes(row: xr.Dataset, terms: pd.DataFrame, others: list[str]) -> Iterator[str]:
    if terms["p"].notna().any():
        yield "p tests a whole kernel, and does not allow for the many tests of a universe."
    if terms["kind"].map(lambda kind: TERMS[kind].squared).any():
        yield "A sum of squares is given by an estimate that averages zero without an effect."
    if others and not effects.why_pooled(row):
        yield f"Judge a source within {periods_of(row)}: a shared level raises its estimate."
    if "memory_crowd_unit" in row and others:
        yield "The memory equation is pooled over stocks, and also has memory_crowd."
    if row.attrs["layout"] == "factor" and others:
        yield "The target's returns are its residuals: what its factors do not explain."
    if row.attrs["layout"] == "pairs" and not others and row.sizes["source"] > 1:
        yield "Give a source to see the equation with another asset."


def _warnings(
    row: xr.Dataset, cells: xr.Dataset, home: xr.Dataset, terms: pd.DataFrame
) -> Iterator[str]:
    for status in dict.fromkeys(cells["status"].values.ravel()):
        if status != OK:
            yield f"The fit is doubtful: {status}."
    absent = row["source"].values[np.isnan(row["phi_sum"].values[0])]
    if row.attrs["layout"] == "joint" and len(absent):
        yield f"Left out of the system: {', '.join(absent)}. See status."
    level, error = float(home["endogeneity"]), float(home["endogeneity_se"])
    if level >= 1:
        yield "Endogeneity is 1 or more, so the fitted variance has no mean to return to."
    elif level + 2 * error >= 1:
        yield "Endogeneity is within two errors of 1, so the variance may not be stationary."
    if home["baseline"] < 0:
        yield "The baseline is negative, so after quiet bars the equation can give no variance."
    if terms["se"].isna().all():
        yield "There are no standard errors, so no effect can be called significant."
    elif home["days"] < FEW_DAYS:
        yield f"With only {int(home['days'])} {periods_of(row)}, errors and p-values are rough."
    if home.get("cap_loss", 0) > MUCH_CAP_LOSS:
        yield "The cap cut off much of the variance. Look for bad prices, or raise cap."
    if flat := int(home.get("flat_minutes", 0)):
        yield f"{flat:,} bars were left out as flat stretches: padding or a limit lock."
    if (terms["effect"] == "cross").any() and (reason := effects.why_pooled(row)):
        yield reason
