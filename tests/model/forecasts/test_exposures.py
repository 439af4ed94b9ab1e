import numpy as np

import mqdist
from mqdist.model.forecasts.exposures import DriftingBetas
from tests.stores import bars_with, catalog, simulated_bars


def test_the_filter_finds_a_step_in_beta_and_skips_missing_minutes():
    rng = np.random.default_rng(0)
    factor, noise = 2 * rng.standard_normal((40, 100)), rng.standard_t(5, (1, 40, 100))
    r = noise + np.where(np.arange(40) < 20, 0, 0.4)[:, None] * factor / 2
    r[:, 30] = np.nan
    drift = DriftingBetas(np.ones(1), 100).advance(r, np.full(r.shape, 4.0), factor)[0]
    for days in (slice(5, 20), slice(31, 40)):
        slope = np.polyfit(factor[days].ravel() / 2, r[0, days].ravel(), 1)[0]
        assert abs(drift[days].mean() - slope) < 0.06
    assert (drift[30] == drift[31, 0]).all()


def test_the_raw_return_is_forecast_after_beta_has_doubled(tmp_path, client):
    bars = simulated_bars(2, days=200, cross=0)
    r = np.log(bars["close"] / bars["open"])
    r[1] += np.where(np.arange(200) < 100, 1, 2)[:, None] * r.values[0]
    bars, ratio = bars_with(r), {}
    for drifting in (True, False):
        model = {"layout": "factor", "factors": ["A"], "drifting_beta": drifting}
        path = catalog(tmp_path / str(drifting), bars.isel(day=slice(100)), model=model)
        h = mqdist.calibrate(path, client=client).mq.forecast(bars)["variance"]
        ratio[drifting] = (r**2 / h)[1, 130:].mean()
    assert abs(ratio[True] - 1) < 0.08 and ratio[False] > 1.4
