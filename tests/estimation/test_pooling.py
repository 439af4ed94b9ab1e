import dask
import numpy as np
import pytest
from scipy import linalg, optimize

import mqdist
from mqdist.estimation.memory import shrinkage
from mqdist.estimation.memory.shrinkage import Evidence, Hierarchy
from tests.jobs.test_recalibrate import add, calibrated, from_scratch
from tests.stores import FIELDS, catalog
from tests.support import assert_same
from tests.universes import INDEX, universe

MODEL = {"memory": True, "layout": "factor", "factors": [INDEX], "lags": 3}
FITTED, LATE = 100, "S000"


def evidence(rng, group, spread):
    """Stocks whose weights lie about their group's, and what noisy regressions say of them."""
    truth = 0.2 + 0.05 * rng.standard_normal((group.max() + 1, 4))[group]
    truth += spread * rng.standard_normal(truth.shape)
    x = rng.standard_normal((len(group), 1500, 4)) + 0.5
    y = x @ truth[..., None] + rng.standard_normal((len(group), 1500, 1))
    return Evidence(x.swapaxes(1, 2) @ x, x.swapaxes(1, 2) @ y)


def test_the_weights_are_those_of_one_joint_gaussian():
    rng, group, term = (
        np.random.default_rng(0),
        np.array([0, 0, 1, 1, 1, 2]),
        np.array([0, 1, 1, 2]),
    )
    stocks, centring, prior = evidence(rng, group, 0.1), np.eye(4), np.full(4, 0.1)
    centring[0, 1:] = -1
    tree = Hierarchy(stocks, group, term, centring, prior, np.full(4, 0.3))
    own, shared = (centring * s**2 @ centring.T for s in (tree.stock_spread, tree.group_spread))
    joint = np.kron(np.eye(6), own) + np.kron(group == group[:, None], shared)
    precision = np.linalg.inv(joint + np.kron(np.ones((6, 6)), 0.09 * np.eye(4)))
    vector = stocks.g.ravel() + precision @ np.tile(prior, 6)
    expected = np.linalg.solve(linalg.block_diag(*stocks.J) + precision, vector)
    np.testing.assert_allclose(tree.weights(np.ones(4, bool))[2].ravel(), expected, rtol=1e-8)


def test_the_spreads_maximise_the_likelihood_and_are_recovered(monkeypatch):
    group, term, true = np.zeros(60, int), np.array([0, 0, 1, 1]), np.array([0.1, 0.02])
    stocks = evidence(np.random.default_rng(0), group, true[term])
    tree = Hierarchy(stocks, group, term, np.eye(4), np.zeros(4), np.full(4, 10.0))
    noise = np.linalg.inv(stocks.J)

    def deviance(log_spread):
        covariance = linalg.block_diag(*(noise + np.diag(np.exp(2 * log_spread)[term])))
        covariance += np.kron(np.ones((60, 60)), 100 * np.eye(4))
        theta = (noise @ stocks.g).ravel()
        prior = (2 * log_spread + shrinkage.USUAL_SPREAD**2 * np.exp(-2 * log_spread)).sum()
        return np.linalg.slogdet(covariance)[1] + theta @ np.linalg.solve(covariance, theta) + prior

    best = optimize.minimize(deviance, np.log(true), method="Nelder-Mead", tol=1e-3).x
    np.testing.assert_allclose(tree.stock_spread, np.exp(best)[term], rtol=0.01)
    np.testing.assert_allclose(tree.stock_spread, true[term], rtol=0.3)


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    """Twelve like stocks, of which one lists six days before the fit ends, and their run."""
    bars = universe(12, 150, 60)
    listed = (bars["asset"] != LATE) | (bars["day"] >= bars["day"][FITTED - 6])
    bars, folder = bars.where(listed), tmp_path_factory.mktemp("pooling")
    path = catalog(folder, bars[FIELDS].isel(day=slice(FITTED)), model=MODEL)
    return bars, mqdist.calibrate(path).load(), folder


def test_like_stocks_gain_and_a_new_listing_gets_the_pools_equation(market):
    bars, kernels, folder = market
    alone = mqdist.calibrate(catalog(folder, model=MODEL | {"pooling": False}))
    pooled, unpooled = (k.mq.forecast(bars[FIELDS])["variance"] for k in (kernels, alone))
    later = bars["day"][FITTED:]
    usual = (
        bars["sigma2"].sel(day=later).mean("day")
    )  # the best fixed shape and level, in hindsight
    ratios = (bars["sigma2"] / h for h in (pooled, unpooled, usual))
    excess, before, fixed = (
        (x - np.log(x) - 1).sel(day=later).mean(["day", "minute"]) for x in ratios
    )
    assert (excess < before).sum() >= 10  # of 12: the expected loss against the true variance
    assert LATE not in before["asset"] and excess.sel(asset=LATE) < fixed.sel(asset=LATE) / 2

    assert kernels["status"].sel(target=LATE).item().count("too few days")
    assert kernels["memory_days"].sel(target=LATE).item() == 3
    own = kernels["memory_variance_self"].sel(source=INDEX).drop_sel(target=INDEX)
    pool = kernels["pool_memory_variance"].sel(pool="(all)", driver="(itself)")
    distance = np.sqrt(((own - pool) ** 2).sum("scale_minutes"))
    assert distance.idxmin() == LATE
    assert_same(alone[["K", "phi_sum_se", "pool_phi"]], kernels)


