"""A store on a server that has real folders, and writes files bit by bit."""

import sys

import pytest
import xarray as xr

from tests.execution.support import LOOPBACK, logged, started


@pytest.mark.slow
def test_a_store_on_ftp_matches_one_on_a_disk(fresh, last_night, tmp_path):
    (root := tmp_path / "server").mkdir()
    server = [sys.executable, "-m", "pyftpdlib", "-i", LOOPBACK, "-p", 0, "-w", "-d", root]
    with started(server, tmp_path / "log") as process:
        address = logged(tmp_path / "log", r"server on ([\d.]+:\d+)\D", process)
        fresh.store_at(f"ftp://{address}/new/store", {})
        outcome = fresh.run()
        assert outcome.code == 0, outcome.err
        assert "Nothing new" in fresh.run().out
        xr.testing.assert_equal(fresh.kernels(), last_night.kernels())
        xr.testing.assert_equal(fresh.bars(), last_night.bars())
    assert not list(root.rglob("*.partial"))
