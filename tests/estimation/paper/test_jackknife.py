import numpy as np
import pytest
from scipy.stats import ttest_1samp

from mqdist.estimation.paper.jackknife import with_errors
from mqdist.model.kernels import summarise
from mqdist.schema.settings import Model


def solution(K, phi_cross, baseline):
    others = {"baseline": np.array(baseline), "zumbach_strength": np.zeros(len(K))}
    return summarise(K, leverage=0 * phi_cross, phi_cross=phi_cross) | others


def test_the_jackknife_of_a_mean_gives_its_textbook_errors():
    groups = np.random.default_rng(0).normal(0.02, 0.1, (11, 10))
    covariance = np.cov(groups.T) / 11

    def kernels(x):
        phi, cross = x[:6].reshape(2, 3), np.stack([np.zeros(3), x[6:9]])
        return solution(phi[..., None] * np.eye(3), cross, x[9])

    replicates = [kernels(rest) for rest in (groups.sum(0) - groups) / 10]
    model = Model(terms=("hawkes", "covariance"), lags=3)
    result = with_errors(kernels(groups.mean(0)), replicates, model)
    sums = np.zeros((4, 10))
    sums[0, :3] = sums[1, 3:6] = sums[3, 6:9] = 1
    np.testing.assert_allclose(result["sums_covariance"], sums @ covariance @ sums.T, atol=1e-15)
    np.testing.assert_allclose(result["phi_se"].ravel() ** 2, covariance.diagonal()[:6])
    assert result["baseline_se"] ** 2 == pytest.approx(covariance[9, 9])
    p = ttest_1samp(groups[:, 6:9].sum(1), 0).pvalue
    np.testing.assert_allclose(result["phi_cross_p"], [np.nan, p])


def test_sign_of_k_is_not_counted_as_error():
    def kernels(shift):
        k = np.array([0.3, 0.2, -0.25, -0.25]) + shift
        return solution(np.outer(k, k)[None], np.zeros((1, 4)), 1.0)

    result = with_errors(kernels(0.001), [kernels(0.011), kernels(-0.009)], Model(lags=4))
    np.testing.assert_allclose(result["k_se"], 0.01, rtol=1e-5)
    np.testing.assert_allclose(result["k_sum_se"], 0.04, rtol=1e-5)
