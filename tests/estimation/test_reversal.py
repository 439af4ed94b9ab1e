"""`time_reversal`: the backward fit, the error of the difference, and `leads`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mqdist
from mqdist import InputError, Process
from mqdist.schema.reversal import contrast_names, curve_name
from mqdist.schema.settings import Model
from tests.reversal import LINK, NULLS, Pair, moving, zumbach_sample
from tests.stores import catalog, simulated_bars
from tests.support import assert_same, mild, simulate

LAYOUTS = [{}, {"layout": "joint"}, {"layout": "factor", "factors": "A", "sectors": {"B": ["C"]}}]


def backwards(series):
    return series.isel(minute=slice(None, None, -1)).assign_coords(minute=series["minute"].values)


@pytest.fixture(scope="module")
def series():
    r = mqdist.simulate(mild(5, lags=5), days=90, minutes=120, seed=0)["r"]
    r[1, 3, 20:30] = r[2, 7] = np.nan
    r = r * xr.DataArray([1, 3, 0.5, 1, 2], dims="asset")
    return xr.Dataset({"r": r, "variance": 0.9 * r**2 + 0.1 * (r**2).mean("minute")})


@pytest.mark.parametrize("layout", LAYOUTS, ids=["pairs", "joint", "factor"])
def test_backward_is_the_fit_of_reversed_days_and_nothing_else_changes(series, layout):
    both = mqdist.fit(series, lags=5, time_reversal=True, **layout)
    plain = {"forward": mqdist.fit(series, lags=5, **layout)}
    plain["backward"] = mqdist.fit(backwards(series), lags=5, **layout)
    assert_same(plain["forward"], both)
    assert not [name for name in plain["forward"] if "ward" in name or "lead" in name]
    for query in ["sums", *["pools"] * ("factors" in layout)]:
        found = getattr(both.mq, query)()
        for way, kernels in plain.items():
            expected = getattr(kernels.mq, query)()
            known = expected["within"].notna()
            assert known.sum() > 10 and found[way].notna().all()
            for ours, theirs in ((way, "within"), (f"{way}_se", "within_se")):
                np.testing.assert_allclose(found[ours][known], expected[theirs][known], 1e-3, 1e-5)
        np.testing.assert_allclose(found["difference"], found["forward"] - found["backward"])
    for term in Model().kinds:
        total = both[curve_name(term, "backward")].sum("lag", skipna=False)
        np.testing.assert_allclose(total, both[contrast_names(term)["backward"]], 1e-4, 1e-6)


@pytest.mark.parametrize("layout", [LAYOUTS[0], LAYOUTS[2]], ids=["pairs", "factor"])
def test_days_that_read_the_same_backwards_have_no_difference_and_no_error(series, layout):
    mirrored = xr.concat([series, backwards(series)], "minute").assign_coords(minute=range(240))
    kernels = mqdist.fit(mirrored, lags=5, time_reversal=True, **layout)
    table = kernels.mq.pools() if layout else kernels.mq.sums()
    assert (table["difference"].abs() < 1e-3 * table["forward_se"]).all()
    assert (table["difference_se"] < 1e-2 * table["forward_se"]).all()


def test_the_error_of_a_difference_is_its_spread_over_samples():
    rng = np.random.default_rng(0)
    r = rng.standard_normal((40, 2, 130, 300)) * np.exp(
        [moving(rng, 130) for _ in range(40)]
    ).reshape(40, 1, 130, 300)
    series = xr.Dataset({"r": (("asset", "day", "minute"), r.reshape(80, 130, 300))})
    pairs = np.arange(80).reshape(-1, 2).astype(str).tolist()
    kernels = mqdist.fit(series, lags=10, pairs=pairs, time_reversal=True)
    rows = kernels.mq.leads("hawkes", fdr=1, top=None)
    assert len(rows) == 80
    # The spread of 80 ratios is known to about a tenth.
    assert np.sqrt(np.mean((rows["difference"] / rows["se"]) ** 2)) == pytest.approx(1, abs=0.25)
    assert (rows["se"] < np.hypot(rows["forward_se"], rows["backward_se"])).mean() > 0.9


def leads_of(series, kind=None, **options):
    kernels = mqdist.fit(series, time_reversal=True)
    return kernels.mq.leads(kind, **options)[["source", "target", "kind"]].values.tolist()


@pytest.mark.slow
def test_nulls_give_few_leads():
    listed = [leads_of(pair.sample(n, 250)) for n, pair in enumerate(NULLS.values())]
    assert sum(map(len, listed)) <= 0.05 * 2 * len(NULLS)


def test_a_link_under_a_moving_level_leads_one_way():
    for seed in range(2):
        assert leads_of(LINK.sample(seed, 1000), "hawkes") == [["A", "B", "hawkes"]]


def test_the_zumbach_effect_of_one_asset_is_there_forwards_only():
    kernels = mqdist.fit(zumbach_sample(0, 500), time_reversal=True)
    (row,) = kernels.mq.leads("zumbach", own=True).itertuples()
    assert row.forward > 5 * row.forward_se and row.backward < 2 * row.backward_se
    assert kernels.mq.leads().empty


@pytest.mark.parametrize("sign", [-1, 1])
def test_leverage_leads_in_the_direction_of_its_sign(sign):
    leverage = np.multiply.outer([[0, 0], [0.1 * sign, 0]], [0.5, 0.3, 0.2])
    process = Process([1, 1], np.multiply.outer(np.eye(2), [0.2, 0.1, 0.1]), leverage=leverage)
    kernels = mqdist.fit(simulate(process, days=200, seed=0), lags=3, time_reversal=True)
    (row,) = kernels.mq.leads("leverage").itertuples()
    assert (row.source, row.target, np.sign(row.difference)) == ("A", "B", sign)


def test_the_pool_shows_a_market_that_leads_its_stocks():
    n_H = 0.3 * np.eye(9)
    n_H[1:, 0] = 0.06
    series = mqdist.simulate(Process.exponential(np.ones(9), n_H, 0.3, lags=10), days=200, seed=0)
    kernels = mqdist.fit(series, layout="factor", factors="A", lags=10, time_reversal=True)
    (row,) = kernels.mq.pools().query("effect == 'cross' and lead_q < 0.01").itertuples()
    assert (row.driver, row.kind) == ("A", "hawkes")


def test_the_likelihood_reports_the_contrasts_of_its_pilot(series):
    fits = (
        mqdist.fit(series.isel(asset=[0, 1]), lags=5, time_reversal=True, method=m)
        for m in ("weighted", "likelihood")
    )
    pd.testing.assert_frame_equal(*(kernels.mq.leads(fdr=1) for kernels in fits))


def test_a_source_that_is_left_out_has_no_contrast(series):
    twin = series.isel(asset=[0, 0, 1]).assign_coords(asset=["A", "twin", "B"])
    kernels = mqdist.fit(twin, lags=5, time_reversal=True)
    assert (kernels["phi_difference"].isnull() == kernels["phi_sum"].isnull()).all()
    assert kernels["phi_difference"].isnull().sum() == 2


@pytest.mark.slow
def test_a_nightly_run_on_the_cluster_equals_one_that_keeps_no_sums(tmp_path, client):
    bars = simulated_bars(4, days=150)
    model = {"time_reversal": True, "layout": "factor", "factors": ["A"]}

    def second_night(name, where, **run):
        path = catalog(tmp_path / name, bars, model=model, run=run)
        mqdist.calibrate(path, client=where, until=str(bars["day"].values[-3]))
        return mqdist.calibrate(path, client=where).load()

    nightly = second_night("kept", client)
    assert_same(nightly, second_night("afresh", None, moments_gb=0), atol=1e-6)
    assert nightly["phi_backward"].count() and nightly["pool_phi_difference"].count()
    assert nightly.mq.leads(fdr=1)["p"].between(0, 1).all()


def test_a_run_without_the_setting_says_how_to_get_one(series):
    kernels = mqdist.fit(series, lags=2)
    for ask in (kernels.mq.leads, lambda: mqdist.plots.both_ways(kernels)):
        with pytest.raises(InputError, match="time_reversal = true"):
            ask()
    with pytest.raises(InputError, match="weighted"):
        mqdist.fit(series, method="paper", time_reversal=True)
    with pytest.raises(InputError, match="daily"):
        mqdist.fit(mqdist.simulate(mild(), days=300, minutes=1, seed=0), time_reversal=True)


def test_directions_say_that_they_are_no_test_of_who_leads():
    table = mqdist.fit(Pair(level=moving, dof=4).sample(0, 100)).mq.directions().query("q < 0.05")
    assert table["source"].tolist() == ["A"]
    assert "leads()" in repr(table) and "leads()" in table._repr_html_()
