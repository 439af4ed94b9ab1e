"""Every number that a release gives: kernels of each method and layout, and their forecasts.

It uses the public interface alone and no other test module, so that an earlier release can run it:

    python tests/formats/released.py OUTPUT.npz                    # on simulated bars
    python tests/formats/released.py OUTPUT.npz NSE_FOLDER [CASE ...]
"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import mqdist

# The settings that give the numbers of 0.2.0. When a default changes, add the old one here and in
# docs/upgrading.md. "memory" holds keys of [model] that need memory = true, and "forecast" holds
# keywords of `mq.forecast`.
AS_RELEASED = {
    "prepare": {"shape": "blurred"},
    "model": {"drifting_beta": False},
    "memory": {"pooling": False},
    "forecast": {},
}

METHODS = {
    "weighted": {},
    "memory": {"memory": True},
    "likelihood": {"method": "likelihood"},
    "paper": {"method": "paper"},
}
CASES = {
    f"{name}-{layout}": keys | {"layout": layout}
    for name, keys in METHODS.items()
    for layout in ("pairs", "factor", "joint")
    if (name, layout) != ("paper", "joint")
} | {
    "exponential-pairs": {"method": "likelihood", "form": "exponential"},
    "unsmoothed-pairs": {
        "method": "paper",
        "smooth": False,
        "solve": "joint",
        "terms": ["hawkes", "zumbach", "leverage", "covariance", "cross_trend"],
    },
}
FORECASTS = {
    "next": {"quantiles": [0.01, 0.9]},
    "unguarded": {"guard": False},
    "ahead": {"horizon": 7, "quantiles": 0.05},
    "close": {"horizon": "close"},
    "tomorrow": {"horizon": "tomorrow"},
}


def write_catalog(path, sections):
    def value(given):
        if isinstance(given, dict):
            return "{" + ", ".join(f"{key} = {value(v)}" for key, v in given.items()) + "}"
        if isinstance(given, list):
            return "[" + ", ".join(map(value, given)) + "]"
        return json.dumps(given).replace("Infinity", "inf")

    path.write_text("".join(f"{key} = {value(given)}\n" for key, given in sections.items()))
    return path


def simulated_store(folder):
    """The sections of a catalog, for three assets with a gap and a jump."""
    phi = np.multiply.outer(0.35 * np.eye(3) + 0.05, [0.4, 0.25, 0.15, 0.1])
    # Drawn here, so that the bars stay the same whatever becomes of `simulate`.
    rng, r = np.random.RandomState(0), np.zeros((3, 110, 64))
    level = np.exp(0.2 * np.sin(np.arange(110) / 7) + 0.1 * rng.standard_normal(110))
    for t in range(4, 64):
        past = r[:, :, t - 4 : t][..., ::-1]
        variance = 0.5 + np.einsum("ijl,jdl->id", phi, past**2)
        variance += 0.3 * (past.mean(-1) - 0.3) ** 2
        shocks = rng.standard_t(8, (3, 110)) + 0.7 * rng.standard_normal(110)
        r[:, :, t] = np.sqrt(variance / 1.8) * shocks
    r = 5e-4 * r[..., 4:] * level[:, None]
    r[1, 70, 30] = 0.02
    close = 100 * np.exp(r.reshape(3, -1).cumsum(1).reshape(r.shape))
    close[2, 50, 20:28] = np.nan
    start, wick = close * np.exp(-r), np.exp(0.4 * np.abs(r) + 1e-4 * rng.rand(*r.shape))
    prices = {"open": start, "high": np.fmax(start, close) * wick, "close": close}
    prices["low"] = np.fmin(start, close) / wick
    process = mqdist.Process(np.ones(3), phi)
    grid = mqdist.simulate(process, days=110, minutes=60, bars=True, seed=0)[list(prices)]
    mqdist.write_bars(grid.copy(data=prices), folder / "store", session={"end": "11:00"})
    return {
        "store": "store",
        "session": {"end": "11:00"},
        "prepare": {"window": 20},
        "model": {"lags": 4},
    }


def nse_store(nse, layout):
    """The sections of a catalog: stocks against NIFTY, or the two indices."""
    files = {"index_*": "index"}
    if layout == "factor":
        files = {"index_NIFTY": "index", "stocks_[YZ]": "id"}
    zone = {"timezone": "Asia/Kolkata"}
    sources = [
        {"files": f"{nse}/{name}.csv.gz", "asset_column": column, "label": "end", **zone}
        for name, column in files.items()
    ]
    return {
        "store": "stocks" if layout == "factor" else "indices",
        "session": zone,
        "source": sources,
        "prepare": {"window": 40 if layout == "factor" else 100},
        "model": {},
    }


def numbers(case, folder, sections, factor):
    """The arrays of one case, by name."""
    model = sections["model"] | CASES[case] | AS_RELEASED["model"]
    model |= AS_RELEASED["memory"] if model.get("memory") else {}
    model |= {"factors": [factor]} if model.setdefault("layout", "pairs") == "factor" else {}
    sections = sections | {"model": model, "prepare": sections["prepare"] | AS_RELEASED["prepare"]}
    kernels = mqdist.calibrate(write_catalog(folder / f"{case}.toml", sections))
    found = {name: cube.values for name, cube in kernels.items()}

    bars = mqdist.open_bars(folder / sections["store"]).load()
    bars = bars.isel(day=bars["close"].notnull().any("minute").sum("asset") > 1)
    bars = bars.isel(day=slice(-sections["prepare"]["window"] - 40, None))
    for name, request in FORECASTS.items():
        forecast = kernels.mq.forecast(bars, **request, **AS_RELEASED["forecast"])
        sample = forecast.isel(day=[-30, -2], minute=slice(None, None, 11))
        found |= {f"{name}.{part}": values.values for part, values in sample.items()}
    if model["layout"] != "pairs" or kernels.sizes["target"] == 2:
        queries = {
            "spillovers": kernels.mq.spillovers,
            "direct spillovers": lambda: kernels.mq.spillovers(direct=True),
            "response": lambda: kernels.mq.response(kernels["source"].values[0], minutes=20),
        }
        for name, query in queries.items():
            try:
                found[name] = query().to_numpy(float)
            except mqdist.InputError:  # an explosive fit has none
                found[name] = np.array("refused")
    found["sums"] = kernels.mq.sums().select_dtypes("number").to_numpy(float)
    return {f"{case}/{k}": v if v.dtype.kind in "fib" else _text(v) for k, v in found.items()}


def _text(values):
    return np.array(values.tolist(), str)


def difference(found, released):
    """The largest difference, over the largest released value. Infinite unless the gaps agree."""
    if found is None or found.shape != released.shape:
        return np.inf
    if released.dtype.kind != "f":
        return 0.0 if np.array_equal(found, released) else np.inf
    known = np.isfinite(released)
    if not np.array_equal(found[~known], released[~known], equal_nan=True):
        return np.inf
    error = np.nan_to_num(np.abs(found[known] - released[known]), nan=np.inf, posinf=np.inf)
    return float(error.max(initial=0) / np.abs(released[known]).max(initial=1e-30))


def all_numbers(nse=None, cases=()):
    found = {}
    with TemporaryDirectory() as name:
        folder = Path(name)
        simulated = None if nse else simulated_store(folder)
        for case in cases or CASES:
            sections = simulated or nse_store(nse, CASES[case].get("layout"))
            found |= numbers(case, folder, sections, "NIFTY" if nse else "A")
    return found


if __name__ == "__main__":
    AS_RELEASED = {section: {} for section in AS_RELEASED}  # that release needs none
    output, nse, *cases = [*sys.argv[1:], None] if len(sys.argv) == 2 else sys.argv[1:]
    np.savez_compressed(output, **all_numbers(nse, cases))
