"""The forecasts of the example catalogs on real bars, fitted and scored on different days."""

from pathlib import Path

import numpy as np
import pytest

import mqdist
from tests.support import NSE, needs_nse

pytestmark = needs_nse


def scores_of(folder, client, name, until, **options):
    text = (Path(__file__).parents[2] / "catalogs" / f"{name}.toml").read_text()
    (path := folder / "catalog.toml").write_text(text.replace('"data/', f'"{NSE.as_posix()}/'))
    kernels = mqdist.calibrate(path, client=client, until=until)
    bars = mqdist.open_bars(folder / f"{name}-store").load()
    return mqdist.evaluate(kernels, bars, **options).set_index(["model", "asset"])


@pytest.mark.slow
def test_the_indices_beat_their_rivals_and_are_calibrated(tmp_path, client):
    scores = scores_of(tmp_path, client, "nse-indices", "2014-12-31")
    assert (scores.loc["no memory", "qlike"] < scores.loc["GJR-GARCH", "qlike"]).all()
    assert (scores.loc["range HAR", "excess"] > 0.012).all()
    assert (scores.loc["range HAR", "excess_30"] > 0).all()
    ours = scores.loc["mqdist"]
    np.testing.assert_allclose(ours[["ratio_first_hour", "ratio_later"]], 1, atol=0.05)
    np.testing.assert_allclose(ours[["below_1pct", "above_99pct"]], 0.01, atol=0.003)


@pytest.mark.slow
def test_stocks_on_few_ticks_do_not_lose_to_the_range_har(tmp_path, client):
    scores = scores_of(tmp_path, client, "nse-stocks", "2015-06-30", assets=["FSL", "UNITECH"])
    har = scores.loc["range HAR"]
    assert len(har) == 2 and (har["excess"] > -2 * har["se"]).all()
