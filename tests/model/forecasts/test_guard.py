import numpy as np
import pytest

import mqdist
from mqdist.model.forecasts import rivals
from tests.support import mild

FITTED, DAYS, MINUTES = 150, 300, 200


@pytest.fixture(scope="module")
def bars():
    """Two assets that move together, with a level that wanders from day to day."""
    process = mild(lags=10, correlation=0.9)
    series = mqdist.simulate(process, days=DAYS, minutes=MINUTES, dof=6, bars=True, seed=0)
    shocks = np.random.default_rng(0).standard_normal(DAYS)
    level = np.exp(0.1 * np.convolve(shocks, 0.9 ** np.arange(60))[:DAYS, None])
    return 100 * (series[["open", "high", "low", "close"]] / 100) ** level


def series_of(bars):
    r = np.log(bars["close"] / bars["open"])
    variance = ((np.log(bars["high"] / bars["low"]) + 2 * abs(r)) / 3) ** 2
    return r.to_dataset(name="r").assign(variance=variance)


@pytest.fixture(scope="module")
def kernels(bars):
    return mqdist.fit(series_of(bars).isel(day=slice(FITTED)), lags=5, memory=True)


def score(h, series):
    return float((np.log(h) + series["r"][0] ** 2 / h)[FITTED:].mean())


def scores(kernels, series):
    """With the guard, without it, and of the range HAR."""
    found = [kernels.mq.forecast(series, guard=on)["variance"][0] for on in (True, False)]
    r, variance = (series[name].values[0].ravel() for name in ("r", "variance"))
    training = np.arange(len(r)) < FITTED * MINUTES
    unit = np.mean(r[training] ** 2)
    history = rivals.History(r / unit**0.5, variance / unit, training, {1: r**2 / unit})
    har = unit * rivals.range_har(history)[1].reshape(DAYS, MINUTES)
    return [score(h, series) for h in (*found, har)]


CHANGES = {
    "coarse ticks": (0, lambda prices: (prices / 0.15).round() * 0.15),
    "a source on coarse ticks": (1, lambda prices: (prices / 0.3).round() * 0.3),
    "calm": (0, lambda prices: 100 * (prices / 100) ** 0.25),
    "a wild source": (1, lambda prices: 100 * (prices / 100) ** 5),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_feed_that_changes_after_the_fit_costs_little(bars, kernels, change):
    (asset, alter), changed = CHANGES[change], bars.copy(deep=True)
    for prices in changed.data_vars.values():
        prices[asset, FITTED:] = alter(prices[asset, FITTED:])
    guarded, bare, har = scores(kernels, series_of(changed))
    assert guarded < min(bare, har + 0.005)


def test_an_equation_that_goes_negative_fades_out(bars, kernels):
    broken = kernels.assign(memory_cross=kernels["memory_cross"] - 0.2)
    guarded, bare, har = scores(broken, series_of(bars))
    assert guarded < har < bare - 0.5


def test_the_guard_costs_nothing_when_the_equation_holds(bars, kernels):
    guarded, bare, har = scores(kernels, series_of(bars))
    assert guarded < min(bare + 0.002, har)


def test_a_source_that_stops_is_left_out(bars, kernels):
    series = series_of(bars)
    series["r"][1, FITTED - 1, -1] = 20 * series["r"][1].std()  # its means freeze after a shock
    series["r"][1, FITTED:] = np.nan
    alone = kernels.mq.forecast(series, partners={"A": "A"})["variance"][0]
    guarded, bare = (kernels.mq.forecast(series, guard=on)["variance"][0] for on in (True, False))
    apart = [float(abs(np.log(h / alone))[FITTED + 1 :].mean()) for h in (guarded, bare)]
    assert apart[0] < 0.03 and apart[1] > 0.3
