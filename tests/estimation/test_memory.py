from dataclasses import replace

import dask
import numpy as np
import pytest

import mqdist
from mqdist.estimation.memory.features import Exponential
from mqdist.estimation.regression.moments import Contribution
from mqdist.model.contract import Block
from mqdist.schema.memory import scales_of
from mqdist.schema.settings import Model
from tests.jobs.test_recalibrate import add, calibrated, from_scratch
from tests.stores import catalog, simulated_bars
from tests.support import assert_same, mild, simulate


def plain_mean(values, scale, start):
    found = np.empty(len(values))
    for t, value in enumerate(values):
        found[t] = start
        start += 0 if np.isnan(value) else (value - start) / scale
    return found


def plain_capped(r, variance, scales, cap):
    r, variance, pilot, means = r.copy(), variance.copy(), np.empty(len(r)), np.ones(4)
    for t in range(len(r)):
        pilot[t] = 0.02 + 0.98 * means.mean()
        if np.isfinite(r[t]):
            most = cap * pilot[t]
            r[t], variance[t] = np.clip(r[t], -(most**0.5), most**0.5), min(variance[t], most)
            means += (variance[t] - means) / scales[[1, 3, 4, 6]]
    return r, variance, pilot


def test_the_sums_are_those_of_plain_loops():
    rng, days, minutes = np.random.default_rng(0), 24, 50
    r = rng.standard_t(3, (2, days, minutes)).astype(np.float32) / 2
    r[0, 3, 10:30] = r[1, 11:14] = r[0, 20, 40:] = r[1, 22, :5] = np.nan
    r[0, 15, 7] = r[1, 5, 9] = 40
    variance = (r**2 + rng.exponential(size=r.shape)).astype(np.float32) / 2
    before, block = (Block(r[:, d], variance[:, d], np.arange(12)) for d in np.s_[:12, 12:])
    features, scales = Exponential.of(Model(), 2), scales_of(minutes)
    contribution = Contribution(np.array([[0, 1]]), [features], 50.0)
    moments = contribution.unpack(contribution(replace(block, before=before)))

    capped = [plain_capped(r[a].ravel(), variance[a].ravel(), scales, 50) for a in range(2)]
    own, _, pilot = capped[0]

    def feature(member, mean, place):
        (x, observed, _), scale, term = capped[member], scales[place], mean.name
        if term in ("variance", "square"):
            return plain_mean(observed if term == "variance" else x**2, scale, 1)
        if term == "cross":
            return plain_mean(own * x, scale, 0)
        return (plain_mean(x, scale, 0) * (2 * scale - 1) ** 0.5) ** (1 + (term == "trend"))

    design = np.array([np.ones(len(own)), *(feature(*c) for c in features.columns), own**2]) / pilot
    design = design[:, np.isfinite(own + capped[1][0]) & (np.arange(len(own)) >= 12 * minutes)]
    expected = design @ design.T
    size = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    found = moments.sums[0, moments.entries[0]]
    np.testing.assert_allclose(found / size, expected / size, atol=1e-4)


def test_a_long_memory_process_is_recovered():
    lag = np.arange(1, 1201)
    power_law = lag**-1.0 / (lag**-1.0).sum()
    leverage = np.exp(-lag / 150) / 150 * np.array([[-2.0, 0], [0, 0]])[..., None]
    phi = np.multiply.outer([[0.8, 0], [0.25, 0.5]], power_law)
    process = mqdist.Process([0.2, 0.25], phi, leverage=leverage)
    series = simulate(process, days=1500, minutes=100, seed=0)
    kernels = mqdist.fit(series, lags=5, memory=True, layout="joint")

    def reached(weights, lags):
        return weights @ (1 - (1 - 1 / kernels["scale_minutes"].values) ** lags)

    for lags in (1, 10, 100, 1000):
        found = reached(kernels["memory_phi"].values, lags)
        np.testing.assert_allclose(found, phi[..., :lags].sum(-1), atol=0.07)
    gain = np.sqrt(2 * kernels["scale_minutes"].values - 1)
    assert reached(gain * kernels["memory_leverage"].values[0, 0], 300) == pytest.approx(
        leverage[0, 0, :300].sum(), rel=0.25
    )
    short = mqdist.fit(series, lags=50, layout="joint")
    errors = [
        float(np.log(k.mq.forecast(series)["variance"] / series["sigma2"]).std())
        for k in (kernels, short)
    ]
    assert errors[0] < 0.05 < 2 * errors[0] < errors[1]


