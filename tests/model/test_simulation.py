import numpy as np
import pytest
from scipy import stats

import mqdist
from mqdist import InputError, Process
from tests.support import decaying, mild, quadratic_table
from tests.twins import lagged


def test_variance_follows_the_equation_with_every_kernel():
    rng, lags = np.random.default_rng(0), 4
    phi, k, leverage, cross = rng.uniform(0, 0.04, (4, 3, 3, lags))
    K, K_cross = rng.uniform(-0.003, 0.003, (2, 3, 3, lags, lags))
    cross[np.diag_indices(3)] = K_cross[np.diag_indices(3)] = 0
    process = Process(
        [1, 2, 3],
        phi,
        k=k,
        K=K,
        leverage=leverage,
        phi_cross=cross,
        K_cross=K_cross,
        correlation=0.3,
    )
    series = mqdist.simulate(process, days=2, minutes=200, seed=1)
    x, off = lagged(series["r"].values.reshape(3, -1), lags), 1 - np.eye(lags)
    expected = (
        (process.baseline - (cross.sum(-1) * process.covariance).sum(1))[:, None]
        + np.einsum("ija,jta->it", phi, x**2)
        + np.einsum("ija,jta->it", leverage, x)
        + np.einsum("ijab,jta,jtb->it", (K + k[..., None] * k[..., None, :]) * off, x, x)
        + np.einsum("ija,ita,jta->it", cross, x, x)
        + np.einsum("ijab,ita,jtb->it", K_cross * off, x, x)
    )
    np.testing.assert_allclose(series["sigma2"].values.reshape(3, -1)[:, lags:], expected)


@pytest.mark.parametrize("dof", [None, 6])
def test_shocks_have_their_distribution_and_correlation(dof):
    series = mqdist.simulate(mild(correlation=0.6), days=400, dof=dof, seed=0)
    shocks = (series["r"] / np.sqrt(series["sigma2"])).values.reshape(2, -1)
    law = stats.t(dof, scale=np.sqrt((dof - 2) / dof)) if dof else stats.norm()
    assert stats.kstest(shocks[1], law.cdf).pvalue > 1e-3
    assert np.corrcoef(shocks)[0, 1] == pytest.approx(0.6, abs=0.01)


def test_mean_variance_relation():
    process = Process([0.2, 1.0], decaying([[0.3, 0.1], [0.2, 0.4]], 5, 0.3))
    expected = np.array([0.2 * 0.6 + 0.1, 0.2 * 0.2 + 0.7]) / (0.7 * 0.6 - 0.02)
    np.testing.assert_allclose(process.mean_variance, expected)
    measured = (mqdist.simulate(process, days=1000, seed=0)["r"] ** 2).mean(["day", "minute"])
    np.testing.assert_allclose(measured, expected, rtol=0.02)


def test_bars_carry_the_returns_and_a_brownian_range():
    bars = mqdist.simulate(Process(1.0, [0.0]), days=200, bars=True, unit=1e-3, seed=0)
    np.testing.assert_allclose(np.log(bars["close"] / bars["open"]), 1e-3 * bars["r"], atol=1e-14)
    assert (bars["high"] >= np.maximum(bars["open"], bars["close"])).all()
    assert (bars["low"] <= np.minimum(bars["open"], bars["close"])).all()
    mean_range = float(np.log(bars["high"] / bars["low"]).mean())
    assert mean_range == pytest.approx(1e-3 * np.sqrt(8 / np.pi), rel=0.01)


def test_floored_variances_are_reported():
    with pytest.warns(UserWarning, match="floored"):
        series = mqdist.simulate(Process(0.1, [0.1], leverage=[-1.0]), days=5, seed=0)
    assert series["floored"].item() == (series["sigma2"] == series["sigma2"].min()).sum() > 10
    assert series["sigma2"].min() > 0


def test_a_seed_repeats_the_path():
    first, second = (mqdist.simulate(quadratic_table(), days=2, seed=3) for _ in range(2))
    assert first.identical(second)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Process(1.0, [0.6, 0.5]), "explosive"),
        (lambda: Process([1, 1], decaying([[0.6, 0.5], [0.5, 0.6]], 3, 0.1)), "explosive"),
        (
            lambda: mild(phi_cross=decaying([[0, 0.9], [0.9, 0]], 10, 0.1), correlation=0.8),
            "explosive",
        ),
        (lambda: Process(-1.0, [0.5]), "positive mean"),
        (lambda: Process([1, 1], [0.5]), "shape"),
        (lambda: Process(1.0, [np.nan]), "finite"),
        (lambda: mild(correlation=1.2), "positive definite"),
        (lambda: mqdist.simulate(mild(), dof=2), "dof above 2"),
    ],
)
def test_bad_parameters_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
