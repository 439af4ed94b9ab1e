"""Stores written by each released format still open whole, and can be added to.

`python -m tests.formats.test_formats` writes the archive of a new format. Never replace an old one.
"""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mqdist
from mqdist.cli.main import main
from mqdist.plots.report import report_page
from mqdist.schema.version import STORE_FORMAT, VERSION
from mqdist.store.location import Location

HERE = Path(__file__).parent
DAYS, MINUTES = 30, 20
CATALOG = """\
store = "store"
session = { end = "10:20" }
source = [{ files = "bars/*.csv", timezone = "America/New_York" }]
prepare = { window = 10 }
model = { lags = 2, layout = "factor", factors = ["A"] }
"""


def write_bars(folder, name, days):
    stamps = pd.bdate_range("2024-01-02 10:00", periods=DAYS + 2, normalize=False)[days]
    stamps = (stamps.values[:, None] + np.arange(MINUTES).astype("m8[m]")).ravel()
    close = 100 + np.random.default_rng(0).normal(0, 0.1, (2, len(stamps))).round(2)
    prices = {"open": 100, "high": 101, "low": 99, "close": close.ravel()}
    rows = {"symbol": np.repeat(["A", "B"], len(stamps)), "timestamp": np.tile(stamps, 2), **prices}
    pd.DataFrame(rows).to_csv(folder / "bars" / name, index=False)


def unpacked(version, folder):
    shutil.unpack_archive(HERE / f"format-{version}.tar.xz", folder, filter="data")
    return folder / "catalog.toml"


def night(catalog):
    summary = catalog.with_name("summary.json")
    assert main(["run", str(catalog), "--summary", str(summary)]) == 0
    return json.loads(summary.read_text())


@pytest.mark.parametrize("version", range(1, STORE_FORMAT + 1))
def test_a_released_store_opens_and_grows(tmp_path, version):
    catalog = unpacked(version, tmp_path)
    store, expected = tmp_path / "store", np.load(tmp_path / "kernels.npz")
    closes = pd.read_csv(tmp_path / "bars" / "history.csv")["close"]
    np.testing.assert_array_equal(mqdist.open_bars(store)["close"].values.ravel(), closes)
    assert (mqdist.open_quality(store)["bars"] == MINUTES).all()
    kernels = mqdist.open_kernels(catalog)
    for opened in (kernels, xr.open_zarr(store / "runs" / kernels.attrs["run"])):
        for name, values in expected.items():
            np.testing.assert_array_equal(opened[name], values, err_msg=name)

    (tmp_path / "bars" / "history.csv").unlink()
    write_bars(tmp_path, "night.csv", slice(DAYS, DAYS + 1))
    assert night(catalog)["previous_run"] == kernels.attrs["run"]
    assert json.loads((store / "mqdist.json").read_text()) == {"format_version": STORE_FORMAT}
    assert mqdist.open_history(store)["days"].values[-2:, 1, 0].tolist() == [DAYS - 10, DAYS - 9]


@pytest.mark.slow
@pytest.mark.parametrize("as_released", [False, True])
def test_the_night_after_an_upgrade_says_that_the_method_changed(tmp_path, capsys, as_released):
    catalog = unpacked(1, tmp_path)
    expected = [f"mqdist 0.1.0 became {VERSION}"]
    if as_released:
        text = CATALOG.replace("10 }", '10, seasonality = "paper", flat = "keep" }')
        catalog.write_text(text.replace("lags = 2", "lags = 2, cap = inf"))
    else:
        expected += [
            '[prepare] flat = "keep" became "missing"',
            '[prepare] seasonality = "paper" became "smooth"',
            '[prepare] shape = "blurred" became "sharp"',
            "[model] cap = inf became 50.0",
        ]
    write_bars(tmp_path, "night.csv", slice(DAYS, DAYS + 1))
    summary = night(catalog)
    assert (summary["method_changed"], summary["largest_changes"]) == (expected, [])
    assert "WARNING The method changed" in capsys.readouterr().err
    page = report_page(Location.of(tmp_path / "store"), None)
    assert "The method changed" in page and "largest move" not in page
    assert mqdist.open_history(catalog)["mqdist_version"].values.tolist() == ["0.1.0", VERSION]

    write_bars(tmp_path, "night2.csv", slice(DAYS + 1, None))
    summary = night(catalog)
    assert summary["largest_changes"] and not summary["method_changed"]


def test_corrections_win_in_a_first_format_store_that_was_moved(tmp_path):
    catalog, file = unpacked(1, tmp_path), tmp_path / "bars/history.csv"
    (tmp_path / "big").mkdir()
    (tmp_path / "store").rename(tmp_path / "big/store")
    catalog.write_text(CATALOG.replace('"store"', '"big/store"'))
    (rows := pd.read_csv(file).eval("high = high + 1")).to_csv(file, index=False)
    assert mqdist.ingest(catalog).bars_replaced == len(rows)


@pytest.mark.parametrize(("version", "days"), [(2, 1), (3, 3)])
def test_a_removal_in_a_kept_store_is_restored(tmp_path, monkeypatch, version, days):
    monkeypatch.setattr("mqdist.ingestion.load.removals.RESTORABLE_DAYS", 10**5)
    catalog = unpacked(version, tmp_path)
    assert main(["restore", str(catalog), "1"]) == 0
    assert mqdist.open_bars(catalog)["close"].sel(asset="C").count() == days * MINUTES


def test_a_kept_store_has_a_thinned_run_and_a_spare_manifest(tmp_path):
    catalog = unpacked(3, tmp_path)
    assert mqdist.open_history(catalog).load()["full"].values.tolist() == [False, True]
    bars = mqdist.open_bars(catalog).load()
    (tmp_path / "store/bars/manifest.json").unlink()
    assert not mqdist.ingest(catalog, full=True).changed
    xr.testing.assert_equal(mqdist.open_bars(catalog), bars)


@pytest.mark.parametrize("version", [1, 2])
def test_the_pieces_of_an_older_store_pass_for_sound(tmp_path, caplog, version):
    mqdist.ingest(unpacked(version, tmp_path), full=True)
    assert "Repaired" not in caplog.text


def write_kept_store(folder):
    """With a removal whose files shared a piece, and a thinned run before the latest."""
    (folder / "bars").mkdir()
    write_bars(folder, "history.csv", slice(DAYS))
    (catalog := folder / "catalog.toml").write_text(CATALOG + "run = { keep_full = 1 }\n")
    mistaken = pd.read_csv(folder / "bars/history.csv")[: 3 * MINUTES].assign(symbol="C")
    for day, rows in mistaken.groupby(mistaken["timestamp"].str[:10]):
        rows.to_csv(folder / f"bars/mistake-{day}.csv", index=False)
    mqdist.ingest(catalog)
    for mistake in folder.glob("bars/mistake-*"):
        mistake.unlink()
    main(["remove", str(catalog), "--asset", "C"])
    mqdist.calibrate(catalog, until="2024-02-09")
    run = mqdist.calibrate(catalog)
    numbers = {name: cube.values for name, cube in run.items() if cube.dtype.kind in "fib"}
    np.savez(folder / "kernels.npz", **numbers)
    shutil.make_archive(str(HERE / f"format-{STORE_FORMAT}"), "xztar", folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_kept_store(Path(scratch))
