import numpy as np
import pytest

from mqdist.estimation.paper.martingale import Predictor, lag_moments
from mqdist.estimation.paper.moments import LaggedProducts, days_in, gram_matrices
from tests.estimation.paper.support import Twin, block_of, mild, run, simulated

SYSTEM = np.array([[0, 1]])


@pytest.fixture(scope="module")
def sample():
    r, variance = (x.astype(np.float32) for x in simulated(mild(50), days=24, dof=4))
    r[0, 2, 100:120] = r[1, 5] = r[1, 9, 40:] = np.nan
    return r, np.where(np.isnan(r), np.nan, variance)


def test_float32_days_agree_with_float64_products(sample):
    twin = Twin(*(x.astype(float) for x in sample), 50)
    x = np.array([twin.column([(a, lag)]) for a in (0, 1) for lag in range(51)])
    weights = [1, x[0] ** 2, x[51] ** 2, x[0] * x[51], twin.observed(0), twin.observed(1)]
    x = np.vstack([np.ones(x.shape[1]), x])
    sums = LaggedProducts(SYSTEM, 50, 1)(block_of(*sample))[0, 0]
    assert days_in(sums) == 22
    for gram, w in zip(gram_matrices(sums, 2, 50), weights, strict=True):
        scale = np.sqrt(np.mean(np.abs(w) * x**2, axis=1))
        error = (gram - (w * x) @ x.T / x.shape[1]) / np.outer(scale, scale)
        assert np.abs(error).max() < 5e-7


def test_blocks_add_and_groups_follow_the_date(sample):
    r, days, moments = sample[0], 19000 + 3 * np.arange(24), LaggedProducts(SYSTEM, 7, 11)
    whole = moments(block_of(r, days=days))
    parts = [moments(block_of(r[:, part], days=days[part])) for part in (slice(5), slice(5, None))]
    np.testing.assert_allclose(sum(parts), whole, rtol=1e-13)
    assert days_in(whole[0]).tolist() == np.bincount(np.delete(days, 5) % 11).tolist()


def autoregressive(slope, days=200):
    shocks = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], (days, 100))
    r = shocks.copy()
    for t in range(1, 100):
        r[:, t] += r[:, t - 1] @ slope.T
    return np.moveaxis(r, -1, 0), np.moveaxis(shocks, -1, 0)


def test_surprise_is_the_shock_of_a_lagged_pair():
    slope = np.array([[-0.2, 0.3], [0.05, 0.1]])
    r, shocks = autoregressive(slope)
    r[1, 4, 50] = np.nan
    predictor = Predictor.fit(lag_moments(SYSTEM, block_of(r))[0])
    np.testing.assert_allclose(predictor.slope, slope, atol=0.03)
    surprise = predictor.surprise(r)
    assert (np.isnan(surprise) == np.isnan(r)).all()
    np.testing.assert_allclose(np.nanstd(surprise, (1, 2)), np.nanstd(r, (1, 2)), rtol=2e-3)
    assert np.nanstd(surprise / predictor.scale[:, None, None] - shocks) < 0.02


@pytest.mark.parametrize("equations", [[[0, 1], [1, 0]], [[0]]])
def test_martingalising_removes_the_feedback_that_autocorrelation_feigns(equations):
    r, _ = autoregressive(0.4 * np.eye(2))
    settings = {"equations": equations, "lags": 3, "smooth": False}
    assert run(r, **settings)["phi"][0, 0, 0] > 0.1
    assert abs(run(r, pairwise_martingale=True, **settings)["phi"][0, 0, 0]) < 0.03