def test_the_parts_add_up_and_factors_have_their_share(market):
    bars, kernels, _ = market
    found = kernels.mq.forecast(bars[FIELDS], assets=["S001", INDEX], horizon=10)
    found = found.isel(day=slice(FITTED, None), minute=slice(50))
    parts = found.drop_vars("variance").to_array().sum("variable")
    np.testing.assert_allclose(parts, found["variance"])
    beta = kernels["beta"].sel(target="S001", source=INDEX)
    h = kernels.mq.forecast(bars[FIELDS], assets=["S001", INDEX]).isel(day=-1)
    np.testing.assert_allclose(
        h["factors"][0], np.minimum(beta**2 * h["variance"][1], h["variance"][0])
    )
    realised = bars["sigma2"].rolling(minute=10).sum().shift(minute=-9)
    ratio = (realised / found["variance"]).mean(["day", "minute"])
    np.testing.assert_allclose(ratio, 1, atol=0.1)


def test_a_forecast_looks_nowhere_ahead_and_live_equals_it(market):
    bars, kernels, _ = market
    bars = bars[FIELDS].isel(day=slice(FITTED + 1))
    expected = kernels.mq.forecast(bars, assets=["S003"], horizon=5)["variance"][0, -1]
    live = kernels.mq.live(bars.isel(day=slice(-1)), assets=["S003"], horizon=5)
    found = [live.update(bars.isel(day=-1, minute=m))["variance"].item() for m in range(20)]
    np.testing.assert_allclose(found, expected[1:21], rtol=1e-4)
    with pytest.warns(UserWarning, match="mean of 12 stocks, and the data have 1"):
        few = kernels.mq.forecast(bars.sel(asset=["S003", INDEX]), horizon=5)["variance"]
    assert np.isfinite(few[:, -1]).all() and (few.sel(asset="S003")[-1] != expected).all()


def test_the_crowd_is_found_and_the_equations_run_forward(market):
    _, kernels, _ = market
    crowd = kernels.sel(pool="(all)", scale_minutes=10)  # the shared level moves within the day
    assert crowd["pool_memory_crowd"] > 3 * crowd["pool_memory_crowd_se"] > 0
    shares = kernels.mq.spillovers(direct=True)
    assert shares.loc["S001", "S002"] > 0.003  # only through the crowd
    assert kernels.mq.response("S001", minutes=50)["S002"].sum() > 0
    r = kernels.mq.simulate(days=400, minutes=60, seed=0)["r"]
    np.testing.assert_allclose((r**2).mean(), 1, atol=0.15)
    correlation = np.corrcoef(r.sel(asset=[INDEX, "S001", "S002"]).values.reshape(3, -1))
    assert correlation[1, 2] == pytest.approx(correlation[0, 1] * correlation[0, 2], abs=0.04)


def test_unlike_stocks_keep_their_differences():
    lag, rates = np.arange(20), np.repeat([1.0, 0.1], 4)[:, None]
    shapes = np.exp(-rates * lag) / np.exp(-rates * lag).sum(1, keepdims=True)
    found = []
    for own in (shapes[[0] * 8], shapes):  # all fast, and then half of them slow
        phi = 0.6 * np.eye(9)[..., None] * np.r_[shapes[:1], own][:, None]
        names = [INDEX, *"ABCDEFGH"]
        series = mqdist.simulate(mqdist.Process(np.ones(9), phi, assets=names), days=100, seed=0)
        kernels = mqdist.fit(series, **MODEL).sel(source=INDEX)
        first_lag = kernels["memory_phi_self"].values @ (1 / kernels["scale_minutes"].values)
        np.testing.assert_allclose(first_lag[1:], 0.6 * own[:, 0], atol=0.04)
        found.append(kernels["pool_memory_variance_spread"][0, 0, 0])
    assert found[1] > 3 * found[0]


def test_sectors_have_pools_and_workers_do_not_matter():
    bars = universe(8, 80, 40)
    sectors = {"S000": ["S001", "S002", "S003"], "S004": ["S005", "S006"]}
    series = mqdist.prepare(bars, window=10, factors=INDEX, sectors=sectors)
    series["r"][3, 20, 5] = np.inf
    kernels = mqdist.fit(series, sectors=sectors, **MODEL)
    assert list(kernels["pool"].values) == ["(all)", *sectors]
    assert np.isfinite(kernels["pool_memory_phi_se"]).all()
    assert np.isfinite(kernels["memory_baseline"]).any("source").sum() == 8  # one fails alone
    assert len(np.unique(kernels["pool_memory_baseline"])) == 3
    with dask.config.set(scheduler="synchronous"):
        assert_same(kernels, mqdist.fit(series.chunk(day=17), sectors=sectors, **MODEL))
    assert np.isfinite(kernels.mq.forecast(series, horizon=3)["variance"][:, -1]).all()


@pytest.mark.slow
def test_a_night_equals_a_fresh_run_and_a_listing_keeps_old_sums(tmp_path, client):
    bars = universe(4, 400, 60)[FIELDS]
    path = catalog(
        tmp_path / "main", bars.isel(asset=slice(4), day=slice(394)), model=MODEL, run={"drift": 10}
    )
    _, first = calibrated(path, client)
    for change in (bars.isel(asset=slice(4), day=[394]), bars.isel(day=slice(395, None))):
        add(path, change)
        expected = from_scratch(path)
        kernels, work = calibrated(path, client)
        assert_same(expected, kernels)
        assert work.sums_computed and work.sums_reused
    assert work.sums_computed < first.sums_computed
    assert kernels["memory_days"][-1].item() == 2


@pytest.mark.slow
def test_the_pools_errors_match_its_scatter():
    found = []
    for seed in range(16):
        series = mqdist.prepare(universe(6, 110, 60, seed=seed), window=10, factors=INDEX)
        pool = mqdist.fit(series, **MODEL).sel(pool="(all)", driver="(itself)")
        found.append([pool["pool_phi_fast_sum"], pool["pool_phi_fast_sum_se"]])
    value, error = np.transpose(found)
    assert 0.5 < value.std(ddof=1) / error.mean() < 1.4