def test_errors_cover_and_a_daily_level_is_mostly_slow():
    process, found = mild(1, lags=10), []
    for seed in range(12):
        series = mqdist.simulate(process, days=300, minutes=200, seed=seed)
        plain = mqdist.fit(series, lags=2, memory=True).isel(target=0, source=0)
        shocks = np.random.default_rng(seed).standard_normal(300)
        level = np.convolve(shocks, 0.6 * 0.8 ** np.arange(50))[:300, None]
        levelled = series.assign(r=series["r"] * np.exp(0.35 * level))
        moved = mqdist.fit(levelled, lags=2, memory=True).isel(target=0, source=0)
        names = ["phi_fast_sum", "phi_fast_sum_se", "phi_slow_sum"]
        found.append([[float(k[name]) for name in names] for k in (plain, moved)])
    (fast, se, slow), (fast_moved, _, slow_moved) = np.transpose(found, (1, 2, 0))
    true = process.phi.sum()
    assert 0.4 < np.sqrt(np.mean(((fast - true) / se) ** 2)) < 1.6
    assert abs(slow.mean()) < 0.1 < 0.25 < slow_moved.mean()
    # A level that steps overnight is partly learnt within the hour, so some of it counts as fast.
    assert (fast_moved - fast).mean() < (slow_moved - slow).mean() / 2


def test_it_adds_to_the_default_fit_on_any_number_of_workers():
    series = mqdist.simulate(mild(3, lags=5), days=400, minutes=40, seed=0)[["r"]]
    series["r"][2, :150] = series["r"][0, 200:290] = series["r"][1, ::7, 10:20] = np.nan
    kernels = mqdist.fit(series, lags=5, memory=True)
    assert_same(mqdist.fit(series, lags=5), kernels)
    assert np.isfinite(kernels["memory_phi_self_se"]).all()
    assert not kernels["memory_square_self"].any()  # it would repeat the observed variance
    with dask.config.set(scheduler="synchronous"):
        assert_same(kernels, mqdist.fit(series.chunk(day=37), lags=5, memory=True))
    pair = mqdist.fit(series.isel(asset=[2, 0]), lags=5, memory=True)
    assert_same(pair, kernels.sel(target=pair["target"], source=pair["source"]))


def test_units_terms_and_repeated_sources():
    series = mqdist.simulate(mild(lags=5, correlation=0.4), days=60, minutes=60, seed=0)[["r"]]
    options = {"lags": 5, "memory": True, "layout": "joint"}
    expected = mqdist.fit(series, **options).mq.forecast(series, horizon=5)["variance"]
    unit = np.array([1e-4, 30, 7])[:, None, None]
    scaled = series.isel(asset=[0, 1, 1]).assign_coords(asset=["A", "B", "copy"]) * unit
    found = mqdist.fit(scaled, **options).mq.forecast(scaled, horizon=5, assets=["A"])
    np.testing.assert_allclose(found["variance"][0] / unit[0] ** 2, expected[0], rtol=0.02)
    fewer = mqdist.fit(series, terms=["hawkes"], **options)
    assert not any(fewer[f"memory_{term}"].any() for term in ("trend", "leverage", "cross"))


def test_one_bad_print_moves_little():
    series = mqdist.simulate(mild(1, lags=5), days=300, minutes=100, seed=0)[["r"]]
    spoilt = series.copy(deep=True)
    spoilt["r"][0, 150, 50:52] = [300, -300]
    clean, moved = (
        mqdist.fit(s, lags=5, memory=True).mq.forecast(s)["variance"][0, 200:]
        for s in (series, spoilt)
    )
    assert float(abs(np.log(moved / clean)).mean()) < 0.03


@pytest.mark.slow
def test_a_new_day_is_incremental(tmp_path, client):
    bars = simulated_bars(3, days=500, correlation=0.3)
    model = {"memory": True, "layout": "factor", "factors": ["A"]}
    path = catalog(tmp_path / "main", bars.isel(day=slice(499)), model=model, run={"drift": 10})
    _, first = calibrated(path, client)
    for change in (bars.isel(day=[499]), bars.isel(asset=[1], day=[255]) ** 1.5):
        add(path, change)
        expected = from_scratch(path)
        kernels, work = calibrated(path, client)
        assert_same(expected, kernels)
        assert 0 < work.sums_computed < first.sums_computed
