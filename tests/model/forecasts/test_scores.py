import numpy as np
import pytest
from scipy import signal

from mqdist.model.forecasts import rivals
from mqdist.model.forecasts.scores import diebold_mariano


def test_the_error_of_a_difference_is_newey_and_wests():
    long_run = pytest.importorskip("arch.covariance.kernel")
    daily = signal.lfilter([1], [1, -0.5], np.random.default_rng(0).standard_normal(250)) + 0.2
    found = diebold_mariano(daily, 250 * 300)
    variance = long_run.Bartlett(daily, bandwidth=5).cov.long_run.item()
    assert found.excess == pytest.approx(daily.mean() / 300)
    assert found.se == pytest.approx(np.sqrt(variance / 250) / 300)


def test_equal_forecasts_are_told_apart_one_time_in_twenty():
    days = np.random.default_rng(0).standard_t(5, (2000, 250))
    rejected = np.mean([diebold_mariano(daily, 1000).p < 0.05 for daily in days])
    assert 0.035 < rejected < 0.075


def test_the_rivals_track_a_gjr_garch_process():
    arch = pytest.importorskip("arch.univariate")
    model = arch.ZeroMean(volatility=arch.GARCH(1, 1, 1), distribution=arch.Normal(seed=0))
    path = model.simulate([0.03, 0.04, 0.08, 0.89], 40_000)
    r, true = path["data"].to_numpy(), path["volatility"].to_numpy() ** 2
    outcomes = {1: r**2, 30: np.r_[np.convolve(r**2, np.ones(30) / 30, "valid"), [np.nan] * 29]}
    history = rivals.History(r, r**2, np.arange(len(r)) < 30_000, outcomes)
    for rival, error in [(rivals.gjr_garch, 0.03), (rivals.range_har, 0.15), (rivals.ewma, 0.4)]:
        assert np.log(rival(history)[1] / true).std() < error
    ahead = 1 + (true - 1) * (0.97 ** np.arange(30)).mean()
    assert np.log(rivals.gjr_garch(history)[30] / ahead).std() < 0.03
    assert np.log(rivals.range_har(history)[30] / ahead).std() < 0.12
