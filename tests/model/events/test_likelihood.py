from dataclasses import asdict
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad

from mqdist import InputError
from mqdist.events import Events, Hawkes, log_likelihood, residuals, simulate
from mqdist.model.events.likelihood import value_and_gradient
from tests.model.events.reference import LINEAR, MODELS, QUADRATIC_2D, intensity

each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def integral(model, events, target, start, end):
    inside = np.concatenate(events.times)
    edges = np.unique([start, *inside[(inside > start) & (inside < end)], end])
    return sum(
        quad(lambda t: intensity(model, events, target, t)[0], a, b)[0] for a, b in pairwise(edges)
    )


def by_definition(model, events):
    return sum(
        np.log(intensity(model, events, target, times)).sum()
        - integral(model, events, target, 0, events.duration)
        for target, times in enumerate(events.times)
    )


@each_model
def test_the_likelihood_matches_its_definition(model):
    events = simulate(model, 40, seed=0)
    assert log_likelihood(model, events) == pytest.approx(by_definition(model, events), rel=1e-10)


@each_model
def test_compensators_match_quadrature(model):
    events = simulate(model, 40, seed=1)
    for target, gaps in enumerate(residuals(model, events)):
        edges = pairwise([0, *events.times[target]])
        np.testing.assert_allclose(gaps, [integral(model, events, target, *e) for e in edges], 1e-9)


@each_model
def test_gradients_match_finite_differences(model):
    events = [simulate(model, 300, seed=seed) for seed in range(2)]
    gradient = value_and_gradient(model, events)[1]

    def moved(name, at, step):
        parameters = asdict(model)
        parameters[name][at] += step
        return log_likelihood(Hawkes(**parameters), events)

    for name in ["baseline", "n_H", "beta"] + ["n_Z", "omega"] * bool(model.n_Z.any()):
        for at, analytic in np.ndenumerate(gradient[name]):
            numeric = (moved(name, at, 1e-6) - moved(name, at, -1e-6)) / 2e-6
            assert analytic == pytest.approx(numeric, rel=1e-6, abs=1e-6), (name, at)


def test_simultaneous_events_and_those_at_the_ends_follow_the_definition():
    events = Events([[0, 1, 1, 1, 4], [1, 2, 4]], 4, [[1, -1, 1, 1, -1], [1, 1, -1]])
    assert log_likelihood(QUADRATIC_2D, events) == pytest.approx(
        by_definition(QUADRATIC_2D, events), rel=1e-10
    )


def test_stretches_are_independent_and_may_be_empty():
    model = QUADRATIC_2D
    first, last = (simulate(model, 20, seed=seed) for seed in range(2))
    stretches = [first, Events([[], []], 5, [[], []]), last]
    separate = [log_likelihood(model, events) for events in stretches]
    assert separate[1] == pytest.approx(-5 * model.baseline.sum())
    assert log_likelihood(model, stretches) == pytest.approx(sum(separate))

    expected = np.concatenate([residuals(model, events)[0] for events in (first, last)])
    cut_short = integral(model, first, 0, first.times[0][-1], 20) + 5 * model.baseline[0]
    expected[first.counts[0]] += cut_short
    np.testing.assert_allclose(residuals(model, stretches)[0], expected)


@pytest.mark.parametrize(
    ("model", "events", "message"),
    [
        (Hawkes(1, leverage=-0.1), Events([1.0], 2, [1]), "no leverage term"),
        (Hawkes(1, n_Z=0.1), Events([1.0], 2), "needs price changes"),
        (LINEAR, Events([[1.0], [1.5]], 2), "1 assets, but the events 2"),
        (LINEAR, [Events([1.0], 2), Events([[1.0], [1.5]], 2)], "same assets"),
        (LINEAR, [0.5, 1.0], r"Events\(times, duration\)"),
        (LINEAR, [], r"Events\(times, duration\)"),
    ],
)
def test_a_model_and_events_that_do_not_match_are_refused(model, events, message):
    with pytest.raises(InputError, match=message):
        log_likelihood(model, events)
