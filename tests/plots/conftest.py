import numpy as np
import pytest

import mqdist
from tests.support import mild, simulate

pytest.importorskip("matplotlib", reason='figures need: pip install ".[plot]"')


@pytest.fixture(scope="session")
def series():
    """Three assets that excite each other, and a fourth with no data."""
    series = simulate(mild(4, lags=6, cross=0.3), days=60, minutes=200, seed=0)[["r"]]
    return series.where(series["asset"] != "D", np.nan)


@pytest.fixture(scope="session")
def pairs(series):
    return mqdist.fit(series, lags=6)


@pytest.fixture(scope="session")
def paper(series):
    return mqdist.fit(series.sel(asset=["A", "B", "D"]), method="paper", lags=6)
