"""Real minute bars, through the example catalogs as they are."""

import json
from pathlib import Path

import numpy as np
import pytest

import mqdist
from mqdist.cli.main import main
from tests.support import NSE, needs_nse

pytestmark = needs_nse
CATALOGS = Path(__file__).parents[2] / "catalogs"


def run(folder, client, name, *edits):
    text = (CATALOGS / f"{name}.toml").read_text().replace('"data/', f'"{NSE.as_posix()}/')
    for old, new in edits:
        text = text.replace(old, new)
    path, summary = folder / "catalog.toml", folder / "summary.json"
    path.write_text(text)
    assert (
        main(["run", str(path), "--scheduler", client.scheduler.address, "--summary", str(summary)])
        == 0
    )
    return mqdist.open_kernels(folder / f"{name}-store"), json.loads(summary.read_text())


def test_indices(tmp_path, client, capsys):
    # The reference values below were made with the paper's seasonality, and without a cap.
    as_reference = "[model]", '[prepare]\nseasonality = "paper"\n[model]\ncap = inf'
    kernels, _ = run(tmp_path, client, "nse-indices", as_reference)
    broken = [line for line in capsys.readouterr().err.splitlines() if "Feed error" in line]
    assert ["BANKNIFTY on 2015-03-30" in broken[0], "BANKNIFTY on 2015-06-24" in broken[1]] == [
        True
    ] * 2
    cells = [
        kernels.sel(target=t, source=s) for t, s in (("NIFTY", "BANKNIFTY"), ("BANKNIFTY", "NIFTY"))
    ]
    # From an independent NumPy implementation, whose cleaning and basis differ.
    reference = {
        "phi_self_sum": [1.07, 0.93],
        "phi_sum": [0.42, 0.45],
        "phi_cross_sum": [-0.71, -0.57],
        "zumbach_self": [0.16, 0.10],
        "zumbach": [0.03, 0.09],
    }
    for name, values in reference.items():
        for cell, value in zip(cells, values, strict=True):
            assert abs(cell[name] - value) < 3 * cell[f"{name}_se"], name
    np.testing.assert_allclose(
        [cells[0]["leverage_self_sum"], cells[1]["leverage_sum"]], [-0.28, -0.16], atol=0.02
    )
    np.testing.assert_allclose(
        [cell["autocorrelation"] for cell in cells], [0.049, 0.019], atol=0.002
    )
    assert cells[0]["endogeneity"] < 1 < cells[0]["spectral_radius"]

    paper, _ = run(
        tmp_path,
        client,
        "nse-indices",
        ('method = "weighted"  #', 'method = "paper"\nsmooth = false  #'),
        ("memory = true", "memory = false"),
    )
    np.testing.assert_allclose(
        paper["phi_self_sum"].values[[1, 0], [0, 1]], [0.82, 0.80], atol=0.03
    )


@pytest.mark.slow
def test_stocks_against_the_index(tmp_path, client):
    kernels, summary = run(tmp_path, client, "nse-stocks")
    failed = summary["failed_assets"]
    assert failed and all(
        reason.startswith(("too sparse", "too few")) for reason in failed.values()
    )
    fitted = kernels.drop_sel(target=[*failed, "NIFTY"]).squeeze("source")
    assert fitted.sizes["target"] >= 8 and (fitted["status"] == "ok").all()
    assert fitted["beta"].sel(target="YESBANK") == pytest.approx(1.4, abs=0.4)
    assert 0.5 < fitted["phi_self_sum"].median() < 1
