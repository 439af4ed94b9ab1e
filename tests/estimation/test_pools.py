"""One equation for many stocks."""

import numpy as np
import pytest

import mqdist
from mqdist import InputError, Process
from mqdist.estimation.regression.basis import Basis, columns_of
from mqdist.estimation.regression.pools import DAY_GROUPS
from mqdist.schema.settings import Model
from tests import twins
from tests.support import mild

FACTOR = {"layout": "factor", "factors": "A", "lags": 5}


def unit_series(process, **options):
    r = mqdist.simulate(process, **options)["r"]
    return (r / np.sqrt((r**2).mean(["day", "minute"]))).to_dataset(name="r")


def test_pools_equal_one_regression_on_the_stacked_stocks():
    series = unit_series(mild(6, lags=5), days=60, minutes=100, seed=0)
    kernels = mqdist.fit(series, **FACTOR, sectors={"B": ["C", "D"]})
    assert kernels["pool_stocks"].to_series().to_dict() == {"(all)": 4, "B": 2}
    assert kernels["driver"].values.tolist() == ["(itself)", "A", "(sector)"]
    r, basis = series["r"].values, Basis.shape_free(Model(**FACTOR | {"factors": ["A"]}))
    columns = columns_of([basis] * 3)
    for pool, equations in {
        "B": [[2, 0, 1], [3, 0, 1]],
        "(all)": [[2, 0, 1], [3, 0, 1], [4, 0], [5, 0]],
    }.items():
        days = [
            twins.weighted_day(r[e, d], r[e[0], d] ** 2, basis)
            for e in equations
            for d in range(60)
        ]
        x = np.vstack(
            [np.pad(x, ((0, 0), (0, columns[-1].all.stop - x.shape[1]))) for x, _ in days]
        )
        theta = np.linalg.lstsq(x, np.concatenate([y for _, y in days]))[0]
        expected = [theta[part.quadratic] @ basis.diagonal for part in columns]
        np.testing.assert_allclose(kernels["pool_phi"].sel(pool=pool), expected, atol=1e-5)


@pytest.mark.parametrize(("days", "tolerance"), [(30, 1e-4), (1000, 0.2)])
def test_copies_of_one_stock_add_no_precision(days, tolerance):
    series = unit_series(mild(2, lags=5), days=days, minutes=60, seed=0)
    copies = series.isel(asset=[0, *[1] * 40]).assign_coords(asset=["A", *map(str, range(40))])
    kernels = mqdist.fit(copies, **FACTOR)
    pooled, one = kernels.sel(pool="(all)", driver="A"), kernels.sel(target="0", source="A")
    for name in ("phi_sum", "phi_within_sum", "leverage_sum", "zumbach_within_strength"):
        assert float(pooled[f"pool_{name}"]) == pytest.approx(float(one[name]), abs=1e-7)
        assert float(pooled[f"pool_{name}_se"]) == pytest.approx(
            float(one[f"{name}_se"]), rel=tolerance
        )
    if days < DAY_GROUPS:  # each day has its own group, so even the tests are the same
        assert float(pooled["pool_phi_p"]) == pytest.approx(float(one["phi_p"]), rel=1e-3)


@pytest.mark.parametrize("method", ["weighted", "likelihood"])
def test_a_pool_resolves_an_effect_that_no_stock_can(method):
    count, n_Z = 61, np.zeros((61, 61))
    n_Z[1:, 0] = 0.04  # about one standard error of a single stock
    process = Process.exponential(np.full(count, 0.6), 0.4 * np.eye(count), 0.5, n_Z, 0.6, lags=5)
    series = unit_series(process, days=100, minutes=100, seed=0).assign_coords(
        asset=["A", *map(str, range(60))]
    )
    series["r"][7, 3:] = np.nan
    kernels = mqdist.fit(series, **FACTOR, method=method)
    row = kernels.mq.pools().query("driver == 'A' and kind == 'zumbach'").iloc[0]
    assert row["stocks"] == 59 and row["within_p"] < 0.001
    assert abs(row["within"] - (process.k[1, 0] ** 2).sum()) < 3 * row["within_se"]
    assert (kernels["zumbach_within_p"] < 0.05).sum() < 30


def test_other_results_have_no_pools():
    series = unit_series(mild(2, lags=5), days=30, seed=0)
    for kernels in (mqdist.fit(series, lags=5), mqdist.fit(series, **FACTOR, method="paper")):
        with pytest.raises(InputError, match="no pools"):
            kernels.mq.pools()
