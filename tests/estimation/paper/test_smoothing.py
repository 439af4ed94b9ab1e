import numpy as np
import pytest
from scipy.optimize import least_squares

from mqdist.estimation.paper import curves
from mqdist.estimation.paper.curves import EXPONENTIAL, POWER_LAW, fit_curves
from tests.estimation.paper.support import mild, run, simulated

TAU = np.arange(1.0, 51)


def power_law(n, alpha, beta, gamma, tau=TAU):
    return n * np.exp(-beta * tau) / (1 + gamma * tau) ** alpha


@pytest.mark.parametrize("true", [(2, 0.4, 0.01, 0.8), (-0.3, 1.2, 0.05, 0.2)])
def test_power_law_is_recovered(true):
    fit = fit_curves(POWER_LAW, TAU, power_law(*true)[None])
    *found, status = (values[0] for values in fit.published("C", [0]).values())
    np.testing.assert_allclose(found, true, rtol=1e-3)
    assert status == "ok"


def test_noisy_fits_are_as_close_as_scipys():
    true = (1, 0.3, 0.01, 1)
    noisy = power_law(*true) + 0.03 * np.random.default_rng(0).standard_normal((15, 50))
    bounds = [-np.inf, 0, 0, 0.01], [np.inf, 3, 2, 10]
    for y, fitted in zip(noisy, fit_curves(POWER_LAW, TAU, noisy)(TAU), strict=True):
        oracle = least_squares(lambda p, y=y: power_law(*p) - y, true, bounds=bounds)
        assert np.sum((fitted - y) ** 2) / 2 <= oracle.cost * (1 + 1e-6)


def test_bounds_are_reported():
    def status(family, values):
        return fit_curves(family, TAU, values[None]).published("C", [0])["C_fit"][0]

    assert status(POWER_LAW, TAU**-0.1) == "on a bound: beta, gamma"
    assert status(EXPONENTIAL, TAU) == "on a bound: b"


def test_failed_fit_is_reported(monkeypatch):
    descend = curves._descend
    monkeypatch.setattr(curves, "_descend", lambda *given: (descend(*given)[0], False))
    result = run(simulated(mild(6), days=20)[0], lags=6, jackknife=False)
    assert (result["C_fit"] == "failed to converge").all()
    assert (result["status"] == "a smoothing fit failed to converge").all()
    assert np.isfinite(result["K"]).all()


def test_published_fits_give_the_smoothed_structures():
    result = run(simulated(mild(12), days=200)[0], lags=12, jackknife=False)
    cell = {name: values[1, 1] for name, values in result.items() if values.ndim > 1}
    tau, off = TAU[:12], ~np.eye(12, dtype=bool)

    def fitted(name):
        return power_law(*(cell[f"{name}_{p}"] for p in ("n", "alpha", "beta", "gamma")), tau)

    def rank_one(a, b):
        return (a * np.outer(np.exp(-b * tau), np.exp(-b * tau)))[off]

    np.testing.assert_allclose(cell["C_smooth"], fitted("C"))
    np.testing.assert_allclose(cell["D_cross_smooth"].diagonal(), fitted("D_cross"), rtol=1e-6)
    np.testing.assert_array_equal(cell["D_cross_smooth"][off], cell["D_cross"][off])
    np.testing.assert_allclose(cell["V_smooth"], cell["V_a"] * np.exp(-cell["V_b"] * tau))
    oracle = least_squares(lambda p: rank_one(*p) - cell["D"][off], (0.1, 0.1), gtol=1e-14)
    np.testing.assert_allclose([cell["D_a"], cell["D_b"]], oracle.x, rtol=1e-3)
    np.testing.assert_allclose(cell["D_smooth"][off], rank_one(cell["D_a"], cell["D_b"]), rtol=1e-6)
