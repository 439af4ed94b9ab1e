"""`pilot = "shared"`: a pair's two equations from one Gram matrix."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import mqdist
from mqdist.estimation.regression.basis import Basis
from mqdist.estimation.regression.lagged import Lagged, recent_weights
from mqdist.estimation.regression.moments import Contribution
from mqdist.model.contract import Block
from mqdist.schema.settings import Model
from tests import twins
from tests.stores import catalog, simulated_bars
from tests.support import daily_process, mild

TERMS = st.sets(st.sampled_from(["zumbach", "leverage", "covariance"]))


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.integers(1, 60), st.integers(1, 200), TERMS, st.booleans(), st.integers(0, 99))
def test_both_equations_equal_the_plain_twin(lags, spare, terms, within, seed):
    rng, cap = np.random.default_rng(seed), 4.0
    r = rng.standard_t(5, (3, 5, lags + spare)).astype(np.float32)
    r[rng.random(r.shape) < 0.002] = r[1, 2] = np.nan
    variance = r**2 + rng.random(r.shape, np.float32)
    basis = Basis.shape_free(Model(lags=lags, terms=("hawkes", *terms)))
    equations = np.array([[0, 1], [1, 0], [2, 0], [0, 2]])
    features = Lagged((basis, basis), shared_pilot=True)
    contribution = Contribution(equations, [features], cap, within, shared_pilot=True)
    moments = contribution.unpack(contribution(Block(r, variance, np.arange(5))))
    for n, rows in enumerate(equations):
        x = np.concatenate([twins.features(r[rows, d].astype(float), basis) for d in range(5)])
        h = 0.2 + 0.4 * (twins.lagged(r[rows], lags) ** 2 @ recent_weights(lags)).sum(0).ravel()
        y = variance[rows[0], :, lags:].ravel()
        whole = np.isfinite(h + y + r[rows, :, lags:].sum(0).ravel())
        x, y = x[whole] / h[whole, None], np.minimum(y / h, cap)[whole]
        size = np.linalg.norm(x, axis=0)
        assert (np.abs(moments.matrix[n] - x.T @ x) <= 1e-5 * np.outer(size, size)).all()
        assert (np.abs(moments.vector[n] - x.T @ y) <= 1e-5 * size * np.linalg.norm(y)).all()


@pytest.mark.parametrize("daily", [False, True])
def test_every_result_is_that_of_one_equation_at_a_time(monkeypatch, daily):
    if daily:
        series = mqdist.simulate(daily_process(3, lags=10), days=3000, minutes=1, seed=0)
    else:
        series = mqdist.simulate(mild(3, correlation=0.5), days=150, minutes=120, dof=6, seed=0)
    series["r"][1, 7] = series["r"][2, 20:23, :40] = np.nan
    options = {"lags": 10, "pilot": "shared", "time_reversal": not daily}
    together = mqdist.fit(series[["r"]], **options)
    monkeypatch.setattr("mqdist.estimation.regression.moments.in_mirrored_pairs", lambda _: False)
    apart = mqdist.fit(series[["r"]], **options)
    assert (together["status"] == "ok").all()
    xr.testing.assert_allclose(together, apart, rtol=2e-3, atol=1e-5)


def test_a_store_does_not_reuse_the_other_pilots_sums(tmp_path):
    bars = simulated_bars(days=150)
    mqdist.calibrate(catalog(tmp_path / "switched", bars))
    usual = mqdist.open_kernels(tmp_path / "switched/store")["phi"].load()
    found = []
    for folder, given_bars in (("switched", None), ("fresh", bars)):
        mqdist.calibrate(catalog(tmp_path / folder, given_bars, model={"pilot": "shared"}))
        found.append(mqdist.open_kernels(tmp_path / folder / "store")["phi"].values)
    np.testing.assert_array_equal(*found)
    assert 1e-4 < abs(found[0] - usual.values).max() < 0.05


@pytest.mark.parametrize("keys", [{"layout": "joint"}, {"method": "likelihood"}])
def test_it_is_refused_where_nothing_can_be_shared(keys):
    series = mqdist.simulate(mild(), days=20, seed=0)
    with pytest.raises(mqdist.InputError, match="Remove pilot"):
        mqdist.fit(series, pilot="shared", **keys)
