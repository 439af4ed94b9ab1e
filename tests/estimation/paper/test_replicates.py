import numpy as np
import pytest
from scipy.stats import norm

from mqdist.estimation.replicates import Kernels, with_errors
from mqdist.schema.settings import Model


def test_cholesky_replicates_give_the_errors_of_linear_kernels():
    rng = np.random.default_rng(0)
    theta, factor = rng.normal(0, 0.2, 10), np.tril(rng.normal(0, 0.1, (10, 10)))
    covariance = factor @ factor.T

    def kernels(x):
        phi, cross = x[:6].reshape(2, 3), np.stack([np.zeros(3), x[6:9]])
        return Kernels(phi[..., None] * np.eye(3), np.zeros((2, 3)), cross, x[9])

    replicates = [kernels(theta + sign * column) for column in factor.T for sign in (1, -1)]
    model = Model(terms=("hawkes", "covariance"))
    result = with_errors(kernels(theta), replicates, model, factor=0.5, freedom=np.inf)
    sums = np.zeros((4, 10))
    sums[0, :3] = sums[1, 3:6] = sums[3, 6:9] = 1
    expected = sums @ covariance @ sums.T
    np.testing.assert_allclose(result["sums_covariance"], expected, atol=1e-15)
    np.testing.assert_allclose(result["phi_se"].ravel() ** 2, covariance.diagonal()[:6])
    assert result["baseline_se"] ** 2 == pytest.approx(covariance[9, 9])
    z = theta[6:9].sum() / np.sqrt(expected[3, 3])
    np.testing.assert_allclose(result["phi_cross_p"], [np.nan, 2 * norm.sf(abs(z))])


def test_sign_of_k_is_not_counted_as_error():
    def kernels(shift):
        k = np.array([0.3, 0.2, -0.25, -0.25]) + shift
        return Kernels(np.outer(k, k)[None], np.zeros((1, 4)), np.zeros((1, 4)), 1.0)

    replicates = [kernels(0.011), kernels(-0.009)]
    result = with_errors(kernels(0.001), replicates, Model(), factor=0.5, freedom=np.inf)
    np.testing.assert_allclose(result["k_se"], 0.01, rtol=1e-5)
    np.testing.assert_allclose(result["k_sum_se"], 0.04, rtol=1e-5)
