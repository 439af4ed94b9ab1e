"""Agreement with tick, an independent implementation of the linear Hawkes process."""

import numpy as np
import pytest
from scipy import stats

from mqdist.events import Events, Hawkes, residuals, simulate
from mqdist.model.events.likelihood import value_and_gradient
from tests.model.events.reference import LINEAR, LINEAR_2D

pytest.importorskip("numpydoc", reason="tick needs it, and the test extra has both or neither")
tick = pytest.importorskip("tick.hawkes", reason="the test extra has tick on Linux x86-64 only")


def simulate_with_tick(model, duration):
    process = tick.SimuHawkesExpKernels(
        model.n_H, model.beta, baseline=model.baseline, end_time=duration, seed=1, verbose=False
    )
    process.simulate()
    return Events(process.timestamps, duration)


@pytest.mark.parametrize("model", [LINEAR, Hawkes([0.2, 0.3], LINEAR_2D.n_H, 0.7)])
def test_the_likelihood_and_its_gradient_agree(model):
    events = simulate_with_tick(model, 5000)
    theirs = tick.ModelHawkesExpKernLogLik(model.beta[0, 0]).fit(list(events.times), 5000.0)
    point, count = np.append(model.baseline, model.n_H), events.counts.sum()
    value, gradient = value_and_gradient(model, events)
    # tick's loss is per event, and relative to a Poisson process of unit rate.
    assert value == pytest.approx(-count * theirs.loss(point) - 5000 * model.assets, rel=1e-10)
    ours = np.append(gradient["baseline"], gradient["n_H"])
    np.testing.assert_allclose(ours, -count * theirs.grad(point), rtol=1e-8)


@pytest.mark.parametrize("model", [LINEAR, LINEAR_2D])
def test_the_simulators_agree(model):
    ours, theirs = simulate(model, 200_000, seed=1), simulate_with_tick(model, 200_000)
    for gaps in residuals(model, theirs):
        assert stats.kstest(gaps, "expon").pvalue > 1e-3
    for pair in zip(ours.times, theirs.times, strict=True):
        # Every twentieth gap, as neighbours are correlated.
        assert stats.ks_2samp(*(np.diff(times)[::20] for times in pair)).pvalue > 1e-3
