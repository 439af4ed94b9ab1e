"""One equation, for reading."""

from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

import mqdist
from tests.support import mild, simulate

MARKUP = "<b>$x$ & [red]"
PAPER = {"layout": "factor", "factors": "A", "method": "paper"}


@pytest.fixture(scope="module")
def series():
    series = simulate(mild(4, lags=4, cross=0.3), days=70, minutes=100, seed=0)[["r"]]
    series = series.assign_coords(asset=["A", "B", MARKUP, "empty"])
    return series.where(series["asset"] != "empty")


@pytest.fixture(scope="module")
def pairs(series):
    return mqdist.fit(series, lags=4, memory=True)


def row(summary, *start):
    (found,) = (r for table in summary.tables for r in table.rows if tuple(r[:2]) == start)
    return found[2:]


def quoted(cell, name):
    return [f"{float(cell[name]):.4f}", f"{float(cell[name + '_se']):.4f}"]


def test_a_pair_quotes_its_cell(pairs):
    summary, cell = pairs.mq.summary("B", "A"), pairs.sel(target="B", source="A")
    assert row(summary, "itself", "Hawkes Σφ")[:3] == [*quoted(cell, "phi_self_sum"), "<0.001"]
    assert row(summary, "A", "Hawkes Σφ")[3:5] == quoted(cell, "phi_within_sum")
    trend = [*quoted(cell, "zumbach_strength"), f"{float(cell['zumbach_p']):.3f}"]
    assert row(summary, "A", "Zumbach Σk²")[:3] == trend
    p = 2 * stats.t(69).sf(abs(cell["phi_slow_sum"] / cell["phi_slow_sum_se"]))
    assert row(summary, "A", "Hawkes, slow") == [*quoted(cell, "phi_slow_sum"), f"{p:.3f}"]
    text = str(summary)
    assert (
        "70 days" in text
        and "stable: endogeneity {} ± {}".format(*quoted(cell, "endogeneity")) in text
    )
    assert max(map(len, text.splitlines())) <= 80 and not summary.warnings


def test_without_a_source_a_target_stands_alone(pairs):
    summary, cell = pairs.mq.summary("B"), pairs.sel(target="B", source="B")
    assert row(summary, "itself", "Hawkes Σφ")[:2] == quoted(cell, "phi_sum")
    assert set(summary.terms["effect"]) == {"own"}
    assert str(pairs.sel(target="B", source="A").mq.summary("B")) == str(pairs.mq.summary("B", "A"))


@pytest.mark.parametrize(
    ("options", "sources", "said"),
    [
        ({"layout": "joint"}, {"A", MARKUP}, "Left out of the system: empty"),
        ({"layout": "factor", "factors": ["A", MARKUP]}, {"A", MARKUP}, "residuals"),
        (PAPER, {"A"}, "pooled over days"),
        (PAPER | {"jackknife": False}, {"A"}, "no standard errors"),
        ({"layout": "joint", "method": "likelihood"}, {"A", MARKUP}, "Log-likelihood"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*not a residual")
def test_other_layouts_and_methods_list_every_source(series, options, sources, said):
    kernels = mqdist.fit(series, lags=4, **options)
    whole, part = kernels.mq.summary("B"), kernels.mq.summary("B", "A")
    assert {r[0] for r in whole.tables[0].rows} == {"", "itself", *sources}
    assert part.tables[0].rows == [r for r in whole.tables[0].rows if r[0] != MARKUP]
    assert (
        row(part, "A", "Hawkes Σφ")[:1]
        == quoted(kernels.sel(target="B", source="A"), "phi_sum")[:1]
    )
    assert said in " ".join(str(whole).split())


def test_names_stay_text_in_a_notebook(pairs):
    page = ElementTree.fromstring(pairs.mq.summary("B", MARKUP)._repr_html_().replace("<br>", ""))
    assert MARKUP in [cell.text for cell in page.iter("td")] and MARKUP in page.find("h4").text


@pytest.mark.parametrize(
    ("name", "value", "said"),
    [
        ("endogeneity", 1.02, "1 or more"),
        ("endogeneity", 0.99, "within two errors"),
        ("baseline", -0.1, "negative"),
        ("days", 20, "only 20 days"),
        ("cap_loss", 0.5, "bad prices"),
        ("status", "not converged", "doubtful: not converged"),
    ],
)
def test_warnings_are_in_plain_words(pairs, name, value, said):
    changed = pairs.assign({name: pairs[name].copy(data=np.full((4, 4), value))})
    (warning,) = changed.mq.summary("B", "A").warnings
    assert said in warning


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["emty"], "not a target.*'empty'"),
        (["A", "Z"], "not a source"),
        ([["A", "B"]], "not a target"),
        (["empty"], "no such equation.*too few days"),
    ],
)
def test_a_missing_equation_says_why(pairs, names, message):
    with pytest.raises(mqdist.InputError, match=message):
        pairs.mq.summary(*names)


def test_assets_that_are_numbered(series):
    kernels = mqdist.fit(series.assign_coords(asset=[7, 8, 9, 10]), lags=4)
    assert kernels.mq.summary(7, 8).title == "Variance of 7, from its own past and 8"


def test_a_fit_in_both_directions_of_time_shows_its_leads(series):
    kernels = mqdist.fit(series.sel(asset=["A", "B"]), lags=4, time_reversal=True)
    (lead,) = kernels.mq.leads("hawkes", fdr=1).query("target == 'B'").itertuples()
    table = kernels.mq.summary("B", "A").tables[1]
    sizes = [f"{size:.4f}" for size in (lead.forward, lead.backward, lead.difference, lead.se)]
    assert ["A", "Hawkes Σφ", *sizes] in [found[:6] for found in table.rows]
