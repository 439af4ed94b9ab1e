"""The report of a universe in a real browser, at a laptop's width and a phone's."""

import os
import shutil

import numpy as np
import pytest

import mqdist
from mqdist.cli.main import main
from mqdist.plots.report.findings import number
from tests.stores import FIELDS, catalog
from tests.support import simulate

NAMES = ("chromium", "chromium-browser", "google-chrome")
BROWSER = os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, NAMES)), None)
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not BROWSER, reason="needs Chromium, on PATH or named by CHROMIUM"),
]
playwright = pytest.importorskip("playwright.sync_api", reason='needs: pip install ".[dev]"')

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]
MARKUP = "</script><img src=x onerror=alert(1)>"
ASSETS = ["INDEX", MARKUP, *(f"S{n}" for n in range(2, 14))]
WIDTHS = {"laptop": 1366, "phone": 360}


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    """The page and the kernels of each layout. INDEX excites the rest, and S13 has three days."""
    folder = tmp_path_factory.mktemp("universe")
    n_H = 0.4 * np.eye(len(ASSETS))
    n_H[1:, 0] = 0.4
    process = mqdist.Process.exponential(np.full(len(n_H), 0.3), n_H, 0.5, lags=4, assets=ASSETS)
    bars = simulate(process, days=150, minutes=60, bars=True, seed=0)[FIELDS]
    catalog(folder, bars.where((bars["asset"] != "S13") | (bars["day"] < bars["day"][3])))
    found = {}
    for layout, keys in {"pairs": {}, "factor": {"factors": ["INDEX"]}}.items():
        model = {"lags": 4, "layout": layout, "terms": ["hawkes", "leverage"], **keys}
        path = catalog(folder, model=model | {"time_reversal": layout == "pairs"})
        found[layout] = folder / f"{layout}.html", mqdist.calibrate(path)
        assert main(["report", str(path), "-o", str(found[layout][0]), "--assets", "S3", "S4"]) == 0
    return found


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=BROWSER, args=QUIET)


@pytest.fixture(params=WIDTHS)
def opened(request, browser, reports):
    """Opens a layout's page offline. It must then ask for nothing, fail in nothing, and fit."""
    width, faults = WIDTHS[request.param], []
    page = browser.new_page(viewport={"width": width, "height": 760}, offline=True)
    page.set_default_timeout(120_000)
    for event in ("pageerror", "console", "dialog", "requestfailed"):
        page.on(event, lambda fault: faults.append(fault))

    def open_page(layout):
        page.goto(reports[layout][0].as_uri())
        page.wait_for_selector("#map canvas")
        return page, reports[layout][1]

    yield open_page
    assert page.evaluate("document.documentElement.scrollWidth") <= width and not faults
    page.close()


def rows(table):
    return table.evaluate(
        "t => [...t.tBodies[0].rows].map(r => [...r.cells].map(c => c.textContent))"
    )


def heights(line):
    return np.array([point.split(",")[1] for point in line.get_attribute("points").split()], float)


def test_a_search_shows_an_assets_links_leads_and_quality(opened):
    page, kernels = opened("pairs")
    assert page.locator("article h3").all_inner_texts() == ["S3", "S4"]
    page.fill("#search", "onerror")
    assert page.locator("article h3").all_inner_texts() == [MARKUP]
    links, leads = page.locator("article table").all()
    for table, found, value, se in [
        (links, kernels.mq.links(top=None), "within", "within_se"),
        (leads, kernels.mq.leads(top=None), "difference", "se"),
    ]:
        found = found[(found["target"] == MARKUP) != (found["source"] == MARKUP)]
        shown = {tuple(row[:3]): row[3] for row in rows(table) if row[1] != row[2]}
        assert len(shown) == len(found) > 0
        for _, row in found.iterrows():
            assert shown[row["kind"].title(), row["source"], row["target"]] == number(
                row[value], row[se]
            )
    assert "100.0%" in page.inner_text("article")

    page.fill("#search", "s13")
    assert "too few days" in page.inner_text("article") and "2.0%" in page.inner_text("article")
    page.fill("#search", "nothing")
    assert page.inner_text("#matches") == "No asset has that name."


def test_a_stocks_kernels_stand_against_its_pools(opened):
    page, kernels = opened("factor")
    page.fill("#search", "S5")
    cell = kernels.sel(target="S5", source="INDEX", pool="(all)")
    for tab, name, driver in [("itself", "phi_self", "(itself)"), ("INDEX", "phi", "INDEX")]:
        page.get_by_role("button", name=f"From {tab}").click()
        drawn = np.r_[heights(page.locator(".kernel").first), heights(page.locator(".peers").first)]
        values = np.r_[cell[name], cell["pool_phi"].sel(driver=driver)]
        assert np.corrcoef(-drawn, values)[0, 1] > 0.9999  # one scale for both
    assert "Pool of all stocks" in page.inner_text("article")
    assert "time_reversal" in page.inner_text("article")


def test_tables_sort_by_number_across_their_hidden_rows(opened):
    page, _ = opened("pairs")
    table = page.locator("#universe")
    assert table.locator("tbody tr:visible").count() == 10
    for sign in (-1, 1):
        table.get_by_text("Own ΣL").click()
        values = [float(row[2].split()[0].replace("−", "-")) for row in rows(table)]
        assert min(values) < 0 < max(values) and (sign * np.diff(values) >= 0).all()
    table.get_by_text("Asset").click()
    page.click("text=Show all 13 rows")
    assert table.locator("td.name:visible").all_inner_texts()[2:] == ASSETS[2:13]
    table.get_by_text("S7").click()
    assert page.inner_text("article h3") == "S7"


def test_the_map_reads_out_the_cell_between_two_names(opened):
    page, kernels = opened("pairs")
    page.select_option("[aria-label=Size]", "With names")
    page.select_option("[aria-label=Order]", "By name")
    page.locator("#map canvas").scroll_into_view_if_needed()
    column, row = (
        page.locator(f"#map .{edge}").get_by_text(name, exact=True).bounding_box()
        for edge, name in [("top", "INDEX"), ("side", "S6")]
    )
    page.mouse.click(column["x"] + column["width"] / 2, row["y"] + row["height"] / 2)
    cell = kernels.sel(target="S6", source="INDEX")
    text = number(float(cell["phi_within_sum"]), float(cell["phi_within_sum_se"]))
    assert page.inner_text(".readout") == f"From INDEX on S6: {text}"
    layers = page.locator("[aria-label='What to map'] option").all_inner_texts()
    assert {"Links: Hawkes feedback Σφ", "Leads: Hawkes feedback Σφ"} <= set(layers)
