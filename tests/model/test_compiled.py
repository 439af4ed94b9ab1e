"""Compiled code is reused, but never after a change to anything that went into it."""

import importlib
import importlib.util
import os
import pickle
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import pytest
from filelock import FileLock

import mqdist
from mqdist.model import code_cache

SOURCES = {
    "__init__": "",
    "constants": "SCALE = 2\n",
    "unrelated": "OFFSET = 100\n",
    "callee": """
from typing import NamedTuple
from loops import (
    constants,
)
from mqdist.model.compiled import compiled
class Pair(NamedTuple):
    a: int
    b: int
@compiled
def inner(x):
    return constants.SCALE * x + 1
""",
    "caller": """
from mqdist.model.compiled import compiled
from loops.callee import Pair, inner
@compiled
def outer(pair):
    return inner(pair.a)
""",
}


def forget():
    for name in SOURCES:
        sys.modules.pop(f"loops.{name}", None)
    sys.modules.pop("loops", None)
    for remembering in ("folder_for", "_text", "_imports", "_root"):
        getattr(code_cache, remembering).cache_clear()


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Edits the package `loops`, and imports `caller` as a new process would."""
    (tmp_path / "loops").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def install(old="", new="", *, restart=True):
        for name, text in SOURCES.items():
            file, text = tmp_path / f"loops/{name}.py", text.replace(old, new, 1)
            if not file.exists() or file.read_text() != text:
                file.write_text(text)
        forget()
        if restart:
            monkeypatch.setattr(code_cache, "IMPORTED_AT", time.time())
        return importlib.import_module("loops.caller")

    yield install
    forget()


def called(caller):
    """The result, and whether it had to be compiled."""
    return caller.outer(caller.Pair(a=3, b=5)), bool(caller.outer.stats.cache_misses)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("x + 1", "x - 1", (5, True)),
        ("SCALE = 2", "SCALE = 3", (10, True)),
        ("a: int\n    b: int", "b: int\n    a: int", (7, True)),
        ("OFFSET = 100", "OFFSET = 200", (7, False)),
    ],
)
def test_a_loop_is_compiled_again_when_what_it_imports_changes(install, old, new, expected):
    assert called(install()) == (7, True)
    assert called(install(old, new)) == expected
    assert numba.config.CACHE_DIR == ""


def test_a_process_that_outlives_an_upgrade_saves_no_code(install):
    install()
    time.sleep(0.05)  # file times are coarser than the clock
    assert install("SCALE = 2", "SCALE = 3", restart=False).outer.stats.cache_path is None


def test_old_folders_do_not_pile_up(install, tmp_path):
    for scale in range(code_cache.KEPT_FOLDERS + 2):
        caller = install("SCALE = 2", f"SCALE = {scale}")
        time.sleep(0.02)
    kept = list(tmp_path.rglob("loops.caller-*"))
    assert len(kept) == code_cache.KEPT_FOLDERS
    assert Path(caller.outer.stats.cache_path).parent in kept


@pytest.mark.parametrize(("suffix", "length"), [("nbc", -9), ("nbi", -9), ("nbi", 0)])
def test_damaged_compiled_code_is_replaced(install, tmp_path, suffix, length):
    called(install())
    for file in (files := list(tmp_path.rglob(f"*.{suffix}"))):
        file.write_bytes(file.read_bytes()[:length])
    assert files and called(install()) == (7, True) and called(install()) == (7, False)


def test_code_is_saved_under_the_folders_lock(install, monkeypatch):
    caller, replace, held = install(), os.replace, []

    def is_held(folder):
        try:
            with FileLock(folder / "lock", timeout=0):
                return False
        except TimeoutError:
            return True

    def watched(source, target):
        held.append(is_held(Path(target).parents[1]))
        replace(source, target)

    monkeypatch.setattr(os, "replace", watched)
    called(caller)
    assert held == [True] * 4  # an index and the code, for each of two loops
    assert not is_held(Path(caller.outer.stats.cache_path).parent)


def test_a_full_disk_costs_only_the_saving(install, monkeypatch, caplog):
    monkeypatch.setattr(code_cache, "ROOM_BYTES", np.inf)
    monkeypatch.setenv("XDG_CACHE_HOME", os.devnull)
    assert called(install()) == called(install()) == (7, True)
    assert "Set NUMBA_CACHE_DIR" in caplog.text


def operations(monkeypatch, *, vector_code=True):
    """A new copy of `simd`, compiled and checked against NumPy. Whether it calls BLAS."""
    monkeypatch.setattr(code_cache, "VECTOR_CODE", vector_code)
    monkeypatch.setattr("mqdist.model.compiled.folder_for", lambda module: None)
    spec = importlib.util.find_spec("mqdist.estimation.regression.simd")
    spec.loader.exec_module(simd := importlib.util.module_from_spec(spec))

    @numba.njit
    def loop(x, y, out):
        simd.gram_tile(out, 0, x, 64, y, 0, 64)
        simd.convolve(out, 64, x, 70, y, 3, 7)
        simd.multiply(out, 128, x, 0, y, 64, 64)
        simd.multiply_add(out, 128, x, 64, y, 0, 64)
        simd.prefetch(x, 0)

    x, y = np.random.default_rng(0).standard_normal((2, 5, 64), np.float32)
    loop(x, y, out := simd.aligned(3, 64))
    close = {"rtol": 1e-5, "atol": 1e-5}
    np.testing.assert_allclose(out[0, :16].reshape(4, 4), x[1:] @ y[:4].T, **close)
    np.testing.assert_allclose(out[1], np.convolve(x.ravel(), y[0, 3:10])[70:134], **close)
    np.testing.assert_allclose(out[2], x[0] * y[1] + x[1] * y[0], **close)
    return "xxgemm" in loop.inspect_llvm(loop.signatures[0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("features", ["", "+avx512f"])
def test_the_vector_code_compiles_at_both_widths(monkeypatch, features):
    numba.njit(lambda: 0)()  # numba now knows the real processor, and keeps to it
    monkeypatch.setattr(numba.config, "CPU_FEATURES", features)
    assert not operations(monkeypatch)


def test_plain_code_takes_over_with_a_warning_when_llvm_rejects_the_vector_code(monkeypatch):
    from llvmlite import binding

    parse = binding.parse_assembly

    def choosy(text, *context):
        return parse(text.replace('@"trial"', "no such syntax"), *context)

    monkeypatch.setattr(binding, "parse_assembly", choosy)
    with pytest.warns(RuntimeWarning, match="does not compile here.*MQDIST_SIMD=0"):
        assert operations(monkeypatch)


WITHOUT_A_COMPILER = """
import sys, xarray, mqdist, pickle
series = pickle.load(sys.stdin.buffer)
pickle.dump(mqdist.fit(series, lags=4, memory=True), sys.stdout.buffer)
"""


@pytest.mark.slow
def test_a_fit_in_plain_python_equals_the_compiled_one():
    process = mqdist.Process.exponential(np.ones(2), n_H=0.4 * np.eye(2), beta=0.5, lags=4)
    series = mqdist.simulate(process, days=40, minutes=60, seed=0)
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_A_COMPILER],
        input=pickle.dumps(series),
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        stdout=subprocess.PIPE,
        check=True,
    )
    found, expected = pickle.loads(done.stdout), mqdist.fit(series, lags=4, memory=True)
    for name in ("phi", "leverage", "K"):
        assert (abs(found[name] - expected[name]) <= 0.01 * expected[f"{name}_se"]).all()
