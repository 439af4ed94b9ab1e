"""Figures and reports of runs in a store."""

import re
from html.parser import HTMLParser

import numpy as np
import pytest

import mqdist
from mqdist import Process, plots
from mqdist.cli.main import main
from mqdist.plots.report import report_page
from mqdist.store.location import Location
from tests.support import simulate

MARKUP, EMPTY = "<script>$a_$", "<img src=x>"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.rows = [], "", []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.rows += [[]] * (tag == "tr")

    def handle_data(self, data):
        if self.cdata_elem:  # a script or a style
            return
        self.text += data
        if self.tags and self.tags[-1][0] == "td" and data.strip():
            self.rows[-1].append(data)

    @property
    def pictures(self):
        return [attributes["alt"] for tag, attributes in self.tags if tag == "img"]


def publish(folder, assets, model):
    """The first asset excites all the others, and the last has only three days."""
    n_H = 0.4 * np.eye(len(assets))
    n_H[1:, 0] = 0.4
    process = Process.exponential(np.full(len(assets), 0.3), n_H, 0.5, lags=4, assets=assets)
    bars = simulate(process, days=50, bars=True, seed=0)[["open", "high", "low", "close"]]
    mqdist.write_bars(
        bars.where((bars["asset"] != assets[-1]) | (bars["day"] < bars["day"][3])), folder / "store"
    )
    catalog = folder / "catalog.toml"
    catalog.write_text(f'store = "store"\n[prepare]\nwindow = 10\n[model]\nlags = 4\n{model}')
    return catalog


@pytest.fixture(scope="module")
def folder(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("private")
    catalog = publish(folder, [MARKUP, "B", EMPTY], 'terms = ["hawkes", "leverage"]')
    mqdist.backfill(catalog, ["2013-02-15"], client=client)
    mqdist.calibrate(catalog, client=client)
    return folder


@pytest.fixture(scope="module")
def html(folder):
    return report_page(Location.of(folder / "store", {"secret": "hunter2"}), None)


def test_sums_and_kernels_through_time(folder):
    history = mqdist.open_history(folder / "store").sel(target="B", source=[MARKUP, EMPTY])
    cell = history.sel(source=MARKUP)
    fitted, failed = plots.through_time(history).axes
    np.testing.assert_array_equal(fitted.lines[1].get_xdata(), cell["as_of"])
    np.testing.assert_array_equal(fitted.lines[1].get_ydata(), cell["phi_sum"])
    assert failed.texts[0].get_text() == "failed"
    lines = plots.kernel_grid(history).axes[0].lines[1:]
    np.testing.assert_array_equal([line.get_ydata() for line in lines], cell["phi"])


def test_the_page_is_self_contained_and_escaped(html, folder):
    page = Page(html)
    links = [v for _, given in page.tags for key, v in given.items() if key in ("src", "href")]
    assert all(link.startswith(("#", "data:image/png;base64,")) for link in links)
    assert not {tag for tag, _ in page.tags} & {"link", "iframe", "object"}
    assert html.count("<script") == 2 and "default-src 'none'" in html  # the data, and the code
    assert MARKUP in page.text and EMPTY in page.text
    assert not re.search(r"://|url\(|@import|hunter2", html)
    assert folder.name not in html


def test_findings_come_first_and_quote_the_run(html, folder):
    page = Page(html)
    sections = [given["id"] for tag, given in page.tags if tag == "h2"]
    assert " ".join(sections) == "findings assets links leads kernels quality failures settings"
    cell = mqdist.open_kernels(folder / "store").sel(target="B", source=MARKUP)
    within, pooled = (
        f"{cell[n]:.3f} ± {cell[f'{n}_se']:.3f}" for n in ("phi_within_sum", "phi_sum")
    )
    assert f"from {MARKUP} on B: {within}" in page.text
    assert ["Hawkes", MARKUP, "B", within, pooled] in [row[:5] for row in page.rows]
    assert "significant for 2 of 2 assets" in page.text
    assert "Since the run of 2013-02-15" in page.text
    assert "Zumbach" not in page.text + "".join(page.pictures)  # it is not in the model


def test_quality_and_failures_name_the_asset(html, folder):
    quality, failure = (row for row in Page(html).rows if row[:1] == [EMPTY])
    assert quality[1:3] == ["6.0%", "3"]
    assert failure[1].startswith("too few days")


@pytest.mark.slow
def test_a_named_run_is_reported_up_to_its_own_date(folder):
    earlier = mqdist.open_history(folder / "store")["run"].values[0]
    page = Page(report_page(Location.of(folder / "store"), earlier))
    assert "Volatility feedback to 2013-02-15" in page.text and "Since" not in page.text
    assert ["B", "100.0%", "33"] in [row[:3] for row in page.rows]


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", ['layout = "pairs"', 'layout = "factor"\nfactors = ["S0"]\nsectors.S1 = ["S2", "S3"]']
)
def test_a_large_universe_is_summarised(tmp_path, client, model):
    assets = [f"S{n}" for n in range(14)]
    catalog = publish(tmp_path, assets, f'terms = ["hawkes"]\n{model}')
    links = mqdist.calibrate(catalog, client=client).mq.links(top=None)
    page = Page(report_page(Location.of(tmp_path / "store"), None))
    assert page.pictures[0] == "Hawkes kernel φ across assets"
    assert ("Spillovers after all feedback" in page.pictures) == ("factor" in model)
    assert ["S0", str((links["source"] == "S0").sum())] in page.rows
    assert "of 13 assets" in page.text
    assert (["S1", "itself"] in [row[:2] for row in page.rows]) == ("sectors" in model)


@pytest.mark.slow
def test_chosen_assets_are_drawn_and_must_exist(folder, tmp_path, capsys):
    command = ["report", str(folder / "store"), "-o", str(tmp_path / "page.html"), "--assets"]
    assert main([*command, "B,b"]) == 2 and "no asset 'b'" in capsys.readouterr().err
    assert not (tmp_path / "page.html").exists()
    assert main([*command, EMPTY]) == 0  # it has no kernels
    assert "Hawkes kernel φ" not in Page((tmp_path / "page.html").read_text("utf-8")).pictures
