import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mqdist
from mqdist import InputError
from mqdist.estimation.regression.basis import Basis, columns_of
from mqdist.model.forecasts.forecaster import FLOOR
from mqdist.schema.catalog import Catalog
from mqdist.schema.session import SPAN_DAYS
from mqdist.schema.settings import Model
from mqdist.schema.variables import DIMS
from tests import twins
from tests.stores import FIELDS, catalog
from tests.support import SP500, assert_same, daily_process, mild, relative_error, simulate

LAGS = 10


@pytest.fixture(scope="module")
def simulated():
    process = mild(3, lags=LAGS, correlation=0.4)
    return mqdist.simulate(process, days=2500, minutes=1, bars=True, unit=0.01, dof=8, seed=0)


@pytest.fixture
def frame(simulated):
    return 0.01 * simulated["r"][..., 0].to_pandas().T


def standardised(r):
    return (r - np.nanmean(r)) / np.nanstd(r)


def test_returns_run_from_close_to_close_across_holidays_but_not_long_halts(simulated):
    bars = simulated[FIELDS].copy(deep=True)
    for prices in bars.values():
        prices[0, :30] = prices[0, 100:105] = prices[0, 200:230] = np.nan
    bars["open"] *= 1.01  # so that open to close would differ
    r = np.log(bars["close"][0, :, 0].to_series().dropna()).diff().reindex(bars["day"].values)
    r.iloc[230] = np.nan
    assert np.isfinite(r.iloc[105])
    for given in (bars, bars[["close"]], bars.chunk(day=300)):
        np.testing.assert_allclose(mqdist.prepare(given)["r"][0, :, 0], standardised(r), atol=1e-3)


def test_the_range_measures_the_variance_better_than_the_square(simulated):
    variance = mqdist.prepare(simulated[FIELDS])["variance"][0, 1:, 0]
    squares = mqdist.prepare(simulated[["close"]])["variance"][0, 1:, 0]
    truth = simulated["sigma2"][0, 1:, 0] / simulated["sigma2"][0].mean()
    assert (variance / truth).mean() == pytest.approx(1, abs=0.05)
    assert (variance / truth).var() < 0.25 * (squares / truth).var()


def test_bars_without_a_range_and_stale_closes(simulated):
    bars = simulated[FIELDS].copy(deep=True)
    for name in ("open", "high", "low"):
        bars[name][0] = bars["close"][0]
    for prices in bars.values():
        prices[1, 2000:] = bars["close"][1, 1999]
    with pytest.warns(UserWarning, match="500 of B"):
        series = mqdist.prepare(bars)
    np.testing.assert_array_equal(series["variance"][0], series["r"][0] ** 2)
    assert series["r"][1, 2000:].isnull().all() and series["r"][1, 1:2000].notnull().all()


def test_kernels_and_errors_equal_the_plain_twin_on_shared_days(frame):
    frame.iloc[::37, 0] = frame.iloc[5::41, 1] = frame.iloc[:300, 1] = np.nan
    frame /= np.sqrt((frame**2).mean())
    cell = mqdist.fit(frame, lags=LAGS, cap=np.inf).sel(target="A", source="B")
    shared, basis = frame[["A", "B"]].dropna(), Basis.shape_free(Model(lags=LAGS))
    x, y = twins.weighted_day(shared.values.T, shared["A"].values ** 2, basis)
    theta = np.linalg.lstsq(x, y)[0]
    span = shared.index.values[LAGS:].astype("M8[D]").astype(int) // SPAN_DAYS
    scores = pd.DataFrame(x * (y - x @ theta)[:, None]).groupby(span).sum().values
    spread = scores @ np.linalg.inv(x.T @ x)
    part = columns_of([basis, basis])[1].quadratic
    np.testing.assert_allclose(cell["phi"], theta[part] @ basis.diagonal, atol=2e-4)
    errors = np.linalg.norm(spread[:, part] @ basis.diagonal, axis=0)
    np.testing.assert_allclose(cell["phi_se"], errors, rtol=0.04)  # ours allow for 70 unknowns


@pytest.mark.parametrize("options", [{"memory": True}, {"method": "likelihood"}])
def test_a_market_with_other_trading_days_changes_no_pair(frame, options):
    holidays = frame.index[::29]
    alone = frame[["A", "B"]].drop(holidays)
    weekends = frame[["C"]].set_axis(frame.index + pd.Timedelta(days=2))
    both = pd.concat([alone, weekends], axis=1, sort=True)
    first, second = (mqdist.fit(f, lags=LAGS, **options) for f in (alone, both))
    assert (second["status"] == "ok").all()
    second = second.sel(target=["A", "B"], source=["A", "B"])
    for name in ("phi", "phi_se", "phi_within_sum", *["memory_phi"] * ("memory" in options)):
        np.testing.assert_allclose(first[name], second[name], atol=2e-3, err_msg=name)


def test_a_forecast_is_the_equation_on_the_last_days_that_traded(frame):
    frame = frame[["A"]].copy()
    frame.iloc[::7] = np.nan
    kernels = mqdist.fit(frame, lags=LAGS, cap=np.inf)
    own, r = kernels.sel(target="A", source="A"), frame["A"].dropna()
    past = twins.lagged(r.values, LAGS)
    wanted = np.einsum("ta,ab,tb->t", past, own["K"], past) + past @ own["leverage"].values
    found = kernels.mq.forecast(frame, guard=False)["variance"][0, :, 0]
    wanted = np.maximum(own["baseline"].item() + wanted, FLOOR * own["mean_square"].item())
    np.testing.assert_allclose(found.sel(day=r.index[LAGS:].values), wanted, rtol=1e-4)


def test_links_say_what_they_control_for(frame):
    assert "12 weeks" in mqdist.fit(frame, lags=LAGS).mq.links().attrs["controls_for"]


