"""The settings in `released.AS_RELEASED` give the kernels and forecasts of release 0.2.0.

That release wrote numbers-0.2.0.npz, by running released.py on a processor with AVX-512. With AVX2
its own memory weights differ by 3e-4, so those cases are kept from there too. Never replace either.
"""

from pathlib import Path

import numpy as np
import pytest

from tests.formats.released import CASES, difference, numbers, simulated_store

KEPT = list(Path(__file__).parent.glob("numbers-0.2.0*.npz"))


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
    beyond = []
    for path in KEPT:
        with np.load(path) as kept:
            names = [name for name in kept if name.startswith(f"{case}/")]
            errors = {name: difference(found.get(name), kept[name]) for name in names}
        if errors:
            assert len(errors) > 80
            beyond.append({name: error for name, error in errors.items() if error > rounding(name)})
    assert not min(beyond, key=len)
