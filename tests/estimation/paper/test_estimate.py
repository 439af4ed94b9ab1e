"""The estimator's contract: names, shapes, independence and statuses."""

import numpy as np
import pytest

from mqdist.estimation.paper import estimate
from mqdist.schema.settings import DEFAULT, Model
from mqdist.schema.structures import STRUCTURES
from mqdist.schema.variables import K_CROSS, kernel_variables
from tests.estimation.paper.support import ALL_TERMS, OneBlock, block_of, mild, run, simulated

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def r():
    return simulated(mild(8), days=60)[0]


@pytest.mark.parametrize("equations", [[[1, 0]], [[0], [1]]])
@pytest.mark.parametrize("lags", [1, 2, 8])
def test_every_variable_is_returned(r, equations, lags):
    result, (count, members) = (
        run(r, None, equations, lags=lags, terms=ALL_TERMS),
        np.shape(equations),
    )
    declared = kernel_variables(DEFAULT.kinds) | STRUCTURES | K_CROSS
    assert result.keys() == declared.keys() | {"sums_covariance", "coupling"}
    for name, variable in declared.items():
        axes = (count, members) if variable.per_source else (count,)
        assert result[name].shape == axes + (lags,) * len(variable.dims), name
    assert (result["status"] == "ok").all()
    assert np.isfinite([result["K"], result["K_se"]]).all()
    assert not result["phi_cross"][:, 0].any()
    errors = np.hstack([result["phi_sum_se"], np.nan_to_num(result["phi_cross_sum_se"])])
    np.testing.assert_allclose(result["sums_covariance"].diagonal(0, 1, 2), errors**2, rtol=1e-6)
    np.testing.assert_allclose(result["coupling"][:, 0], 1)


def test_absent_terms_are_zero_without_errors(r):
    result = run(r, lags=8, terms=("hawkes",))
    for name in ("k", "zumbach", "leverage", "leverage_sum", "phi_cross", "phi_cross_sum"):
        assert not result[name].any()
        assert np.isnan(result[f"{name}_se"]).all()
    assert np.isnan([result[f"{kind}_p"] for kind in ("zumbach", "leverage", "phi_cross")]).all()
    assert np.isfinite(result["phi_se"]).all()


def test_options_leave_out_their_own_variables(r):
    full, quick = run(r, lags=8, smooth=False), run(r, lags=8, smooth=False, jackknife=False)
    np.testing.assert_allclose(quick["K"], full["K"], atol=1e-12)
    assert (quick["status"] == "ok").all()
    for name in ("K_se", "baseline_se", "phi_p", "zumbach_p", "sums_covariance", "C_smooth", "D_b"):
        assert np.isnan(quick[name]).all()


def test_errors_are_those_of_refits_without_each_group(r):
    days = 7 * np.arange(60) % 5 + 11 * np.arange(60)  # five groups have days
    result = run(r, days=days, lags=8)
    refits = [run(r[:, days % 11 != group], lags=8, jackknife=False) for group in range(5)]
    for name in ("K", "leverage_sum", "zumbach", "baseline"):
        spread = np.std([refit[name] for refit in refits], axis=0)
        np.testing.assert_allclose(result[f"{name}_se"], np.sqrt(5 - 1) * spread, atol=1e-6)


@pytest.mark.parametrize("solve", ["steps", "joint"])
@pytest.mark.parametrize("pairwise_martingale", [False, True])
def test_equation_ignores_its_company_and_the_order_of_assets(r, solve, pairwise_martingale):
    settings = {"lags": 8, "terms": ALL_TERMS, "solve": solve}
    settings["pairwise_martingale"] = pairwise_martingale
    alone = run(r, r**2 + 1, [[0, 1]], **settings)
    universe = np.stack([r[1], np.full_like(r[0], np.nan), r[0]])
    among = run(universe, universe**2 + 1, [[0, 2], [1, 2], [2, 0]], **settings)
    for name in kernel_variables(DEFAULT.kinds).keys() - {"status"} | {
        "K_cross",
        "C",
        "D_smooth",
        "D_cross",
        "V_smooth",
    }:
        np.testing.assert_allclose(among[name][2], alone[name][0], atol=1e-4, err_msg=name)


def test_only_reusable_sums_are_kept(r):
    for pairwise, kept in ((False, 1), (True, 0)):
        total, model = OneBlock(block_of(r), pairwise), Model(method="paper", lags=2)
        estimate(np.array([[0, 1]]), total, model)
        assert total.kept == kept


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(
    ("spoil", "status"),
    [
        (lambda x: -1.7 * x, "the two series are identical, up to scale"),
        (lambda x: 0 * x, "a series is constant"),
        (lambda x: 0 * x + 1.1, "a series is constant"),
        (lambda x: np.sign(x[::-1]), "singular system"),
        (lambda x: np.where(np.arange(60)[:, None] < 4, x[::-1], np.nan), "too few days: 4 usable"),
    ],
)
def test_bad_series_fails_alone(r, spoil, status, smooth):
    universe = np.stack([*r, spoil(r[0])])
    result = run(universe, None, [[0, 2], [2, 0], [0, 1]], lags=8, smooth=smooth)
    assert all(cell.startswith(status) for cell in result["status"][:2].ravel())
    assert np.isnan(result["K"][:2]).all()
    np.testing.assert_array_equal(result["K"][2], run(r, lags=8, smooth=smooth)["K"][0])


def test_days_shorter_than_the_window_are_unusable(r):
    assert run(r[..., :8], lags=8)["status"][0, 0] == "too few days: 0 usable, 10 needed"


def test_doubtful_solves_keep_their_numbers(r):
    twins = np.stack([r[0], r[0] + 0.15 * r[1]])
    # A burst at the open enters the lags but never the present, which breaks stationarity.
    burst = r.copy()
    burst[:, :, 7:9] *= [30, 5]
    for series, status in ((twins, "nearly singular"), (burst, "indefinite")):
        result = run(series, lags=8, solve="joint", smooth=False)
        assert result["status"][0, 0].startswith(status)
        assert np.isfinite(result["K"]).all()


def test_one_group_of_days_gives_no_errors(r):
    result = run(r, days=11 * np.arange(60), lags=4)
    assert result["status"][0, 0].startswith("no standard errors")
    assert np.isfinite(result["K"]).all()
    assert np.isnan(result["K_se"]).all()
