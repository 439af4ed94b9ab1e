"""The report and the summary take any run: of each method and layout, daily, thinned or old."""

import gzip
import json
import re
import shutil
from base64 import b64decode
from pathlib import Path

import pytest

import mqdist
from mqdist.plots.report import report_page
from mqdist.store.location import Location
from tests.stores import FIELDS, catalog, simulated_bars
from tests.support import mild, simulate

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.fixture(autouse=True)
def _undrawn(monkeypatch):
    """Figures are made, but rendering them is most of a report's time."""
    monkeypatch.setattr("mqdist.plots.report.figures.png", lambda figure: b"")


def checked(folder, run=None):
    """The page, whose own Hawkes kernels for the script must be those of the summaries."""
    kernels = mqdist.open_kernels(folder / "store", run)
    page = report_page(Location.of(folder / "store"), run)
    data = json.loads(gzip.decompress(b64decode(re.search(r'gzip">(.*?)<', page)[1])))
    own = [view for view in data["views"] if view["own"]]
    assert len(own) == kernels.sizes["target"]
    for view in own:
        terms = kernels.mq.summary(data["assets"][view["target"]]).terms
        (total,) = terms.query("kind == 'hawkes' and effect == 'own'")["value"]
        assert sum(view["curves"]["hawkes"][0]) == pytest.approx(total, abs=0.005)
        assert view["peers"] in data["peers"]
    return page


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "said"),
    [
        ({"assets": ["A"]}, "No cross effect was fitted"),
        ({"pairs": [["A", "B"]], "time_reversal": True}, "both ways in time"),
        ({"layout": "joint", "method": "likelihood"}, "Spillovers after all feedback"),
        ({"method": "paper", "jackknife": False}, "No cross effect was tested"),
        (
            {"layout": "factor", "factors": ["(market)"], "memory": True, "time_reversal": True},
            "Who leads",
        ),
    ],
)
def test_each_method_and_layout(tmp_path, model, said):
    mqdist.calibrate(catalog(tmp_path, simulated_bars(days=60), model=model))
    assert said in checked(tmp_path)


@pytest.mark.parametrize("version", [1, 2])
def test_the_runs_of_earlier_releases(tmp_path, version):
    shutil.unpack_archive(FORMATS / f"format-{version}.tar.xz", tmp_path, filter="data")
    assert ("older than the within-day tests" in checked(tmp_path)) == (version == 1)


def test_a_run_that_has_lost_its_full_cubes(tmp_path):
    path = catalog(tmp_path, simulated_bars(2, days=60), run={"keep_full": 1})
    first = mqdist.calibrate(path, until="2013-03-20").attrs["run"]
    mqdist.calibrate(path)
    assert "K" not in mqdist.open_kernels(path, first)
    assert "Hawkes kernel φ" in checked(tmp_path, first)


def test_daily_bars(tmp_path):
    bars = simulate(mild(3, lags=5), days=900, minutes=1, bars=True, unit=0.01, seed=0)[FIELDS]
    model = {"layout": "factor", "factors": ["(market)"], "memory": True}
    mqdist.write_bars(bars, tmp_path / "store", session={"daily": True})
    (path := tmp_path / "catalog.toml").write_text(
        'store = "store"\nsession.daily = true\n[model]\nlags = 5\n'
        + "".join(f"{key} = {json.dumps(value)}\n" for key, value in model.items())
    )
    kernels = mqdist.calibrate(path)
    text = checked(tmp_path).partition("<script")[0] + str(kernels.mq.summary("A"))
    assert "spans of 12 weeks" in text and not re.search(
        "(?i)within.day|minutes", text.replace("bar_minutes", "")
    )
    assert "time_reversal=True" not in text  # it would be refused
    assert "(days)" in mqdist.plots.kernel_grid(kernels).get_supxlabel()
    with pytest.raises(mqdist.InputError, match="daily bars"):
        mqdist.plots.intraday_profiles(bars)
