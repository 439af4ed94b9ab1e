import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from arch import arch_model
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import mqdist
from mqdist import Process
from mqdist.estimation.regression.basis import Basis, columns_of, hat_functions, unknowns_of
from mqdist.estimation.regression.lagged import Lagged
from mqdist.estimation.regression.moments import Contribution, Moments
from mqdist.model.contract import Block
from mqdist.model.kernels import DIAGONAL_BOUND, rank_one
from mqdist.schema.settings import Model
from mqdist.schema.terms import COVARIANCE, LEVERAGE
from tests import twins
from tests.support import decaying, mild, pair_equations, quadratic_table, relative_error, simulate

TERMS = st.sets(st.sampled_from(["zumbach", "leverage", "covariance"]))


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.integers(1, 3), st.integers(1, 60), st.integers(1, 200), TERMS, st.integers(0, 99))
def test_compiled_moments_equal_the_plain_twin(members, lags, spare, terms, seed):
    rng = np.random.default_rng(seed)
    r = rng.standard_t(5, (4, 5, lags + spare)).astype(np.float32)
    r[rng.random(r.shape) < 0.002] = r[1, 2] = np.nan
    variance = r**2 + rng.random(r.shape, np.float32)
    bases = (Basis.shape_free(Model(lags=lags, terms=("hawkes", *terms))),) * members
    equations = np.array([rng.permutation(4)[:members] for _ in range(3)])
    sums = Contribution(equations, [Lagged(bases)], within=members > 1)(
        Block(r, variance, np.arange(5))
    )
    moments = Moments(sums, unknowns_of(bases), within=members > 1)
    for n, rows in enumerate(equations):
        days = [
            twins.weighted_day(r[rows, d].astype(float), variance[rows[0], d], bases[0])
            for d in range(5)
        ]
        x, y = (np.concatenate(part) for part in zip(*days, strict=True))
        size = np.linalg.norm(x, axis=0)
        assert (np.abs(moments.matrix[n] - x.T @ x) <= 1e-5 * np.outer(size, size)).all()
        assert (np.abs(moments.vector[n] - x.T @ y) <= 1e-5 * size * np.linalg.norm(y)).all()


