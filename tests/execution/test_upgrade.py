"""After an upgrade, no stored sum or worker of the old source is used."""

import shutil
import sys
from pathlib import Path

import pytest
import xarray as xr

import mqdist
from tests.execution.support import finished, installed_copy, started


@pytest.mark.slow
def test_changed_source_is_news_and_reuses_no_sums(published, tmp_path, last_night):
    with published.start(cwd=installed_copy(tmp_path / "same")) as driver:
        assert "Nothing new" in finished(driver).out
    with published.start(cwd=installed_copy(tmp_path / "changed", edited=True)) as driver:
        assert "Published" in finished(driver).out
    assert published.summary["sums_reused"] == 0
    # That process compiled its loops, and gives the very bits of those that load them.
    xr.testing.assert_equal(published.kernels(), last_night.kernels())


READ_ONLY = """
import sys, numpy, mqdist
from mqdist.model.windows import whole_windows
print(float(mqdist.open_kernels(sys.argv[1])["phi_sum"].sum()), mqdist.fit.__name__)
print(whole_windows(numpy.ones((1, 4), bool), 2).sum())
"""


@pytest.mark.slow
def test_an_install_that_can_write_nowhere_works_and_says_so(last_night, tmp_path):
    site = installed_copy(tmp_path)
    for package in [marker.parent for marker in site.rglob("__init__.py")]:
        shutil.rmtree(package / "__pycache__", ignore_errors=True)
        (package / "__pycache__").touch()  # which stops root too
    nowhere = {"HOME": "/dev/null", "XDG_CACHE_HOME": "/dev/null", "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-c", READ_ONLY, last_night.store]
    with started(command, variables=nowhere, cwd=site) as process:
        code, out, err = finished(process)
    assert code == 0, err
    assert out.split() == [str(float(last_night.kernels()["phi_sum"].sum())), "fit", "2"]
    assert err.count("Set NUMBA_CACHE_DIR") == 1


def test_the_build_ignores_line_ends_and_what_only_shows_results(tmp_path):
    from mqdist.schema.build import source_digest

    package = installed_copy(tmp_path) / "mqdist"
    (package / "plots/__init__.py").write_text("")
    source = package / "model/layout.py"
    source.write_bytes(source.read_bytes().replace(b"\n", b"\r\n"))
    assert source_digest(package) == source_digest(Path(mqdist.__file__).parent)


ON_BLAS = """
import sys, mqdist
from mqdist.model.code_cache import VECTOR_CODE
mqdist.calibrate(sys.argv[1])
print(VECTOR_CODE)
"""


@pytest.mark.slow
def test_a_whole_run_on_blas_gives_the_same_kernels(fresh, last_night):
    command = [sys.executable, "-c", ON_BLAS, fresh.catalog]
    with started(command, variables={"MQDIST_SIMD": 0}) as driver:
        assert finished(driver) == (0, "False\n", "")
    found, expected = fresh.kernels(), last_night.kernels()
    for name in ("phi", "leverage", "K"):
        assert (abs(found[name] - expected[name]) <= 0.01 * expected[f"{name}_se"]).all()
