"""The settings in `released.AS_RELEASED` give the kernels and forecasts of release 0.2.0.

That release wrote numbers-0.2.0.npz, by running released.py. Never replace it.
"""

from pathlib import Path

import numpy as np
import pytest

from tests.formats.released import CASES, difference, numbers, simulated_store

KEPT = Path(__file__).with_name("numbers-0.2.0.npz")


def rounding(name):
    """The memory equation's weights and errors come from float32 sums of nearly collinear means.

    The release's own differ by up to 1.5e-4 between its vector code and MQDIST_SIMD=0.
    """
    collinear = "/memory_" in name or "fast_sum" in name or "slow_sum" in name
    return 3e-4 if collinear else 1e-4


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    return folder, simulated_store(folder)


@pytest.mark.parametrize("case", CASES)
def test_kernels_and_forecasts_are_those_of_the_release(case, store):
    found = numbers(case, *store, factor="A")
    with np.load(KEPT) as kept:
        errors = {k: difference(found.get(k), kept[k]) for k in kept if k.startswith(f"{case}/")}
    assert len(errors) > 80
    assert not {name: error for name, error in errors.items() if error > rounding(name)}
