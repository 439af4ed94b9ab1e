"""After an upgrade, no compiled code, stored sum or worker of the old source is used."""

import importlib
import shutil
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
import xarray as xr

import mqdist
from tests.execution.support import finished, installed_copy, started

CALLEE = """
from typing import NamedTuple
from mqdist.model.compiled import compiled
SCALE = 2
class Pair(NamedTuple):
    a: int
    b: int
@compiled
def inner(x):
    return SCALE * x + 1
@compiled
def unrelated(x):
    return x + 100
"""
CALLER = """
from mqdist.model.compiled import compiled
from loops.callee import Pair, inner
@compiled
def outer(pair):
    return inner(pair.a)
"""


@pytest.fixture
def loops(tmp_path, monkeypatch):
    """Calls `outer` as a new process would: its result, and whether it had to be compiled."""
    (tmp_path / "loops").mkdir()
    (tmp_path / "loops/caller.py").write_text(CALLER)
    (tmp_path / "loops/callee.py").write_text(CALLEE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def call(old="", new=""):
        (tmp_path / "loops/callee.py").write_text(CALLEE.replace(old, new, 1))
        try:
            caller = importlib.import_module("loops.caller")
            return caller.outer(caller.Pair(a=3, b=5)), bool(caller.outer.stats.cache_misses)
        finally:
            for name in ("loops", "loops.caller", "loops.callee"):
                sys.modules.pop(name, None)

    return call


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("x + 1", "x - 1", (5, True)),
        ("SCALE = 2", "SCALE = 3", (10, True)),
        ("a: int\n    b: int", "b: int\n    a: int", (7, True)),
        ("x + 100", "x + 200", (7, False)),
        ("SCALE = 2", "# A remark.\nSCALE = 2", (7, False)),
    ],
)
def test_a_loop_is_compiled_again_exactly_when_what_it_uses_changes(loops, old, new, expected):
    assert loops() == (7, True)
    assert loops(old, new) == expected


def test_damaged_compiled_code_is_replaced(loops, tmp_path):
    loops()
    for file in (files := list(tmp_path.rglob("*.code"))):
        file.write_bytes(file.read_bytes()[:-9])
    assert files and loops() == (7, True) and loops() == (7, False)


AT_ONCE = """
import sys
from loops.caller import Pair, outer
print(flush=True)
sys.stdin.readline()
print(outer(Pair(3, 5)), len(outer.stats.cache_misses))
"""


def test_processes_compile_a_loop_once_between_them(loops, tmp_path):
    command, options = [sys.executable, "-c", AT_ONCE], {"cwd": tmp_path, "stdin": -1}
    options["variables"] = {"NUMBA_CACHE_DIR": tmp_path / "cache"}
    with started(command, **options) as first, started(command, **options) as second:
        for process in (first, second):
            process.stdout.readline()
        for process in (first, second):
            print(file=process.stdin, flush=True)
        assert sorted(finished(process).out for process in (first, second)) == ["7 0\n", "7 1\n"]


def test_changed_source_is_news_and_reuses_no_sums(published, tmp_path, last_night):
    with published.start(cwd=installed_copy(tmp_path / "same")) as driver:
        assert "Nothing new" in finished(driver).out
    with published.start(cwd=installed_copy(tmp_path / "changed", edited=True)) as driver:
        assert "Published" in finished(driver).out
    assert published.summary["sums_reused"] == 0
    xr.testing.assert_allclose(published.kernels(), last_night.kernels())


READ_ONLY = """
import sys, numpy, mqdist
from mqdist.model.windows import whole_windows
print(float(mqdist.open_kernels(sys.argv[1])["phi_sum"].sum()), mqdist.fit.__name__)
print(whole_windows(numpy.ones((1, 4), bool), 2).sum())
"""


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


@pytest.fixture
def primitives(tmp_path, monkeypatch):
    """Compiles a loop over all of the vector code afresh, and checks it against NumPy."""
    from mqdist.estimation.regression import simd
    from mqdist.estimation.regression.simd import convolve, gram_tile, multiply, multiply_add
    from mqdist.model.compiled import VECTOR_CODE, compiled

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(VECTOR_CODE, "on", True)

    def check():
        @compiled
        def loop(x, y, out):
            gram_tile(out, 0, x, 64, y, 0, 64)
            convolve(out, 64, x, 70, y, 3, 7)
            multiply(out, 128, x, 0, y, 64, 64)
            multiply_add(out, 128, x, 64, y, 0, 64)
            simd.prefetch(x, 0)

        x, y = np.random.default_rng(0).standard_normal((2, 5, 64), np.float32)
        loop(x, y, out := simd.aligned(3, 64))
        close = {"rtol": 1e-5, "atol": 1e-5}
        np.testing.assert_allclose(out[0, :16].reshape(4, 4), x[1:] @ y[:4].T, **close)
        np.testing.assert_allclose(out[1], np.convolve(x.ravel(), y[0, 3:10])[70:134], **close)
        np.testing.assert_allclose(out[2], x[0] * y[1] + x[1] * y[0], **close)
        return "xxgemm" in loop.inspect_llvm(loop.signatures[0])

    return check


@pytest.mark.filterwarnings("error")
def test_the_vector_code_compiles_here(primitives):
    assert not primitives()


def test_blas_takes_over_with_a_warning_when_the_vector_code_is_invalid(primitives, monkeypatch):
    from mqdist.estimation.regression.simd import _Vectors

    def invalid(self, a, b, c):  # only LLVM itself finds this fault
        total = self.builder.fadd(a, b)
        total.opname = "no_such_instruction"
        return total

    monkeypatch.setattr(_Vectors, "multiply_add", invalid)
    with pytest.warns(RuntimeWarning, match="does not compile here.*MQDIST_SIMD=0"):
        assert primitives()


ON_BLAS = """
import sys, mqdist
from mqdist.model.compiled import VECTOR_CODE
mqdist.calibrate(sys.argv[1])
print(VECTOR_CODE.on)
"""


def test_a_whole_run_on_blas_gives_the_same_kernels(fresh, last_night):
    command = [sys.executable, "-c", ON_BLAS, fresh.catalog]
    with started(command, variables={"MQDIST_SIMD": 0}) as driver:
        assert finished(driver) == (0, "False\n", "")
    found, expected = fresh.kernels(), last_night.kernels()
    for name in ("phi", "leverage", "K"):
        assert (abs(found[name] - expected[name]) <= 0.01 * expected[f"{name}_se"]).all()
