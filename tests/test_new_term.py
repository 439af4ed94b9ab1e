"""A term is added as CONTRIBUTING says, by one entry in the table."""

import numpy as np
import pytest

import mqdist
from mqdist.schema.signals import Signal
from mqdist.schema.terms import TERMS, Mean, Term
from tests.formats.test_formats import unpacked
from tests.stores import FIELDS, catalog

FALLS, SIZES = Signal(2, 0, 1), Signal(1, 1, 1)
ADDED = {
    "downside": Term(
        "downside",
        "gamma",
        "γ",
        "past falls",
        FALLS,
        means=(Mean("downside", "mean square of falls", FALLS, (0, 1, 2), (0, 1)),),
    ),
    "absolute": Term(
        "absolute",
        "alpha",
        "α",
        "the size of past returns",
        SIZES,
        means=(Mean("absolute", "mean absolute return", SIZES, (0, 1, 2), (0, 1)),),
    ),
}
PLAIN = {"downside": lambda r: np.minimum(r, 0) ** 2, "absolute": np.abs}
SHAPE = np.array([0.5, 0.3, 0.2])
PHI = np.multiply.outer([[0.3, 0], [0, 0.3]], SHAPE)
KERNEL = np.multiply.outer([[0.3, 0], [0.4, 0]], SHAPE)


@pytest.fixture(params=ADDED)
def term(request, monkeypatch):
    monkeypatch.setitem(TERMS, request.param, ADDED[request.param])
    return ADDED[request.param]


def simulated(term, **options):
    process = mqdist.Process([0.4, 0.4], PHI, **{term.kernel: KERNEL})
    return process, mqdist.simulate(process, seed=0, **options)


def test_it_is_simulated_and_recovered(term):
    process, series = simulated(term, days=1000)
    r, h = (series[name].values.reshape(2, -1) for name in ("r", "sigma2"))
    past = np.lib.stride_tricks.sliding_window_view(r[:, :-1], 3, 1)[..., ::-1]
    lagged = ((PHI, past**2), (KERNEL, PLAIN[term.name](past)))
    np.testing.assert_allclose(h[:, 3:], 0.4 + sum(np.einsum("ijl,jtl->it", *x) for x in lagged))
    np.testing.assert_allclose(h.mean(1), process.mean_variance, rtol=0.02)

    kernels = mqdist.fit(series, lags=3, layout="joint", terms=["hawkes", term.name])
    errors = (kernels[term.kernel] - KERNEL) / kernels[f"{term.kernel}_se"]
    assert abs(errors).max() < 3.5 and kernels[f"{term.kernel}_se"].max() < 0.03
    assert kernels.mq.links(term.name)[["target", "source"]].values.tolist() == [["B", "A"]]
    for horizon in (1, 20):
        forecast = kernels.mq.forecast(series, horizon=horizon).isel(minute=slice(3, 280))
        ahead = series["sigma2"].rolling(minute=horizon).sum().shift(minute=1 - horizon)
        # Beyond one minute, E|r| follows a tangent to √h, which lies a little above it.
        tolerance = 0.02 if term.signal == SIZES and horizon > 1 else 0.01
        assert float((ahead / forecast["variance"]).mean()) == pytest.approx(1, abs=tolerance)
        assert forecast[term.name].mean() > 0
    again = kernels.mq.simulate(days=300, seed=1)["sigma2"].mean(["day", "minute"])
    np.testing.assert_allclose(again, process.mean_variance, rtol=0.05)


def test_it_has_a_memory_and_runs_live(term, tmp_path):
    _, bars = simulated(term, days=400, minutes=60, bars=True)
    model = {"lags": 3, "layout": "joint", "memory": True, "terms": ["hawkes", term.name]}
    kernels = mqdist.calibrate(catalog(tmp_path, bars[FIELDS], model=model))
    assert kernels[f"memory_{term.name}"].sel(target="B", source="A").sum() > 0.1
    expected = kernels.mq.forecast(bars[FIELDS])[term.name][:, -1, 0]
    live = kernels.mq.live(bars[FIELDS].isel(day=slice(-1)))
    np.testing.assert_allclose(live.forecast[term.name], expected, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*were floored")
@pytest.mark.parametrize("version", [1, 2])
def test_kept_stores_are_still_queried(tmp_path, monkeypatch, version):
    path = unpacked(version, tmp_path)
    kernels, bars = mqdist.open_kernels(path), mqdist.open_bars(tmp_path / "store")

    def answers():
        mq = kernels.mq
        found = mq.sums(), mq.forecast(bars, horizon=3), mq.live(bars).forecast, mq.spillovers()
        return *found, mq.links(within=False), mq.simulate(days=2, seed=0)

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(TERMS, "downside", ADDED["downside"])
        with_it = answers()
    assert all(a.equals(b) for a, b in zip(with_it, answers(), strict=True))


def test_a_term_that_is_off_adds_no_variable(monkeypatch):
    series = mqdist.simulate(mqdist.Process([0.4, 0.4], PHI), days=20, minutes=40, seed=0)
    before = mqdist.fit(series, lags=3, memory=True)
    monkeypatch.setitem(TERMS, "downside", ADDED["downside"])
    assert mqdist.fit(series, lags=3, memory=True).identical(before)
    with pytest.raises(mqdist.InputError, match='needs method = "weighted" or "likelihood"'):
        mqdist.fit(series, lags=3, method="paper", terms=["hawkes", "downside"])
    kernels = mqdist.fit(series, lags=3, terms=["hawkes", "downside"])
    monkeypatch.delitem(TERMS, "downside")
    with pytest.raises(mqdist.InputError, match="'downside', unknown to this mqdist"):
        kernels.mq.links()
