"""Error bars and tests, judged over repeated simulations with fat tails."""

import numpy as np
import pytest
import xarray as xr

import mqdist
from mqdist.model.stability import feedback_matrix, spectral_radius
from tests.support import decaying, mild, simulate

LAGS, REPEATS = 10, 400


@pytest.fixture(scope="module", params=["target", "shared"])
def repeats(request):
    process = mild(
        cross=0.16,
        leverage=decaying([[-0.1, -0.05], [0, -0.1]], LAGS, 0.3),
        phi_cross=decaying([[0, 0.05], [0.05, 0]], LAGS, 0.3),
        correlation=0.6,
    )
    # One long path, cut into samples that are fitted as separate pairs.
    r = simulate(process, days=REPEATS * 250, minutes=130, dof=7, seed=0)["r"].values
    names = [f"{asset}{n}" for n in range(REPEATS) for asset in "AB"]
    samples = r.reshape(2, REPEATS, 250, -1).swapaxes(0, 1).reshape(len(names), 250, -1)
    series = xr.Dataset({"r": (("asset", "day", "minute"), samples)}, {"asset": names})
    cells = []
    for start in range(0, len(names), 16):
        chosen = names[start : start + 16]
        pairs = list(zip(chosen[::2], chosen[1::2], strict=True))
        basis = {"phi": LAGS, "leverage": LAGS}
        kernels = mqdist.fit(series, lags=LAGS, pairs=pairs, basis=basis, pilot=request.param)
        at = xr.DataArray(np.arange(0, 16, 2), dims="repeat")
        cells.append(kernels.isel(target=at, source=at + 1))
    return process, np.corrcoef(r.reshape(2, -1)), xr.concat(cells, "repeat")


@pytest.mark.slow
def test_bands_cover_the_truth(repeats):
    process, correlation, cells = repeats
    truths = {"phi_cross": process.phi_cross[0, 1], "phi_cross_sum": process.phi_cross[0, 1].sum()}
    for source, suffix in enumerate(["_self", ""]):
        for name in ("phi", "k", "leverage"):
            kernel = getattr(process, name)[0, source]
            truths |= {name + suffix: kernel, f"{name}{suffix}_sum": kernel.sum()}
        phi, k = process.phi[0, source], process.k[0, source]
        truths |= {
            f"zumbach{suffix}": (k**2).sum(),
            f"K{suffix}": np.outer(k, k) + np.diag(phi - k**2),
        }
    feedback = feedback_matrix(process.phi.sum(-1), process.phi_cross.sum(-1), correlation)
    truths["endogeneity"] = spectral_radius(feedback)
    coverage = {
        name: np.mean(np.abs(cells[name].values - true) <= 1.96 * cells[f"{name}_se"].values)
        for name, true in truths.items()
    }
    assert not {name: share for name, share in coverage.items() if not 0.90 <= share <= 0.98}


@pytest.mark.slow
@pytest.mark.parametrize(("method", "assets"), [("weighted", 32), ("likelihood", 24)])
def test_one_in_twenty_null_effects_is_flagged(method, assets):
    paths = [
        mqdist.simulate(mild(1, lags=50), days=250, dof=7, seed=seed)["r"] for seed in range(assets)
    ]
    series = (
        xr.concat(paths, "asset").assign_coords(asset=list(map(str, range(assets)))).to_dataset()
    )
    kernels = mqdist.fit(series, method=method)
    table = kernels.mq.sums()
    flagged = (table["p"] < 0.05).groupby([table["effect"], table["kind"]]).mean()
    assert flagged["cross"].between(0.03, 0.07).all(), flagged
    assert flagged["own", "hawkes"] == flagged["own", "zumbach"] == 1
    assert len(kernels.mq.links(top=None)) <= 2
    covered = (abs(kernels["phi"]) < 1.96 * kernels["phi_se"]).values[~np.eye(assets, dtype=bool)]
    assert 0.90 <= covered.mean() <= 0.98
