import numpy as np
import pytest
from arch import arch_model
from scipy import optimize, stats

import mqdist
from mqdist import Process
from mqdist.estimation.likelihood.densities import log_likelihood
from mqdist.estimation.likelihood.forms import Decaying, ShapeFree
from mqdist.estimation.regression.lagged import Lagged
from mqdist.estimation.regression.moments import Contribution
from mqdist.estimation.regression.scoring import FLOOR_SHARE, POISSON, SOFTNESS
from mqdist.estimation.weighted import features_of
from mqdist.model.contract import Block
from mqdist.schema.settings import Model
from tests import twins
from tests.support import mild, pair_equations, relative_error

LAGS = 8


def plain_log_likelihood(r, form, parameters, dof):
    bases, theta, _ = form.linearise(parameters)
    g = np.concatenate([twins.features(day, *bases) @ theta for day in r.swapaxes(0, 1)])
    floor = FLOOR_SHARE * (twins.pilot(r, LAGS).ravel() - 0.2)
    h, x = (g + floor + np.hypot(g - floor, SOFTNESS + floor / 5)) / 2, r[0, :, LAGS:].ravel()
    if dof == POISSON:
        return (x**2 * np.log(h / x**2) + x**2 - h).sum()
    return stats.t.logpdf(x, dof, scale=np.sqrt(h * (dof - 2) / dof)).sum()


@pytest.mark.parametrize("dof", [POISSON, 5.0])
@pytest.mark.parametrize("shape", ["basis", "exponential", "power_law"])
def test_value_and_gradient_match_a_plain_likelihood(shape, dof):
    rng, model = np.random.default_rng(0), Model(method="likelihood", lags=LAGS, form=shape)
    form = ShapeFree(features_of(model, 2)) if shape == "basis" else Decaying(model, 2)
    parameters = form.usual + rng.uniform(0, 0.02 if shape == "basis" else 0.2, len(form.usual))
    parameters[0] = 0.5
    r = rng.standard_normal((2, 3, 90)).astype(np.float32)
    bases, theta, jacobian = form.linearise(parameters)
    contribution = Contribution(np.array([[0, 1]]), [Lagged(bases)], steps=np.r_[theta, dof][None])
    moments = contribution.unpack(contribution(Block(r, None, np.arange(3))))

    def plain(x):
        return plain_log_likelihood(r.astype(float), form, x, dof)

    value = log_likelihood(moments, np.array([1 / dof]) if dof else None)
    assert value[0] == pytest.approx(plain(parameters), rel=1e-6)
    gradient = jacobian.T @ (moments.vector - moments.matrix @ theta)[0]
    differences = optimize.approx_fprime(parameters, plain, 1e-7)
    np.testing.assert_allclose(gradient, differences, rtol=1e-3, atol=2e-3)


def test_student_arch_agrees_with_the_arch_package():
    series = mqdist.simulate(Process(0.5, [0.25, 0.15]), days=200, minutes=300, dof=6, seed=0)
    theirs = arch_model(series["r"].values.ravel(), mean="Zero", vol="ARCH", p=2, dist="t").fit(
        disp="off"
    )
    cell = mqdist.fit(series, method="likelihood", lags=2, terms=["hawkes"]).squeeze()
    ours, errors = (
        np.r_[cell["baseline" + s], cell["phi" + s], cell["dof" + s]] for s in ("", "_se")
    )
    assert (np.abs(ours - theirs.params) < 0.4 * theirs.std_err).all()
    np.testing.assert_allclose(errors, theirs.std_err, rtol=0.15)


def test_beats_weighted_on_fat_tails():
    process = Process.exponential(
        [0.3, 0.3], [[0.4, 0.1], [0.1, 0.4]], 0.1, 0.07, 0.08, correlation=0.8
    )
    series = mqdist.simulate(process, days=2500, dof=5, seed=0)
    weighted, best = mqdist.fit(series), mqdist.fit(series, method="likelihood")
    assert (best["status"] == "ok").all()
    assert abs(best["dof"][0, 1] - 5) < 3 * best["dof_se"][0, 1] < 0.15
    for name in ("phi", "k"):
        errors = [
            relative_error(pair_equations(k, name), getattr(process, name))
            for k in (best, weighted)
        ]
        assert errors[0] < errors[1]


@pytest.mark.parametrize("distribution", ["student", "poisson"])
def test_exponential_form_recovers_its_rates(distribution):
    series = mqdist.simulate(mild(lags=20), days=1000, seed=0)
    kernels = mqdist.fit(
        series, method="likelihood", lags=20, form="exponential", distribution=distribution
    )
    cell = kernels.sel(target="A", source="B")
    assert cell["status"] == "ok"
    for name, true in {"phi_self_decay": 0.3, "k_self_decay": 0.2, "phi_decay": 0.3}.items():
        assert abs(cell[name] - true) < 3.5 * cell[f"{name}_se"] < 0.5 * true


def test_power_law_form_recovers_its_exponents_and_beats_the_wrong_form():
    lag = np.arange(1.0, 21)
    k = 0.2 * lag**-0.5
    series = mqdist.simulate(Process(0.4, 0.12 * lag**-1.2 + k**2, k=k), days=1000, seed=0)
    right, wrong = (
        mqdist.fit(series, method="likelihood", lags=20, form=form).squeeze()
        for form in ("power_law", "exponential")
    )
    assert right["status"] == wrong["status"] == "ok"
    assert right["log_likelihood"] > wrong["log_likelihood"] + 10
    for name, true in {"phi_decay": 1.2, "k_decay": 0.5}.items():
        assert abs(right[name] - true) < 3.5 * right[f"{name}_se"] < 0.25


def test_an_unfinished_climb_is_reported(monkeypatch):
    monkeypatch.setattr("mqdist.estimation.likelihood.ascent.MAX_PASSES", 1)
    kernels = mqdist.fit(
        mqdist.simulate(mild(), days=50, dof=4, seed=0), method="likelihood", lags=10
    )
    assert kernels["status"][0, 1].item().startswith("not converged")
    assert np.isfinite(kernels["phi"]).all()


def test_mostly_zero_returns_are_flagged():
    series = mqdist.simulate(mild(1), days=100, seed=0)[["r"]]
    kernels = mqdist.fit((series / 1.5).round(), method="likelihood", lags=10)
    assert kernels["status"].item() != "ok"
