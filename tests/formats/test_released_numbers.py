"""`seasonality = "paper"` and `cap = inf` give the numbers of release 0.1.0.

That release wrote kernels-0.1.0.npz, by running this file as a script. Never replace it.
"""

from pathlib import Path

import numpy as np
import pytest

import mqdist

RELEASED = Path(__file__).with_name("kernels-0.1.0.npz")
FACTOR = {"layout": "factor", "factors": ["A"]}
MODELS = {
    f"{method}-{layout['layout']}": {"method": method, **layout}
    for method in ("weighted", "likelihood", "paper")
    for layout in ({"layout": "pairs"}, FACTOR, {"layout": "joint"})
    if (method, layout["layout"]) != ("paper", "joint")
}


def kernels_of(model, folder, prepare="", more=""):
    n_H = 0.35 * np.eye(3) + 0.05
    process = mqdist.Process.exponential(
        np.ones(3), n_H, 0.4, n_H / 4, 0.3, lags=4, correlation=0.4
    )
    bars = mqdist.simulate(process, days=150, minutes=80, dof=8, bars=True, seed=0)
    mqdist.write_bars(
        bars[["open", "high", "low", "close"]], folder / "store", session={"end": "11:20"}
    )
    keys = "".join(f"{key} = {value!r}\n" for key, value in model.items())
    (folder / "catalog.toml").write_text(
        f'store = "store"\n[session]\nend = "11:20"\n[prepare]\nwindow = 20\n{prepare}\n'
        f"[model]\nlags = 4\n{keys}{more}"
    )
    kernels = mqdist.calibrate(folder / "catalog.toml")
    return {name: cube.values for name, cube in kernels.items() if cube.dtype.kind in "fi"}


@pytest.mark.parametrize("name", MODELS)
def test_the_upgrade_step_gives_the_released_kernels(name, tmp_path):
    found = kernels_of(MODELS[name], tmp_path, 'seasonality = "paper"', "cap = inf")
    released = {
        k.split("/")[1]: v for k, v in np.load(RELEASED).items() if k.startswith(f"{name}/")
    }
    assert len(released) > 50
    for variable, values in released.items():
        np.testing.assert_allclose(found[variable], values, 1e-4, 1e-6, err_msg=variable)


if __name__ == "__main__":
    from tempfile import mkdtemp

    assert mqdist.__version__ == "0.1.0"
    found = {name: kernels_of(model, Path(mkdtemp())) for name, model in MODELS.items()}
    arrays = {
        f"{name}/{key}": values for name, each in found.items() for key, values in each.items()
    }
    np.savez_compressed(RELEASED, **arrays)
