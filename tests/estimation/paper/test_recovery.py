"""Simulated truths."""

import numpy as np
import pytest

from mqdist.model.process import Process
from tests.estimation.paper.support import ALL_TERMS, mild, relative_error, run, simulated, true_K


def own_first(cube):
    """From (target, source) to (equation, member)."""
    return np.stack([cube[0], cube[1, ::-1]])


def test_joint_solve_recovers_every_kernel():
    # Not symmetric, so that a transposed K× fails.
    K_cross = np.zeros((2, 2, 4, 4))
    K_cross[0, 1, 0, 1:], K_cross[0, 1, 2, 0], K_cross[1, 0, 1:, 0] = 0.04, -0.03, 0.03
    process = mild(4, K_cross=K_cross)
    r, _ = simulated(process, days=20_000)
    result = run(r, lags=4, terms=ALL_TERMS, solve="joint", smooth=False)
    assert (result["status"] == "ok").all()
    K_cross = K_cross + process.phi_cross[..., None] * np.eye(4)
    truths = {"K": true_K(process), "K_cross": K_cross, "leverage": process.leverage}
    for name, true in truths.items():
        np.testing.assert_allclose(result[name], own_first(true), atol=0.012, err_msg=name)
    assert relative_error(result["k"], own_first(process.k)) < 0.05
    np.testing.assert_allclose(result["baseline"], process.baseline, atol=0.02)


@pytest.fixture(scope="module")
def fifty_lags():
    process = mild(50)
    return process, simulated(process, days=1500)[0]


def test_smoothing_cuts_the_error_of_every_kernel(fifty_lags):
    process, r = fifty_lags
    raw, smoothed = (run(r, solve="joint", smooth=s, jackknife=False) for s in (False, True))
    for name in ("phi", "k", "leverage"):
        true = own_first(getattr(process, name))
        assert relative_error(smoothed[name], true) < 0.6 * relative_error(raw[name], true)
    assert relative_error(smoothed["phi"], own_first(process.phi)) < 0.15
    assert relative_error(smoothed["k"], own_first(process.k)) < 0.15


def test_first_step_is_the_univariate_fit(fifty_lags):
    _, r = fifty_lags
    pair, alone = run(r, jackknife=False), run(r, equations=[[0], [1]], jackknife=False)
    np.testing.assert_allclose(pair["K"][:, 0], alone["K"][:, 0], atol=1e-6)


def test_quadratic_kernels_are_those_of_mirrored_data():
    r, _ = simulated(mild(6), days=40)
    mirrored = run(np.concatenate([r, -r], axis=1), lags=6, smooth=False)
    np.testing.assert_allclose(mirrored["K"], run(r, lags=6, smooth=False)["K"], atol=1e-6)
    np.testing.assert_allclose(mirrored["leverage"], 0, atol=1e-9)


@pytest.mark.slow
def test_errors_match_the_spread_between_samples():
    own = mild(6)
    kernels = {name: getattr(own, name) * np.eye(2)[..., None] for name in ("phi", "k", "leverage")}
    process = Process(own.baseline, **kernels)
    results = [run(simulated(process, 66, seed=seed)[0], lags=6) for seed in range(80)]
    stacked = {name: np.array([result[name] for result in results]) for name in results[0]}
    for name in ("phi", "phi_sum", "leverage_sum", "baseline", "K"):
        ratio = np.sqrt(np.mean(stacked[f"{name}_se"] ** 2) / stacked[name].var(0).mean())
        assert 0.8 < ratio < 1.3, name
    for kind in ("phi", "zumbach", "leverage", "phi_cross"):
        # 160 tests at 5% flag more than 11% once in a thousand times.
        assert np.mean(stacked[f"{kind}_p"][:, :, 1] < 0.05) < 0.11, kind
    assert np.median(stacked["zumbach_p"][:, :, 0]) < 0.01
