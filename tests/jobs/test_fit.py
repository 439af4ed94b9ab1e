"""Layouts, invariants and failures of `fit`."""

import dask
import numpy as np
import pytest
import xarray as xr

import mqdist
from mqdist import InputError, Process
from mqdist.execution.cluster import connected
from tests.support import assert_same, decaying, mild

METHODS = ["weighted", "paper", "likelihood"]


@pytest.fixture(scope="module")
def series():
    simulated = mqdist.simulate(mild(18, lags=5, correlation=0.3), days=300, minutes=60, seed=0)[
        ["r"]
    ]
    simulated["r"][2, :100] = simulated["r"][17, 5, 20:30] = np.nan
    return simulated


def test_cubes_have_the_documented_form(series):
    kernels = mqdist.fit(series.isel(asset=[0, 1, 2]), lags=5)
    assert kernels["phi"].dims == ("target", "source", "lag")
    assert kernels["lag"].values.tolist() == [1, 2, 3, 4, 5]
    np.testing.assert_array_equal(kernels["K"], kernels["K"].values.swapaxes(2, 3))
    np.testing.assert_array_equal(
        np.diagonal(kernels["K_self"], axis1=2, axis2=3), kernels["phi_self"]
    )
    assert (kernels["k"].sum("lag") >= 0).all()
    assert kernels["days"].values.tolist() == [[300, 300, 200], [300, 300, 200], [200, 200, 200]]
    alone = mqdist.fit(series.isel(asset=[1]), lags=5)
    assert_same(alone, kernels.sel(target=["B"], source=["B"]))
    own, other = kernels["phi_self_sum"].values, kernels["phi_sum"].values
    radius = np.abs(np.linalg.eigvals([[own[0, 1], other[0, 1]], [other[1, 0], own[1, 0]]])).max()
    assert kernels["spectral_radius"][0, 1] == pytest.approx(radius)


@pytest.mark.parametrize("method", METHODS)
def test_a_pair_depends_on_neither_the_universe_nor_the_order(series, method):
    pairs = {"pairs": [("C", "R"), ("A", "C"), ("Q", "R")], "assets": list(series["asset"].values)}
    universe = mqdist.fit(series, lags=5, method=method, **pairs)
    pair = mqdist.fit(series.sel(asset=["R", "C"]), lags=5, method=method)
    assert_same(
        pair,
        universe.sel(target=["R", "C"], source=["R", "C"]),
        1e-4 if method == "paper" else 1e-9,
    )
    assert universe["status"].sel(target="A", source="B") == "not fitted"
    assert np.isnan(universe["phi"].sel(target="A", source="B")).all()


@pytest.mark.slow
def test_dask_equals_memory_on_any_number_of_workers(series):
    in_memory = mqdist.fit(series, lags=5)
    lazy = series.chunk(asset=5, day=37).transpose("minute", "asset", "day")
    with dask.config.set(scheduler="synchronous"):
        assert mqdist.fit(lazy, lags=5).identical(in_memory)
    for workers, given in ((1, series), (3, lazy)):
        with connected(workers=workers) as client:
            assert mqdist.fit(given, lags=5, client=client).identical(in_memory)


@pytest.mark.parametrize("method", METHODS)
def test_bad_assets_fail_alone(series, method):
    good = series.isel(asset=[0, 1])
    r = good["r"].values
    sparse, infinite = r[0].copy(), r[0].copy()
    sparse[3:], infinite[0, 0] = np.nan, np.inf
    cube = np.array([*r, 0 * r[0], sparse, infinite, r[0], 1 + 0 * r[0]])
    names = ["A", "B", "flat", "sparse", "infinite", "copy", "steady"]
    mixed = xr.Dataset({"r": (good["r"].dims, cube)}, {"asset": names, "day": good["day"]})
    kernels = mqdist.fit(mixed, lags=5, method=method)
    assert_same(mqdist.fit(good, lags=5, method=method), kernels.isel(target=[0, 1], source=[0, 1]))
    reasons = {
        "flat": "constant",
        "sparse": "too few days",
        "infinite": "infinite",
        "steady": "constant",
    }
    for name, reason in (
        reasons | {"copy": "identical" if method == "paper" else "repeats"}
    ).items():
        cell = kernels.sel(target="A", source=name)
        assert reason in cell["status"].item()
        assert np.isnan(cell["phi"]).all() and np.isnan(cell["phi_self"]).all()
        assert np.isnan(cell["baseline"]) and np.isnan(cell["endogeneity"])
    assert kernels["status"].sel(target="B", source="copy") == "ok"


def chain():
    return Process([0.5, 0.2, 0.2], decaying([[0.5, 0, 0], [0.4, 0.3, 0], [0, 0.4, 0.3]], 10, 0.2))


