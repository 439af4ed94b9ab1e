"""What the examples in docstrings take for granted."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mqdist


@pytest.fixture(autouse=True)
def _examples(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(mqdist=mqdist, np=np, pd=pd, xr=xr)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
