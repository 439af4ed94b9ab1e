"""`evaluate` on simulations: in groups, on a cluster, and of covariances."""

import numpy as np
import pandas as pd
import pytest

import mqdist
from mqdist.results import groups
from tests.stores import catalog, simulated_bars
from tests.support import mild

MARKET = {"layout": "factor", "factors": ["(market)"]}


@pytest.mark.slow
@pytest.mark.parametrize("model", [{}, MARKET | {"memory": True}], ids=["pairs", "market"])
def test_neither_groups_nor_workers_change_a_result(tmp_path, client, monkeypatch, model):
    path = catalog(tmp_path, simulated_bars(3, days=40), model=model, prepare={"window": 10})
    kernels = mqdist.calibrate(path, client=client, until="2013-02-12")
    bars = mqdist.open_bars(tmp_path / "store")
    scores, forecasts = mqdist.evaluate(kernels, bars), kernels.mq.forecast(bars, horizon=5)
    assert scores.set_index("model").loc["no cross terms", "excess_30"].notna().all()
    monkeypatch.setattr(groups, "GROUP_ASSETS", 2)
    pd.testing.assert_frame_equal(mqdist.evaluate(kernels, bars, client=client), scores, atol=1e-6)
    found = kernels.mq.forecast(bars, horizon=5, client=client)
    np.testing.assert_allclose(found["variance"], forecasts["variance"], rtol=1e-9)
    r = np.log(bars["close"] / bars["open"])[0, 30:].values
    h = forecasts["variance"].sel(asset="A")[30:, :56]
    outcome = np.lib.stride_tricks.sliding_window_view(r**2, 5, 1).sum(2)
    qlike = scores.set_index(["asset", "model"]).loc[("A", "mqdist"), "qlike_5"]
    assert qlike == pytest.approx(float((np.log(h) + outcome / h).mean()), abs=1e-5)


def test_covariances_are_scored_against_constant_and_moving_correlations():
    series = mqdist.simulate(mild(3, lags=2), days=90, minutes=100, seed=0)[["r"]]
    r, moving = series["r"].values, 0.8 * np.sin(np.arange(9000) / 200).reshape(90, 100)
    r[1] = moving * r[0] + np.sqrt(1 - moving**2) * r[1]
    r[2, 70] = np.nan
    kernels = mqdist.fit(series.isel(day=slice(60)), lags=2, memory=True)
    scores = mqdist.evaluate(kernels, series, covariance=True).set_index("model")
    matrices = kernels.mq.covariance(series)["covariance"].values[:, :, 60:].reshape(3, 3, -1).T
    total = 0
    for H, x in zip(matrices, r[:, 60:].reshape(3, -1).T, strict=True):
        H, x = H[np.ix_(*[np.isfinite(x)] * 2)], x[np.isfinite(x)]
        total += np.linalg.slogdet(H)[1] + x @ np.linalg.solve(H, x)
    assert scores.loc["mqdist", "score"] == pytest.approx(total / np.isfinite(r[:, 60:]).sum())
    constant = scores.loc[["constant correlation", "GJR-GARCH, constant correlation"]]
    assert (constant["excess"] > 0.08).all() and (constant["p"] < 0.01).all()
    assert abs(scores.loc["GJR-GARCH, DCC", "excess"]) < 0.03
    np.testing.assert_allclose(scores["ratio_equal_weights"], 1, atol=0.15)
