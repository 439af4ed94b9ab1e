"""Stores written by each released format still open whole, and can be added to.

`python -m tests.formats.test_formats` writes the archive of a new format. Never replace an old one.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mqdist
from mqdist.schema.version import STORE_FORMAT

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
    stamps = pd.bdate_range("2024-01-02 10:00", periods=DAYS + 1, normalize=False)[days]
    stamps = (stamps.values[:, None] + np.arange(MINUTES).astype("m8[m]")).ravel()
    close = 100 + np.random.default_rng(0).normal(0, 0.1, (2, len(stamps))).round(2)
    prices = {"open": 100, "high": 101, "low": 99, "close": close.ravel()}
    rows = {"symbol": np.repeat(["A", "B"], len(stamps)), "timestamp": np.tile(stamps, 2), **prices}
    pd.DataFrame(rows).to_csv(folder / "bars" / name, index=False)


@pytest.mark.parametrize("version", range(1, STORE_FORMAT + 1))
def test_a_released_store_opens_and_grows(tmp_path, client, version):
    shutil.unpack_archive(HERE / f"format-{version}.tar.xz", tmp_path, filter="data")
    store, expected = tmp_path / "store", np.load(tmp_path / "kernels.npz")
    closes = pd.read_csv(tmp_path / "bars" / "history.csv")["close"]
    np.testing.assert_array_equal(mqdist.open_bars(store)["close"].values.ravel(), closes)
    assert (mqdist.open_quality(store)["bars"] == MINUTES).all()
    kernels = mqdist.open_kernels(store)
    for opened in (kernels, xr.open_zarr(store / "runs" / kernels.attrs["run"])):
        for name, values in expected.items():
            np.testing.assert_array_equal(opened[name], values, err_msg=name)

    (tmp_path / "bars" / "history.csv").unlink()
    write_bars(tmp_path, "night.csv", slice(DAYS, None))
    mqdist.ingest(tmp_path / "catalog.toml", client=client)
    mqdist.calibrate(tmp_path / "catalog.toml", client=client)
    assert mqdist.open_history(store)["days"].values[:, 1, 0].tolist() == [DAYS - 10, DAYS - 9]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "bars").mkdir()
        write_bars(folder, "history.csv", slice(DAYS))
        (folder / "catalog.toml").write_text(CATALOG)
        run = mqdist.calibrate(folder / "catalog.toml")
        numbers = {name: cube.values for name, cube in run.items() if cube.dtype.kind in "fib"}
        np.savez(folder / "kernels.npz", **numbers)
        shutil.make_archive(str(HERE / f"format-{STORE_FORMAT}"), "xztar", folder)
