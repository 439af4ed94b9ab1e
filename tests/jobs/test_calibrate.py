"""From stored bars to a published run."""

import json

import numpy as np
import pytest
import xarray as xr

import mqdist
from mqdist import InputError, Process
from mqdist.schema.version import STORE_FORMAT
from tests.stores import SESSION, bars_with, catalog, simulated_bars
from tests.support import decaying


@pytest.mark.parametrize("method", ["weighted", "paper", "likelihood"])
def test_a_run_equals_prepare_and_fit(tmp_path, client, method):
    bars = simulated_bars(18 if method == "weighted" else 2, days=200, correlation=0.3)
    published = mqdist.calibrate(catalog(tmp_path, bars, model={"method": method}), client=client)
    series = mqdist.prepare(mqdist.open_bars(tmp_path / "store"), window=20, method=method)
    fitted = mqdist.fit(series, lags=5, method=method)
    assert (published["status"] == "ok").all()
    for name in (
        "K",
        "K_self",
        "leverage",
        "phi_cross",
        "phi_se",
        "baseline",
        "endogeneity",
        "days",
    ):
        np.testing.assert_allclose(published[name], fitted[name], atol=2e-4, err_msg=name)


def test_a_run_opens_with_plain_xarray_and_records_its_origin(tmp_path, client):
    bars = simulated_bars(2, days=40).assign_coords(asset=["BRK.B", "EUR/USD"])
    path = catalog(tmp_path, bars, prepare={"window": 10}, model={"sectors": {"FX": ["EUR/USD"]}})
    kernels = mqdist.calibrate(path, client=client)
    folder = tmp_path / "store" / "runs" / kernels.attrs["run"]
    plain = xr.open_zarr(folder)
    np.testing.assert_array_equal(plain["K"].sel(target="EUR/USD"), kernels["K"][1])
    assert plain["sector"].values.tolist() == ["", "FX"] and "sector" in plain.coords
    assert (kernels["status"] == "ok").all() and (kernels["days"] == 30).all()
    assert plain.attrs["format_version"] == STORE_FORMAT and plain.attrs["last_day"] == "2013-02-26"
    assert json.loads(plain.attrs["settings"])["prepare"]["window"] == 10
    assert kernels.where(kernels["status"] == "ok")["phi"].notnull().all()
    # `k` and `K` share a folder where file names ignore case.
    chunks = [str(file).lower() for file in folder.glob("*/c.*")]
    assert len(set(chunks)) == len(chunks)


def test_bad_assets_are_named_with_the_reason(tmp_path, client):
    bars = simulated_bars(5, days=100).assign_coords(
        asset=["flat", "good", "late", "sparse", "twin"]
    )
    for prices in bars.data_vars.values():
        prices[0], prices[2, :75], prices[3, :, ::2], prices[4] = (
            100,
            np.nan,
            np.nan,
            prices[1].values,
        )
    status = mqdist.calibrate(catalog(tmp_path, bars), client=client)["status"].sel(target="good")
    expected = [
        "flat: constant",
        "ok",
        "late: too few days: 25",
        "sparse: too sparse: bars in 50%",
        "singular",
    ]
    assert [
        text[: len(start)] for text, start in zip(status.values, expected, strict=True)
    ] == expected


@pytest.fixture(scope="module")
def sector_universe():
    """A market, a sector, two stocks in it and one outside, as shocks that are then mixed."""
    sums = np.diag([0.5, 0.4, 0.4, 0.3, 0.5])
    sums[1:, 0], sums[2:4, 1] = [0.1, 0.15, 0, 0.2], [0.1, 0.25]
    process = Process(1 - sums.sum(1), decaying(sums, 5, 0.3), assets=["M", "S", "X", "Y", "Z"])
    shocks = mqdist.simulate(process, days=1800, minutes=120, seed=0)["r"]
    mixing = np.eye(5)
    mixing[1:, 0], mixing[2:4, 1] = [0.9, 1.2, 0.7, 1.0], [0.5, 0.8]
    return sums, bars_with(5e-4 * shocks.copy(data=np.tensordot(mixing, shocks, 1)))


def test_market_and_sector_are_recovered(tmp_path, client, sector_universe):
    sums, bars = sector_universe
    model = {"layout": "factor", "factors": ["M"], "sectors": {"S": ["X", "Y"]}}
    path = catalog(tmp_path, bars, {"end": "12:00"}, model=model, prepare={"window": 500})
    kernels = mqdist.calibrate(path, client=client)
    beta = [[np.nan] * 2, [0.9, np.nan], [1.2, 0.5], [0.7, 0.8], [1.0, np.nan]]
    np.testing.assert_allclose(kernels["beta"], beta, atol=0.01)
    np.testing.assert_allclose(kernels["phi_sum"][:, 0], sums[:, 0], atol=0.025)
    np.testing.assert_allclose(kernels["phi_sum"][2:4, 1], sums[2:4, 1], atol=0.025)
    np.testing.assert_allclose(kernels["phi_self_sum"][:, 0], sums.diagonal(), atol=0.025)
    assert kernels["status"][:, 1].values.tolist() == ["not fitted", "ok", "ok", "ok", "not fitted"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["weighted", "paper"])