def test_joint_tells_a_chain_from_a_direct_link():
    series = mqdist.simulate(chain(), days=1500, seed=0)
    joint, pairs = mqdist.fit(series, layout="joint", lags=10), mqdist.fit(series, lags=10)
    np.testing.assert_allclose(joint["phi_sum"], chain().phi.sum(-1), atol=0.025)
    assert {(row.target, row.source) for row in joint.mq.links("hawkes").itertuples()} == {
        ("B", "A"),
        ("C", "B"),
    }
    assert pairs["phi_sum"][2, 0] > 10 * pairs["phi_sum_se"][2, 0]
    np.testing.assert_allclose(joint["endogeneity"], 0.5, atol=0.03)


@pytest.mark.slow
def test_joint_fits_twenty_assets_and_leaves_out_bad_ones():
    series = mqdist.simulate(mild(20, cross=0, lags=50), days=500, seed=0)[["r"]]
    series["r"][19], series["r"][18] = 0, series["r"][17]
    kernels = mqdist.fit(series, layout="joint")
    status = kernels["status"].values
    assert (status[:18, :18] == "ok").all()
    assert (
        "repeats" in status[0, 18] and "constant" in status[0, 19] and "constant" in status[19, 0]
    )
    sums = kernels["phi_sum"].values[:18, :18]
    assert sums.diagonal().mean() == pytest.approx(mild(1, lags=50).phi.sum(), abs=0.02)
    assert abs(sums[~np.eye(18, dtype=bool)].mean()) < 0.01


def test_factor_layout_takes_residuals_as_given():
    sums = [[0.5, 0, 0], [0.2, 0.4, 0], [0, 0, 0.6]]
    process = Process([0.5, 0.4, 0.4], decaying(sums, 10, 0.3), assets=["M", "X", "Y"])
    kernels = mqdist.fit(
        mqdist.simulate(process, days=1000, seed=0), layout="factor", factors=["M"], lags=10
    )
    assert kernels["source"].values.tolist() == ["M"]
    np.testing.assert_allclose(kernels["phi_sum"][:, 0], [0.5, 0.2, 0], atol=0.025)
    np.testing.assert_allclose(kernels["phi_self_sum"][:, 0], [0.5, 0.4, 0.6], atol=0.025)
    np.testing.assert_allclose(kernels["endogeneity"][:, 0], [0.5, 0.5, 0.6], atol=0.025)
    assert not kernels["phi_cross"].any()


def test_terms_and_date_range_are_honoured(series):
    pair = series.isel(asset=[0, 1])
    kernels = mqdist.fit(
        pair, lags=5, terms=["hawkes", "leverage"], start="2013-03-01", end="2013-09-30"
    )
    assert (
        not kernels["k"].any()
        and np.isnan(kernels["zumbach_p"]).all()
        and kernels["leverage"].all()
    )
    cut = pair.sel(day=slice("2013-03-01", "2013-09-30"))
    assert_same(kernels, mqdist.fit(cut, lags=5, terms=["hawkes", "leverage"]))


@pytest.mark.parametrize("lags", [1, 2, 59])
def test_extreme_lags(series, lags):
    assert (mqdist.fit(series.isel(asset=[0, 1]), lags=lags)["status"] == "ok").all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": 60}, "does not fit"),
        ({"lag": 5}, "Did you mean 'lags'"),
        ({"method": "wieghted"}, "'weighted'"),
        ({"layout": "factor"}, "needs factors"),
        ({"layout": "factor", "factors": ["SPY"]}, "'SPY', which has no series"),
        ({"layout": "joint", "method": "paper"}, "two series at a time"),
        ({"layout": "joint", "basis": {"phi": 50}}, "the limit"),
        ({"start": "2030-01-01"}, "no day"),
    ],
)
def test_bad_options_are_refused(series, options, message):
    with pytest.raises(InputError, match=message):
        mqdist.fit(series, **options)


def test_bad_series_are_refused(series):
    for bad, message in [
        (series.rename(r="returns"), "r is missing"),
        (series.rename(minute="time"), "has dimensions"),
        (series.isel(day=[0, 0, 1]), "repeats a label"),
        (series["r"], "Dataset"),
    ]:
        with pytest.raises(InputError, match=message):
            mqdist.fit(bad)


def test_labels_of_any_kind_and_order(series):
    pair = series.isel(asset=[0, 1])
    expected = mqdist.fit(pair, lags=5, layout="factor", factors="A")
    shuffled = pair.isel(day=slice(None, None, -1), minute=np.random.default_rng(0).permutation(60))
    shuffled = shuffled.assign_coords(asset=[7, 5], day=shuffled["day"].dt.date)
    kernels = mqdist.fit(shuffled, lags=5, layout="factor", factors=[7])
    np.testing.assert_array_equal(kernels["K"].sel(target=5, source=7), expected["K"][1, 0])
    assert kernels.mq.forecast(shuffled, assets=5)["sources"].item() == "7"
