"""Covariances and portfolios, as a user meets them."""

import numpy as np
import pandas as pd
import pytest

import mqdist
from mqdist import InputError
from mqdist.results import joint
from tests.results.test_live import so_far
from tests.stores import catalog, simulated_bars
from tests.support import mild

MODELS = {
    "pairs": ({}, 1),
    "sectors": ({"layout": "factor", "factors": ["A"], "sectors": {"B": ["C"]}}, "close"),
    "market": ({"layout": "factor", "factors": ["(market)"], "memory": True}, "10min"),
}
BOOKS = pd.DataFrame({"equal": [0.25] * 4, "spread": [0, 1, -2, 0]}, list("ABCD"))


@pytest.fixture(scope="module")
def bars():
    bars = simulated_bars(4, days=36, correlation=0.4)
    for prices in bars.data_vars.values():
        prices[3, :4] = prices[1, 33, 20:40] = prices[2, 34] = prices[:, 34, 50:] = np.nan
    return bars


@pytest.fixture(scope="module", params=MODELS)
def run(request, tmp_path_factory, client, bars):
    model, horizon = MODELS[request.param]
    path = catalog(tmp_path_factory.mktemp("joint"), bars, model=model, prepare={"window": 10})
    kernels = mqdist.calibrate(path, client=client, until=bars["day"].values[29]).load()
    return kernels, horizon, kernels.mq.covariance(bars, horizon=horizon)["covariance"]


def test_the_matrix_is_positive_definite_with_the_forecast_on_its_diagonal(run, bars):
    kernels, horizon, found = run
    assert found.dims == ("asset", "other", "day", "minute")
    variance = kernels.mq.forecast(bars, assets=list("ABCD"), horizon=horizon)["variance"]
    np.testing.assert_allclose(np.einsum("iidm->idm", found), variance, rtol=1e-9)
    np.testing.assert_array_equal(np.isnan(found[0, 3]), np.isnan(variance[0] + variance[3]))
    np.testing.assert_array_equal(found, found.values.swapaxes(0, 1))
    assert np.linalg.eigvalsh(found.values[:, :, 14:].T).min() > 0
    correlation = (found[0, 1] / np.sqrt(variance[0] * variance[1]))[20:]
    assert float(correlation.mean()) == pytest.approx(0.4, abs=0.07)


def test_it_looks_nowhere_ahead_and_does_not_depend_on_what_is_asked(run, bars):
    kernels, horizon, whole = run
    earlier, day = so_far(bars, 33, 25).isel(asset=[2, 0, 3, 1]), bars["day"].values[33]
    found = kernels.mq.covariance(earlier, ["D", "B"], horizon, days=day)["covariance"]
    np.testing.assert_allclose(found[:, :, 0, :26], whole[[3, 1], [3, 1], 33, :26], rtol=1e-5)


def test_books_are_the_matrix_between_their_weights_in_a_batch_and_live(run, bars):
    kernels, horizon, matrix = run
    found = kernels.mq.portfolio(bars, BOOKS, horizon, quantiles=[0.05])
    assert found["return_quantile"].dims == ("probability", "portfolio", "day", "minute")
    expected = np.einsum("ib,ijdm,jb->bdm", BOOKS, matrix, BOOKS)
    np.testing.assert_allclose(found["variance"][:, 14:], expected[:, 14:], rtol=1e-9)
    np.testing.assert_array_equal(
        found["variance"].isnull(), np.isnan([matrix[3, 3], matrix[1, 1]])
    )
    alone = kernels.mq.portfolio(bars, {"C": -2, "B": 1}, horizon)["variance"]
    np.testing.assert_allclose(alone, found["variance"].sel(portfolio="spread"), rtol=1e-9)

    options = {"horizon": horizon, "quantiles": 0.05, "weights": BOOKS.T}
    live = kernels.mq.live(so_far(bars, 33, 30), assets=["C"], **options)
    for day, minute in [(33, 31), (33, 30), *((33, m) for m in range(32, 60)), (34, 0)]:
        assert list(live.update(bars.isel(day=day, minute=minute)).index) == ["C"]
    now = found.isel(day=34, minute=1)
    expected = np.array([now["variance"], now["return_quantile"][0]]).T
    np.testing.assert_allclose(
        live.portfolio.loc[list(BOOKS), ["variance", "q0.05"]], expected, 1e-4
    )


def test_a_book_has_its_own_tails():
    """The assets' own shocks have fat tails, and the market's are Gaussian."""
    rng = np.random.default_rng(0)
    series = mqdist.simulate(mild(6, lags=2), days=150, minutes=200, seed=0)[["r"]]
    series["r"][:] = rng.standard_normal((150, 200)) + 0.6 * rng.standard_t(3.5, (6, 150, 200))
    books = pd.DataFrame([[1] * 6, [1, -1, 0, 0, 0, 0]], columns=list("ABCDEF"))
    r = np.tensordot(books, series["r"], 1)[:, 30:]
    series["r"].values[5][rng.random((150, 200)) < 0.5] = np.nan
    kernels = mqdist.fit(series, lags=2, pairs=[], memory=True)
    found = kernels.mq.portfolio(series, books, quantiles=[0.01, 0.99]).isel(day=slice(30, None))
    np.testing.assert_allclose((r**2 / found["variance"]).mean(["day", "minute"]), 1, atol=0.1)
    beyond = (r < found["return_quantile"].values).mean((2, 3))
    np.testing.assert_allclose(beyond, [[0.01] * 2, [0.99] * 2], atol=0.002)
    equal, spread = (found["return_quantile"][0] / np.sqrt(found["variance"]))[:, -1, 0]
    assert spread < equal - 0.15


def test_what_has_no_answer_is_refused(monkeypatch):
    series = mqdist.simulate(mild(lags=2), days=12, seed=0)
    kernels = mqdist.fit(series, lags=2)
    for weights, message in [
        ({"A": 1, "b": 1}, "no kernels for 'b'"),
        ({"A": 1, "B": np.nan}, "weight of 'B' is nan"),
        ({"A": np.inf}, "weight of 'A' is inf"),
        ({"A": "half"}, "weight of 'A' is half"),
        (pd.DataFrame([{"A": 1}, {"B": 1}]), "0 for an asset that is not held"),
        (pd.Series([1, 2], ["A", "A"]), "repeats a name"),
        ({}, "is empty"),
        ([0.5, 0.5], "must map assets"),
    ]:
        with pytest.raises(InputError, match=message):
            kernels.mq.portfolio(series, weights)
    for options, message in [
        ({"assets": ["A", "Z"]}, "no kernels for 'Z'"),
        ({"horizon": "tomorrow"}, "starts now"),
        ({"days": "1999-01-01"}, "not among the days"),
    ]:
        with pytest.raises(InputError, match=message):
            kernels.mq.covariance(series, **options)
    monkeypatch.setattr(joint, "MOST_OF_MEMORY", 1e-9)
    with pytest.raises(InputError, match=r"2 assets at 3,600 minutes need .* GB"):
        kernels.mq.covariance(series)