def test_memory_counts_days(frame):
    scales = mqdist.fit(frame, lags=LAGS, memory=True)["scale_minutes"].values
    assert scales[[0, -1]].tolist() == [1, 750]


def test_a_pool_keeps_the_scores_of_more_spans_than_it_has_groups():
    r = xr.DataArray(np.random.default_rng(0).standard_normal((2, 20_000, 1)), dims=DIMS)
    kernels = mqdist.fit(r.to_dataset(name="r"), layout="factor", factors=[0], lags=LAGS)
    assert kernels["pool_phi_sum_se"][0, 0] == pytest.approx(
        kernels["phi_self_sum_se"][1, 0].item(), rel=0.2
    )


def test_frames_as_people_have_them(frame):
    wanted = mqdist.fit(frame, lags=LAGS)
    closing = frame.index + pd.to_timedelta(np.where(frame.index.day == 3, 13, 16), unit="h")
    for index in (frame.index.date, frame.index.strftime("%Y-%m-%d"), closing.tz_localize("EST")):
        assert_same(mqdist.fit(frame.set_axis(index)[::-1], lags=LAGS), wanted)
    with pytest.raises(InputError, match="days apart"):
        mqdist.fit(frame[::5], lags=LAGS)
    status = mqdist.fit(frame[:100], lags=LAGS)["status"]
    assert "too few days: 90 usable, 125 needed" in status[0, 0].item()


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"session": {"daily": True, "start": "09:30"}}, "start"),
        ({"session": {"daily": True, "bar_minutes": 5}}, "bar_minutes"),
        ({"prepare": {"seasonality": "smooth"}}, "seasonality"),
        ({"prepare": {"min_coverage": 0.5}}, "min_coverage"),
        ({"model": {"method": "paper"}}, "paper"),
    ],
)
def test_what_needs_minutes_is_refused_by_name(keys, named):
    with pytest.raises(InputError, match=f"{named}.*daily"):
        Catalog.parse({"store": "store", "session": {"daily": True}} | keys, "catalog")


def test_a_window_that_is_given_divides_by_a_rolling_level(simulated):
    r = np.log(simulated["close"][0, :, 0].to_series()).diff()
    wanted = standardised(r / np.sqrt((r**2).rolling(250).mean().shift()))
    found = mqdist.prepare(simulated[["close"]], window=250)["r"][0, :, 0]
    np.testing.assert_allclose(found, wanted, atol=1e-3)


@pytest.mark.slow
def test_a_night_equals_a_fresh_run_and_forecasts_look_nowhere_ahead(simulated, tmp_path, client):
    bars, session = simulated[FIELDS].copy(deep=True), {"daily": True}
    for prices in bars.values():
        prices[1, :700] = prices[2, ::31] = np.nan
    model = {"layout": "factor", "factors": ["(market)"], "memory": True}
    path = catalog(tmp_path, bars.isel(day=slice(-5)), session, model=model)
    path.write_text(path.read_text().replace("window = 20", ""))
    mqdist.calibrate(path, client=client)
    mqdist.write_bars(bars.isel(day=slice(-5, None)), tmp_path / "store")
    nightly = mqdist.calibrate(path, client=client).load()
    assert_same(nightly, mqdist.calibrate(path, client=client, full=True))

    series = mqdist.prepare(bars, factors="(market)")
    fitted = mqdist.fit(series, layout="factor", factors="(market)", lags=5)
    np.testing.assert_allclose(nightly["phi_self"], fitted["phi_self"], atol=2e-3)

    h = nightly.mq.forecast(bars)["variance"]
    r = np.log(bars["close"][0] / bars["close"][0].shift(day=1))
    assert (r**2 / h[0]).mean() == pytest.approx(1, abs=0.1)
    crashed = bars.where(bars["day"] < bars["day"][2000], bars / 2)
    after = nightly.mq.forecast(crashed)["variance"]
    np.testing.assert_allclose(after[:, :2001], h[:, :2001], rtol=1e-6)
    assert (after[:, 2001] > 2 * h[:, 2001]).all()


@pytest.mark.slow
def test_a_daily_process_is_recovered_within_its_bands():
    process, rng, inside, found = (
        daily_process(2, correlation=0.4),
        np.random.default_rng(0),
        [],
        [],
    )
    for _ in range(60):
        series = simulate(process, days=5000, minutes=1, dof=6, seed=rng)
        cell = mqdist.fit(series[["r"]]).isel(target=0, source=1)
        found.append(cell["phi_self"])
        for name in ("phi", "leverage"):
            error = cell[f"{name}_self"] - getattr(process, name)[0, 0]
            inside.append(abs(error) < 1.96 * cell[f"{name}_self_se"])
    assert 0.9 < np.mean(inside) < 0.98
    assert relative_error(np.mean(found, 0), process.phi[0, 0]) < 0.15


@pytest.mark.slow
@pytest.mark.skipif(not SP500.is_dir(), reason="../shared/data/sp500_daily is absent")
def test_real_stocks_beat_gjr_garch(tmp_path):
    from benchmarks import daily

    bars = mqdist.read_bars(f"{SP500}/DA-*.csv.gz", session=daily.SESSION)
    kernels = daily.run_on(bars, tmp_path, end=daily.SPLIT, memory=True, **daily.ON_THE_MARKET)
    closes = daily.as_frame(bars["close"]).dropna(axis=1)
    r, h = np.log(closes).diff(), daily.as_frame(kernels.mq.forecast(bars)["variance"])
    gain = daily.later_loss(r, r.apply(daily.gjr_garch)) - daily.later_loss(r, h)
    assert gain.mean() > 0.05 and (gain > 0).mean() > 0.9
