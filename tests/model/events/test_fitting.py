import numpy as np
import pytest
from scipy import stats

from mqdist import InputError
from mqdist.events import Events, Hawkes, fit, log_likelihood, simulate
from mqdist.model.events import fitting
from tests.model.events.reference import LINEAR, MODELS, QUADRATIC


def scores(result, truth):
    """Each fitted parameter's distance from the truth, in standard errors."""
    names = ["baseline", "n_H", "beta"] + ["n_Z", "omega"] * bool(truth.n_Z.any())
    errors = result.standard_errors
    return np.concatenate(
        [((getattr(result.model, n) - getattr(truth, n)) / errors[n]).ravel() for n in names]
    )


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_the_parameters_are_recovered(model):
    events = simulate(model, 20_000, seed=0)
    result = fit(events, trend=model.n_Z.any())
    assert result.converged
    assert result.log_likelihood == pytest.approx(log_likelihood(result.model, events))
    assert result.log_likelihood > log_likelihood(model, events)
    assert np.abs(scores(result, model)).max() < 4


@pytest.mark.slow
def test_standard_errors_match_the_spread_over_simulations():
    results = [fit(simulate(QUADRATIC, 5000, seed=seed), trend=True) for seed in range(100)]
    assert all(result.converged for result in results)
    for column in np.transpose([scores(result, QUADRATIC) for result in results]):
        assert stats.kstest(column, "norm").pvalue > 1e-3


def test_kernels_at_very_different_time_scales_are_found():
    model = Hawkes([0.1, 0.1], [[0.4, 0.3], [0.2, 0.5]], [[200, 0.02], [1, 5]])
    assert np.abs(scores(fit(simulate(model, 100_000, seed=0)), model)).max() < 4


def test_many_short_stretches_are_fitted_together():
    rng = np.random.default_rng(0)
    days = [simulate(LINEAR, 50, seed=rng) for _ in range(200)]
    assert np.abs(scores(fit(days), LINEAR)).max() < 4


def test_the_unit_of_time_does_not_matter():
    events = simulate(LINEAR, 5000, seed=0)
    minutes, micros = fit(events), fit(Events(6e7 * events.times[0], 6e7 * events.duration))
    np.testing.assert_allclose(micros.model.n_H, minutes.model.n_H, rtol=1e-5)
    np.testing.assert_allclose(6e7 * micros.model.beta, minutes.model.beta, rtol=1e-5)


def test_a_kernel_that_is_absent_has_no_error_for_its_rate():
    result = fit(Events(np.arange(1.0, 500), 500))
    assert result.converged
    assert result.model.n_H == 0
    assert result.model.baseline == pytest.approx(499 / 500)
    assert np.isnan(result.standard_errors["beta"])


def test_a_search_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(fitting, "_climb", lambda target, start: (start, 0.0))
    assert not fit(simulate(LINEAR, 5000, seed=0)).converged


def test_too_few_events_are_refused():
    with pytest.raises(InputError, match="Asset 1 has 0 events"):
        fit(Events([np.arange(50.0), []], 50))
