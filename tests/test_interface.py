"""The public surface, as editors, type checkers and newcomers meet it."""

import inspect
import pickle
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mqdist
from mqdist import InputError
from mqdist.results.accessor import Queries
from mqdist.schema.options import ModelOptions, PreparationOptions
from mqdist.schema.settings import Model, Preparation
from tests.placebo import nse_bars
from tests.stores import bars_with, catalog, simulated_bars
from tests.support import assert_same, mild, needs_nse


def public():
    for module in (mqdist, mqdist.plots, mqdist.events):
        for name in module.__all__:
            if inspect.isfunction(thing := getattr(module, name)):
                yield pytest.param(thing, id=f"{module.__name__}.{name}")
    for name, method in inspect.getmembers(Queries, inspect.isfunction):
        if not name.startswith("_"):
            yield pytest.param(method, id=f"mq.{name}")


@pytest.mark.parametrize("function", list(public()))
def test_every_public_function_is_documented_and_hides_no_option(function):
    text = inspect.getdoc(function)
    assert "Returns\n---" in text and ">>> " in text
    for name, parameter in inspect.signature(function).parameters.items():
        assert name == "self" or re.search(rf"^[\w*, ]*\b{name}\b[\w, ]*( :|$)", text, re.M), name
        assert parameter.kind != parameter.VAR_KEYWORD or re.match(
            r"\*|.*Unpack", str(parameter.annotation)
        )


def test_the_typed_options_are_the_settings():
    assert set(PreparationOptions.__annotations__) == set(Preparation.model_fields)
    named = {"layout", "method", "lags", "factors"}
    assert set(ModelOptions.__annotations__) | named == set(Model.model_fields)


def test_importing_is_light_and_gives_an_unpickled_result_its_accessor(tmp_path):
    kernels = mqdist.fit(mqdist.simulate(mild(lags=2), days=20, seed=0), lags=2)
    (tmp_path / "kernels").write_bytes(pickle.dumps(kernels))
    script = (
        "import pickle, sys, mqdist; assert not {'numpy', 'xarray'} & set(sys.modules);"
        "print(len(pickle.load(open('kernels', 'rb')).mq.sums()))"
    )
    said = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert int(said) == len(kernels.mq.sums())


def frame_of(r, zone=None):
    stamps = r["day"].values[:, None] + pd.to_timedelta(570 + r["minute"].values, "min").values
    index = pd.DatetimeIndex(stamps.ravel(), tz=zone)
    return pd.DataFrame(r.values.reshape(len(r), -1).T, index, r["asset"].values)


def test_fit_takes_a_dataframe_of_returns():
    r = mqdist.simulate(mild(lags=3), days=120, minutes=50, seed=0)["r"]
    r[:, 5, 20:30] = np.nan
    shuffled = frame_of(r, "America/New_York").dropna().sample(frac=1, random_state=0)
    assert_same(mqdist.fit(r.to_dataset(), lags=3), mqdist.fit(shuffled, lags=3))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: 100 + f, "like a price"),
        (lambda f: f.rename(columns={"A": "Close"}), "prepare"),
        (lambda f: f.reset_index(drop=True), "time index"),
        (lambda f: pd.concat([f, f]), "twice"),
        (lambda f: f.assign(A="x"), "numbers"),
        (lambda f: f.rename({f.index[3]: f.index[3] + pd.Timedelta("7s")}), "one grid"),
        (lambda _: simulated_bars(1, days=12), "prepare"),
    ],
)
def test_fit_says_what_is_wrong_with_its_input(spoil, message):
    frame = frame_of(mqdist.simulate(mild(lags=3), days=12, minutes=50, seed=0)["r"])
    with pytest.raises(InputError, match=message):
        mqdist.fit(spoil(frame), lags=3)


def test_one_row_a_day_is_daily_data():
    frame = frame_of(mqdist.simulate(mild(lags=3), days=12, minutes=50, seed=0)["r"])
    assert "125 needed" in mqdist.fit(frame.iloc[::50], lags=3)["status"].values[0, 0]


SECTORS = {"factors": ["A"], "sectors": {"B": ["C", "R"]}}


def test_prepare_takes_residuals_as_calibrate_does_and_fit_notices_if_it_has_not(tmp_path, client):
    bars = simulated_bars(18, days=150, correlation=0.5)
    model = {"layout": "factor", **SECTORS}
    stored = mqdist.calibrate(catalog(tmp_path, bars, model=model), client=client)
    lazy = mqdist.prepare(mqdist.open_bars(tmp_path / "store"), window=20, **SECTORS)
    direct = mqdist.fit(lazy, lags=5, **model)
    for name in ("phi", "phi_self", "phi_within_sum", "leverage", "pool_phi"):
        np.testing.assert_allclose(direct[name], stored[name], atol=1e-4, err_msg=name)
    with pytest.warns(UserWarning, match="not a residual"):
        mqdist.fit(mqdist.prepare(bars, window=20), lags=5, **model)


@needs_nse
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_prepare_and_fit_equal_calibrate_on_real_stocks(tmp_path, client):
    bars, model = nse_bars("index_NIFTY", "stocks_*"), {"layout": "factor", "factors": ["NIFTY"]}
    sections = {"prepare": {"window": 40}, "model": model | {"lags": 50}}
    stored = mqdist.calibrate(
        catalog(tmp_path, bars, {"timezone": "Asia/Kolkata"}, **sections), client=client
    )
    direct = mqdist.fit(mqdist.prepare(bars, window=40, factors="NIFTY"), **model)
    direct = direct.sel(target=stored["target"])
    assert stored["phi_sum"].count() > 10
    for name in ("phi_sum", "phi_self_sum", "leverage_sum", "phi_within_sum", "phi", "K"):
        np.testing.assert_allclose(direct[name], stored[name], atol=1e-3, err_msg=name)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_every_dataset_saves_with_to_zarr(tmp_path, client):
    model = {"layout": "factor", "factors": ["A"], "sectors": {"B": ["C"]}}
    simulated = mqdist.simulate(mild(3, lags=5), days=200, minutes=60, bars=True, seed=0)
    kernels = mqdist.calibrate(
        catalog(tmp_path, bars_with(1e-4 * simulated["r"]), model=model), client=client
    )
    bars = mqdist.open_bars(tmp_path / "store")
    series = mqdist.prepare(bars, window=20, factors="A", sectors=model["sectors"])
    datasets = [
        simulated,
        bars,
        series,
        kernels,
        mqdist.fit(series, lags=5, **model),
        kernels.mq.forecast(bars),
    ]
    datasets += [mqdist.open_history(tmp_path / "store"), mqdist.open_quality(tmp_path / "store")]
    for n, data in enumerate(datasets):
        data.to_zarr(tmp_path / str(n))
        name = next(iter(data.data_vars))
        np.testing.assert_array_equal(xr.open_zarr(tmp_path / str(n))[name], data[name])
