"""Cross effects on data that breaks the model: a shared level, and jumps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mqdist
from mqdist import InputError, Process
from mqdist.estimation.regression.basis import Basis, columns_of
from mqdist.schema.settings import Model
from mqdist.schema.terms import COVARIANCE, LEVERAGE, ZUMBACH
from tests import twins
from tests.placebo import cross_rows, level_sample, nse_bars, placebo_rows, shared_level
from tests.support import mild, needs_nse, pair_equations, quadratic_table, relative_error


def test_within_day_sums_equal_the_plain_twin():
    rng = np.random.default_rng(0)
    r = shared_level(mqdist.simulate(mild(lags=20, correlation=0.6), days=400, seed=rng)["r"], rng)
    r.values[rng.random(r.shape) < 0.002] = r.values[1, 7] = np.nan
    r /= np.sqrt((r**2).mean(["day", "minute"]))
    cell = mqdist.fit(r.to_dataset(name="r"), lags=20, cap=8).sel(target="A", source="B")
    basis = Basis.shape_free(Model(lags=20))
    theta, covariance = twins.within_fit(r.values, r.values[0] ** 2, basis, cap=8)
    own, other = columns_of([basis, basis])
    for name, part, weights in [
        ("phi_within_sum", other.quadratic, basis.diagonal.sum(1)),
        ("phi_self_within_sum", own.quadratic, basis.diagonal.sum(1)),
        ("zumbach_within_strength", other[ZUMBACH], basis.trend_weights),
        ("leverage_within_sum", other[LEVERAGE], basis.functions[LEVERAGE].sum(1)),
        ("phi_cross_within_sum", other[COVARIANCE], basis.functions[COVARIANCE].sum(1)),
    ]:
        assert float(cell[name]) == pytest.approx(theta[part] @ weights, abs=2e-5), name
        error = np.sqrt(weights @ covariance[part, part] @ weights)
        assert float(cell[f"{name}_se"]) == pytest.approx(error, rel=0.06), name

    surprises = np.array(
        [np.minimum(x[:, 20:] ** 2 / twins.pilot(x[None], 20), 8) - 1 for x in r.values]
    )
    a, b = surprises[:, np.isfinite(surprises).all(0)]
    sums = np.zeros((2, len(theta)))
    sums[0, own.quadratic] = sums[1, other.quadratic] = basis.diagonal.sum(1)
    (first, both), (_, second) = sums @ covariance @ sums.T
    mirror = a @ b / np.sqrt((a @ a) * (b @ b)) * both / np.sqrt(first * second)
    assert float(cell["phi_within_mirror"]) == pytest.approx(mirror, rel=0.25)

    days = [twins.weighted_day(r.values[:, d], r.values[0, d] ** 2, basis)[1] for d in range(400)]
    ratios = np.concatenate(days)
    assert cell["capped_minutes"] == (ratios > 8).sum() > 100
    kept = np.minimum(ratios, 8).sum()
    assert float(cell["cap_loss"]) == pytest.approx(ratios.sum() / kept - 1, rel=1e-3)


@pytest.fixture(scope="module")
def nulls():
    return [mqdist.fit(level_sample(seed, 600, 0.6)) for seed in range(60)]


@pytest.mark.slow
def test_a_shared_level_fakes_pooled_links_but_not_those_within_days(nulls):
    rows = pd.concat(map(cross_rows, nulls))
    assert (rows.query("kind == 'hawkes'")["q"] < 0.05).all()
    assert (rows["within_p"] < 0.05).mean() <= 0.08
    z = (rows["within"] / rows["within_se"]).groupby(rows["kind"])
    # Without the half and quarter days, the mean for Hawkes feedback is −0.6.
    assert (z.mean().abs() < 0.3).all() and z.std().between(0.8, 1.2).all()
    own = np.mean([k["phi_self_within_sum"][0, 1] for k in nulls])
    assert own == pytest.approx(0.53, abs=0.02)


@pytest.mark.slow
def test_common_volatility_explains_the_covariance_feedback_of_a_shared_level(nulls):
    rows = pd.concat(map(cross_rows, nulls)).query("kind == 'covariance'")
    assert rows["value"].mean() < -0.3 and abs(rows["excess"].mean()) < 0.07
    assert 0.8 < (rows["within_excess"] / rows["within_excess_se"]).std() < 1.2


@pytest.mark.slow
def test_neither_direction_is_stronger_between_twins(nulls):
    equal = (
        k.assign(
            phi_within_sum=k["phi_within_sum"] + 0.5 * k["mean_square_self"] / k["mean_square"]
        )
        for k in nulls
    )
    pairs = pd.concat(k.mq.directions() for k in equal)
    assert 0.75 < np.sqrt(np.mean((pairs["difference"] / pairs["se"]) ** 2)) < 1.25


@pytest.mark.slow
def test_a_one_way_link_is_found_and_its_reverse_is_not():
    fits = [mqdist.fit(level_sample(seed, 600, 0.6, link=0.2)) for seed in range(20)]
    found = pd.concat(k.mq.links("hawkes") for k in fits)["source"]
    assert (found == "A").sum() >= 18 and (found == "B").sum() <= 3
    assert all(len(k.mq.links("hawkes", within=False)) == 2 for k in fits)
    sums = np.mean([k["phi_within_sum"] for k in fits], axis=0)
    np.testing.assert_allclose(sums, [[np.nan, 0], [0.2, np.nan]], atol=0.025)
    pairs = pd.concat(k.mq.directions() for k in fits)
    assert ((pairs["source"] == "A") & (pairs["p"] < 0.05)).sum() >= 18


@pytest.mark.parametrize("model", [{"layout": "joint"}, {"method": "likelihood"}])
def test_other_layouts_and_methods_have_the_same_within_day_effects(model):
    series = level_sample(0, 60, 0.6, link=0.2)
    plain, other = mqdist.fit(series), mqdist.fit(series, **model)
    for name in ("phi_within_sum", "phi_within_sum_se", "zumbach_within_p", "leverage_within_p"):
        np.testing.assert_allclose(other[name], plain[name], rtol=1e-6)


def test_directions_do_not_depend_on_the_units():
    series = level_sample(0, 100, 0.3, link=0.2)
    plain, uneven = (mqdist.fit(series * xr.DataArray(u, dims="asset")) for u in ([1, 1], [30, 1]))
    for kind in ("hawkes", "zumbach", "leverage"):
        pd.testing.assert_frame_equal(
            plain.mq.directions(kind), uneven.mq.directions(kind), rtol=1e-3
        )
    with pytest.raises(InputError, match="both assets"):
        plain.mq.directions("covariance")


def test_the_papers_method_says_that_its_links_are_pooled():
    kernels = mqdist.fit(mqdist.simulate(mild(lags=3), days=200, seed=0), lags=3, method="paper")
    with pytest.warns(UserWarning, match="pooled over days"):
        pd.testing.assert_frame_equal(kernels.mq.links(), kernels.mq.links(within=False))
    assert kernels.mq.sums()["within"].isna().all() and len(kernels.mq.links(within=False))


@pytest.mark.parametrize("method", ["weighted", "paper"])
def test_zumbach_strength_is_zero_for_noise_and_the_sum_of_squares_for_a_trend(method):
    lags, count = 10, 8
    process = Process.exponential(
        np.ones(count), 0.3 * np.eye(count), 0.3, 0.1 * np.eye(count), 0.3, lags=lags
    )
    series, more = (
        mqdist.simulate(process, days=100, seed=0),
        {"smooth": False} if method == "paper" else {},
    )
    rows = mqdist.fit(series, lags=lags, method=method, **more).mq.sums().query("kind == 'zumbach'")
    means = rows.groupby("effect")[["value", "strength"]].mean()
    assert abs(means.loc["cross", "strength"]) < 0.003 and (rows["value"] >= 0).all()
    assert means.loc["own", "strength"] == pytest.approx((process.k[0, 0] ** 2).sum(), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "size"),
    [
        ({}, 300),
        ({}, 30_000),
        ({"method": "likelihood"}, 300),
        ({"method": "likelihood", "distribution": "poisson"}, 300),
    ],
)
def test_one_huge_return_barely_moves_the_kernels(model, size):
    process = quadratic_table()
    series = mqdist.simulate(process, days=1000, seed=0)[["r"]]
    clean = mqdist.fit(series, **model)
    series["r"][0, 500, 150] = size * series["r"][0].std()
    kernels = mqdist.fit(series, **model)
    errors = [relative_error(pair_equations(k, "phi"), process.phi) for k in (clean, kernels)]
    assert abs(errors[1] - errors[0]) < 0.02
    assert (kernels["capped_minutes"] - clean["capped_minutes"]).values.tolist() == [[1, 1], [0, 0]]


@pytest.mark.slow
@needs_nse
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("files", "shifts", "window"), [("index_*", range(31, 700, 46), 100), ("stocks_*", [61], 40)]
)
def test_real_sources_from_other_days_are_no_links(files, shifts, window):
    rows = placebo_rows(nse_bars(files), shifts, window=window)
    assert ((rows["within_q"] <= 0.05).groupby(rows["kind"]).mean() <= 0.1).all()
    assert (rows.query("kind == 'hawkes'")["q"] <= 0.05).mean() > 0.3


def test_own_effects_do_not_depend_on_the_units_of_the_source():
    series = level_sample(0, 40, 0.3)
    plain, scaled = (
        mqdist.fit(series * xr.DataArray([s, 1], dims="asset"), lags=5) for s in (1, 10)
    )
    for name in ("phi_self_within_sum", "zumbach_self_within_strength", "leverage_self_within_sum"):
        np.testing.assert_allclose(scaled[name][1, 0], plain[name][1, 0], rtol=1e-3)
