"""Processes and helpers that several test modules share."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import mqdist
from mqdist import Process

NSE = Path(__file__).parents[2] / "shared" / "data" / "nse"
needs_nse = pytest.mark.skipif(not NSE.is_dir(), reason="../shared/data/nse is absent")
SP500 = NSE.parent / "sp500_daily"


def quadratic_table():
    """The 2D quadratic experiment of the paper's Appendix A."""
    n_H, beta = [[0.6, 0.1], [0.2, 0.4]], [[0.06, 0.1], [0.08, 0.04]]
    n_Z, omega = [[0.2, 0.15], [0.1, 0.21]], [[0.07, 0.1], [0.09, 0.06]]
    return Process.exponential([1.2, 0.8], n_H, beta, n_Z, omega)


def decaying(sums, lags, rate):
    """Exponential kernels with these sums."""
    shape = np.exp(-rate * np.arange(lags))
    return np.multiply.outer(sums, shape / shape.sum())


def mild(assets=2, lags=10, cross=0.1, **others):
    own = np.eye(assets)
    n_H = 0.4 * own + cross * (1 - own) / max(assets - 1, 1)
    return Process.exponential(np.full(assets, 0.4), n_H, 0.3, n_H / 4, 0.2, lags=lags, **others)


def daily_process(assets, lags=50, **others):
    """Own feedback only: a power law on the diagonal of K, trends and leverage."""
    lag, own = np.arange(1, lags + 1), np.eye(assets)[..., None]
    return Process(
        np.full(assets, 0.35),
        own * 0.65 / lag / np.sum(1 / lag),
        k=own * 0.1 * np.exp((1 - lag) / 4),
        leverage=own * -0.04 * np.exp((1 - lag) / 6),
        assets=[f"A{n:03}" for n in range(assets)],
        **others,
    )


def simulate(process, **options):
    """For processes that floor a few variances."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*were floored")
        return mqdist.simulate(process, **options)


def pair_equations(kernels, name):
    """A pair's kernels as (target, source), with the own ones taken from the pair's equations."""
    own, other = (
        kernels[name.replace("_se", "") + "_self" + "_se" * name.endswith("_se")],
        kernels[name],
    )
    return np.array([[own[0, 1], other[0, 1]], [other[1, 0], own[1, 0]]])


def relative_error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def assert_same(first, second, atol=1e-9):
    """Every variable of the cubes agrees."""
    for name, variable in first.data_vars.items():
        if variable.dtype.kind == "f":
            rtol = 1e-5 if variable.dtype == np.float32 else 1e-7
            np.testing.assert_allclose(variable, second[name], rtol=rtol, atol=atol, err_msg=name)
        else:
            assert variable.values.tolist() == second[name].values.tolist(), name
