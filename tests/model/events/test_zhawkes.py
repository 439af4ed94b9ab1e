import numpy as np
import pytest
from scipy.optimize import least_squares

from mqdist.model.zhawkes import exponential_kernels, fit_zhawkes, quadratic_kernel

TRUTH = (0.6, 0.04, 0.2, 0.03)


def kernel(parameters, lags=50):
    return quadratic_kernel(*exponential_kernels(*parameters, lags))


def test_the_kernel_follows_the_formula():
    K = kernel(TRUTH)
    assert K[2, 6] == pytest.approx(2 * 0.2 * 0.03 * np.exp(-0.03 * (3 + 7)))
    assert K[0, 0] == pytest.approx(0.6 * 0.04 * np.exp(-0.04) + 0.012 * np.exp(-0.06))


@pytest.mark.parametrize("truth", [TRUTH, (0.1, 0.9, 0.5, 0.01), (4e-7, 0.2, 1e-8, 0.5)])
def test_an_exact_kernel_is_recovered(truth):
    np.testing.assert_allclose(fit_zhawkes(kernel(truth)), truth, rtol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_a_noisy_kernel_is_fitted_as_well_as_by_scipy_started_at_the_truth(seed):
    noise = np.random.default_rng(seed).normal(0, 0.005, (50, 50))
    K = kernel(TRUTH) + (noise + noise.T) / 2
    reference = least_squares(lambda p: (kernel(p) - K).ravel(), TRUTH, bounds=(0, np.inf))
    assert np.sum((kernel(fit_zhawkes(K)) - K) ** 2) / 2 <= reference.cost * (1 + 1e-9)


def test_a_kernel_without_trend_has_none():
    fit = fit_zhawkes(kernel((0.7, 0.1, 0, 1)))
    np.testing.assert_allclose(fit[:3], (0.7, 0.1, 0), atol=1e-5)


def test_the_trend_can_be_left_out():
    K = kernel(TRUTH)
    fit = fit_zhawkes(K, trend=False)
    reference = least_squares(lambda p: (kernel((*p, 0, 1)) - K).diagonal(), TRUTH[:2], gtol=1e-14)
    np.testing.assert_allclose(fit[:3], (*reference.x, 0), rtol=1e-4)


@pytest.mark.parametrize("scale", [0, -0.01])
def test_an_absent_or_negative_effect_has_zero_norms_and_usable_rates(scale):
    assert fit_zhawkes(scale * kernel(TRUTH)) == (0, 0.06, 0, 0.06)


@pytest.mark.parametrize("lags", [1, 2])
def test_very_few_lags_are_still_matched(lags):
    K = kernel((0.5, 0.3, 0.1, 0.2), lags)
    np.testing.assert_allclose(kernel(fit_zhawkes(K), lags), K, atol=2e-3)


def test_a_missing_kernel_gives_nan():
    assert np.isnan(fit_zhawkes(np.full((5, 5), np.nan))).all()