def test_one_factor_is_recovered_for_a_stock_that_delists(tmp_path, client, method):
    # Mild feedback, since the paper's method needs finite eighth moments.
    process = Process([0.7, 0.5], decaying([[0.3, 0], [0.2, 0.3]], 5, 0.3), assets=["M", "Z"])
    r = 5e-4 * mqdist.simulate(process, days=1800, minutes=120, seed=0)["r"]
    r[1] += r[0].values
    bars = bars_with(r)
    for prices in bars.data_vars.values():
        prices[1, 1600:] = np.nan
    model = {"layout": "factor", "factors": ["M"], "method": method}
    if method == "paper":
        model["solve"] = "joint"  # the four steps credit the stock with some of the factor's effect
    path = catalog(tmp_path, bars, {"end": "12:00"}, model=model, prepare={"window": 500})
    cell = mqdist.calibrate(path, client=client).sel(target="Z", source="M")
    assert cell["days"] == 1100
    assert cell["beta"] == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose([cell["phi_sum"], cell["phi_self_sum"]], [0.2, 0.3], atol=0.025)


def test_joint_leaves_out_assets_that_would_starve_it(tmp_path, client):
    bars = simulated_bars(5, days=200)
    for prices in bars.data_vars.values():
        prices[3, 60:] = prices[4, :160] = np.nan
    kernels = mqdist.calibrate(catalog(tmp_path, bars, model={"layout": "joint"}), client=client)
    assert (kernels["days"][:3, :3] == 180).all()
    assert all("in common" in status for status in kernels["status"].values[0, 3:])


def test_a_run_without_any_kernel_is_not_published(tmp_path, client):
    path = catalog(tmp_path, 100 + 0 * simulated_bars(2, days=50))
    with pytest.raises(InputError, match=r"No asset can be fitted\. A: constant"):
        mqdist.calibrate(path, client=client)
    assert not list(tmp_path.glob("store/runs/*"))


def test_a_catalog_chooses_pairs_dates_and_terms(tmp_path, client):
    model = {"pairs": [["A", "C"]], "start": "2013-06-03", "end": "2013-08-30", "terms": ["hawkes"]}
    kernels = mqdist.calibrate(catalog(tmp_path, simulated_bars(), model=model), client=client)
    assert kernels["target"].values.tolist() == ["A", "C"]
    assert (kernels["days"] == 65).all()
    assert not kernels["leverage"].any()


def test_a_catalog_chooses_pairwise_martingalisation(tmp_path, client):
    bars = simulated_bars(2, days=300)
    r = np.log(bars["close"] / bars["open"])
    r[1] += 0.6 * r[0].shift(minute=1, fill_value=0).values
    options = {"prepare": {"martingalise": "pair"}, "model": {"method": "paper", "smooth": False}}
    published = mqdist.calibrate(catalog(tmp_path, bars_with(r), **options), client=client)
    with_it, without = (
        mqdist.fit(series, lags=5, method="paper", smooth=False)["K"]
        for how in ("pair", "none")
        for series in [mqdist.prepare(bars_with(r), window=20, method="paper", martingalise=how)]
    )
    assert abs(published["K"] - with_it).max() < abs(published["K"] - without).max() / 10


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"prepare": {"window": 100}}, "lower window"),
        ({"model": {"lags": 60}}, "does not fit the trading window"),
        ({"model": {"lag": 6}}, "model: unknown key 'lag'. Did you mean 'lags'"),
        ({"model": {"assets": ["A", "Q"]}}, "'Q', which has no series"),
        ({"model": {"start": "2020-01-01"}}, "after the last usable day"),
        ({"model": {"layout": "factor", "factors": ["A"], "sectors": {"S": ["B"]}}}, "sector 'S'"),
        ({"session": SESSION | {"end": "12:00"}}, "another \\[session\\]"),
    ],
)
def test_bad_catalogs_leave_the_store_unchanged(tmp_path, client, sections, message):
    catalog(tmp_path, simulated_bars(days=50))
    path, files = catalog(tmp_path, **sections), sorted(tmp_path.rglob("*"))
    with pytest.raises(InputError, match=message):
        mqdist.calibrate(path, client=client)
    assert sorted(tmp_path.rglob("*")) == files
