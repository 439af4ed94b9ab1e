"""How the tests share the machine, and what the examples in docstrings take for granted."""

import gc
import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mqdist


def pytest_configure(config):
    gc.set_threshold(50_000)  # at the default, a tenth of the time goes on scanning modules
    # For the processes that tests start: idle BLAS threads spin, and compiling source is slow.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    if config.getoption("dist", None) == "load":  # with -n, make a file's fixtures only once
        config.option.dist = "loadfile"


@pytest.fixture(autouse=True)
def _examples(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(mqdist=mqdist, np=np, pd=pd, xr=xr)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