@pytest.mark.slow
def test_compiled_moments_on_a_processor_without_wide_vectors(tmp_path):
    name = f"{__file__}::test_compiled_moments_equal_the_plain_twin"
    env = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", name]
    done = subprocess.run(command, env=env, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout


def test_kernels_and_errors_equal_the_plain_twin():
    series = mqdist.simulate(mild(lags=50, correlation=0.8), days=400, dof=6, seed=0)
    series["r"] /= np.sqrt((series["r"] ** 2).mean(["day", "minute"]))
    cell, r = mqdist.fit(series, cap=np.inf).sel(target="A", source="B"), series["r"].values
    basis = Basis.shape_free(Model())
    theta, covariance = twins.weighted_fit(r, r[0] ** 2, basis)
    own, other = columns_of([basis, basis])
    for name, part, functions in [
        ("phi_self", own.quadratic, basis.diagonal),
        ("phi", other.quadratic, basis.diagonal),
        ("leverage", other[LEVERAGE], basis.functions[LEVERAGE]),
        ("phi_cross", other[COVARIANCE], basis.functions[COVARIANCE]),
    ]:
        np.testing.assert_allclose(cell[name], theta[part] @ functions, atol=1e-6)
        errors = np.sqrt(np.diag(functions.T @ covariance[part, part] @ functions))
        np.testing.assert_allclose(cell[f"{name}_se"], errors, rtol=0.05)
    past = twins.lagged(r[:, 0], 50)
    variance = (
        cell["baseline"].values
        + (past[0] * past[1] - cell["covariance"].values) @ cell["phi_cross"].values
    )
    for x, suffix in zip(past, ("_self", ""), strict=True):
        variance += (x @ cell[f"K{suffix}"].values * x).sum(1) + x @ cell[
            f"leverage{suffix}"
        ].values
    np.testing.assert_allclose(variance, twins.features(r[:, 0], basis) @ theta, atol=1e-4)


def test_recovers_the_papers_quadratic_table():
    process, errors = quadratic_table(), []
    for seed in range(4):
        kernels = mqdist.fit(mqdist.simulate(process, days=2500, seed=seed)[["r"]])
        errors.append(
            [relative_error(pair_equations(kernels, n), getattr(process, n)) for n in ("phi", "k")]
        )
    phi_error, k_error = np.mean(errors, axis=0)
    assert phi_error <= 0.06
    assert k_error <= 0.08


def test_recovers_leverage_and_covariance_feedback():
    leverage = decaying([[-0.3, -0.15], [0.0, 0.2]], 10, 0.3)
    cross = decaying([[0, 0.2], [-0.15, 0]], 10, 0.3)
    process = mild(leverage=leverage, phi_cross=cross, correlation=0.4)
    kernels = mqdist.fit(simulate(process, days=2500, seed=0), lags=10)
    assert relative_error(pair_equations(kernels, "leverage"), leverage) < 0.15
    assert relative_error(kernels["phi_cross"].values, cross) < 0.2
    np.testing.assert_allclose(kernels["baseline"].values[[0, 1], [1, 0]], 0.4, atol=0.02)


def test_plain_arch_agrees_with_the_arch_package():
    series = mqdist.simulate(Process(0.5, [0.25, 0.15, 0.1]), days=200, minutes=3000, seed=0)
    theirs = arch_model(series["r"].values.ravel(), mean="Zero", vol="ARCH", p=3).fit(disp="off")
    cell = mqdist.fit(series, lags=3, terms=["hawkes"]).squeeze()
    np.testing.assert_allclose(np.r_[cell["baseline"], cell["phi"]], theirs.params, atol=0.003)


def test_scale_changes_only_the_units():
    series = mqdist.simulate(mild(correlation=0.3), days=100, seed=0)[["r"]]
    plain, small = mqdist.fit(series, lags=10), mqdist.fit(series * 1e-4, lags=10)
    for name, unit in {
        "phi": 1,
        "K": 1,
        "k": 1,
        "phi_cross": 1,
        "leverage": 1e-4,
        "baseline": 1e-8,
    }.items():
        np.testing.assert_allclose(small[name] / unit, plain[name], atol=1e-6)
    uneven = mqdist.fit(series * xr.DataArray([1.0, 10.0], dims="asset"), lags=10)
    for name, unit in {
        "phi": 0.01,
        "k": 0.1,
        "leverage": 0.1,
        "phi_cross": 0.1,
        "endogeneity": 1,
    }.items():
        np.testing.assert_allclose(uneven[name][0, 1] / unit, plain[name][0, 1], atol=1e-6)


def test_observed_variance_is_the_response():
    series = mqdist.simulate(Process(0.5, [0.3, 0.1]), days=20, seed=0).rename(sigma2="variance")
    np.testing.assert_allclose(mqdist.fit(series, lags=2)["phi"].squeeze(), [0.3, 0.1], atol=1e-5)


@pytest.mark.parametrize(("count", "lags"), [(9, 50), (5, 50), (50, 50), (9, 4), (2, 1), (9, 400)])
def test_hat_functions_interpolate(count, lags):
    hats = hat_functions(count, lags)
    knots = hats.argmax(1)
    assert len(set(knots)) == min(count, lags)
    np.testing.assert_allclose(hats.sum(0), 1)
    np.testing.assert_allclose(knots @ hats, np.arange(lags))


def test_rank_one_fit_ignores_the_diagonal_and_matches_an_optimiser():
    rng, k = np.random.default_rng(0), 0.3 * np.exp(-0.2 * np.arange(12))
    np.testing.assert_allclose(rank_one(np.outer(k, k) + np.diag(rng.random(12))), k, atol=1e-9)
    noise = 0.003 * rng.standard_normal((12, 12))
    K, upper = np.outer(k, k) + noise + noise.T, np.triu_indices(12, 1)
    best = optimize.least_squares(lambda x: (np.outer(x, x) - K)[upper], k, xtol=1e-14, ftol=1e-14)
    np.testing.assert_allclose(rank_one(K), best.x, atol=1e-7)


def test_rank_one_fit_of_a_single_row_stays_bounded():
    K = np.zeros((6, 6))
    K[0, 1:] = K[1:, 0] = 0.01
    assert 0 < (rank_one(K) ** 2).max() <= DIAGONAL_BOUND * 0.01 * (1 + 1e-9)
