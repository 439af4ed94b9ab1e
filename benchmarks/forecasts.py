"""Forecast scores on NSE bars, the cost of `memory`, and the time of a live update."""

import logging
import time
import tomllib
from datetime import date
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import xarray as xr

import mqdist
from benchmarks.measure import table
from mqdist.execution.cluster import connected
from mqdist.jobs.evaluation import score
from mqdist.jobs.job import Job
from mqdist.jobs.observed import Observed, split
from mqdist.model.forecasts import rivals
from mqdist.model.forecasts.horizons import Span
from mqdist.model.simulation import bars_of
from mqdist.results.equations import Fitted
from mqdist.results.replay import Replay
from mqdist.schema.catalog import Catalog
from tests.support import NSE

CATALOGS = Path(__file__).parents[1] / "catalogs"
INDICES, INDEX_SPLIT, STOCK_SPLIT = ["NIFTY", "BANKNIFTY"], "2014-12-31", "2015-06-30"
STOCKS, LIVE_DAYS, COST_DAYS = 300, 45, 1500


def nse_catalog(name: str, folder: Path, **model: object) -> Catalog:
    text = (CATALOGS / f"{name}.toml").read_text().replace('"data/', f'"{NSE.as_posix()}/')
    given = tomllib.loads(text) | {"store": str(folder / name)}
    return Catalog(**given | {"model": given["model"] | model})


def publish(catalog: Catalog, client, until: str | None = None) -> None:
    with Job(catalog, client).holding() as job:
        job.calibrate(until=until and date.fromisoformat(until), full=True)


def run_of(catalog: Catalog, client, until: str | None = None) -> xr.Dataset:
    publish(catalog, client, until)
    return mqdist.open_kernels(catalog.store).load()


def plus_minus(row, suffix: str = "") -> str:
    return f"{row['excess' + suffix]:.4f} ± {row['se' + suffix]:.4f}"


def boosted(source: Observed) -> rivals.Rival:
    """LightGBM with the gamma loss, on the same two series, with more means than we use.

    The number of trees is chosen on the last fifth of the training minutes.
    """
    import lightgbm

    def rival(history: rivals.History) -> dict[int, np.ndarray]:
        r = np.nan_to_num(source.r / np.sqrt(source.unit))[history.known]
        variance = np.nan_to_num(source.variance, nan=1)[history.known]
        inputs = [history.variance, history.r**2, history.r, variance, r, history.r * r]
        means = [rivals.exponential_mean(x, span) for x in inputs for span in rivals.HAR_SPANS]
        trends = [abs(m) for m in means[20:30] + means[40:50]]
        x = np.column_stack([*means, *trends, history.known.nonzero()[1]]).astype(np.float32)
        y, (rows,) = history.outcomes[1] + 1e-6, history.training.nonzero()
        options = {"objective": "gamma", "learning_rate": 0.03, "num_leaves": 15, "max_bin": 63}
        options |= {"min_data_in_leaf": 300, "feature_fraction": 0.4, "seed": 0, "verbose": -1}
        early, late = (lightgbm.Dataset(x[s], y[s]) for s in np.split(rows, [4 * len(rows) // 5]))
        stop = lightgbm.early_stopping(50, verbose=False)
        trees = lightgbm.train(options, early, 2000, [late], callbacks=[stop]).best_iteration
        return {1: lightgbm.train(options, lightgbm.Dataset(x[rows], y[rows]), trees).predict(x)}

    return rival


def against(kernels: xr.Dataset, bars: xr.Dataset, asset: str, rival: rivals.Rival, **options):
    """The rival's row of scores, at one minute."""
    replay = Replay(Fitted(kernels), bars, "benchmark")
    (training, later), spans = split(replay), [Span(1, replay.minutes)]
    (observed,) = Observed.of(replay, [asset])
    ours = kernels.mq.forecast(bars, assets=asset, **options)["variance"].values[0]
    models = {"ours": {1: ours}, "rival": observed.forecasts([rival], training, spans)[0]}
    return score(models, np.where(later[:, None], observed.settled, np.nan), spans, 60)[1]


def indices(folder: Path, client) -> None:
    catalog = nse_catalog("nse-indices", folder)
    with Job(catalog, client).holding() as job:
        job.ingest()
    kernels = run_of(catalog, client, INDEX_SPLIT)
    bars = mqdist.open_bars(catalog.store).load()
    scores = mqdist.evaluate(kernels, bars).set_index(["model", "asset"])
    columns = [(asset, n) for n in ("", "_5", "_30") for asset in INDICES]
    rows = [
        [model, *(plus_minus(scores.loc[model, asset], n) for asset, n in columns)]
        for model in scores.index.unique("model")[1:]
    ]
    replay = Replay(Fitted(kernels), bars, "benchmark")
    trees = [
        against(kernels, bars, asset, boosted(*Observed.of(replay, [other])))
        for asset, other in (INDICES, INDICES[::-1])
    ]
    rows.append(["LightGBM", *map(plus_minus, trees), *[""] * 4])
    table(["Worse than `memory` by", *(f"{a}, {n[1:] or 1} min" for a, n in columns)], rows)

    plain = nse_catalog("nse-indices", folder, memory=False)
    default = run_of(plain, client, INDEX_SPLIT)
    others = {"GJR-GARCH": rivals.gjr_garch, "range HAR": rivals.range_har}
    table(
        ["Worse than the default by", *INDICES, *(f"{a}, no guard" for a in INDICES)],
        [
            [name]
            + [
                plus_minus(against(default, bars, a, rival, guard=on))
                for on in (True, False)
                for a in INDICES
            ]
            for name, rival in others.items()
        ],
    )
    checks = scores.loc["mqdist"].loc[INDICES, "ratio_first_hour":]
    for asset in INDICES:
        r = np.where(
            (bars["day"] > np.datetime64(INDEX_SPLIT)).values[:, None],
            Observed.of(replay, [asset])[0].settled,
            np.nan,
        )
        h = kernels.mq.forecast(bars, assets=asset, horizon=30)["variance"].values[0]
        ratio = Span(30, replay.minutes).outcome(r**2) / h
        checks.loc[asset, ["first hour, 30 min", "later, 30 min"]] = [
            np.nanmean(part) for part in np.split(ratio, [60], axis=1)
        ]
    table(["Calibration", *checks], checks.itertuples())
    changed_feeds(kernels, bars)


def changed_feeds(kernels: xr.Dataset, bars: xr.Dataset) -> None:
    """NIFTY's scores when a feed is altered from the first day after the fit."""
    changes = {
        "NIFTY on a tick of 5 points": ("NIFTY", lambda p: (p / 5).round() * 5),
        "BANKNIFTY on a tick of 40": ("BANKNIFTY", lambda p: (p / 40).round() * 40),
        "NIFTY three times as volatile": ("NIFTY", lambda p: p**3),
        "NIFTY a third as volatile": ("NIFTY", lambda p: p ** (1 / 3)),
        "BANKNIFTY three times as volatile": ("BANKNIFTY", lambda p: p**3),
    }
    rows, prices = [], bars[["open", "high", "low", "close"]]
    for name, (asset, change) in changes.items():
        kept = (bars["asset"] != asset) | (bars["day"] <= np.datetime64(INDEX_SPLIT))
        changed = prices.where(kept, change(prices))
        found = (
            against(kernels, changed, "NIFTY", rivals.range_har, guard=g) for g in (True, False)
        )
        rows.append([name, *map(plus_minus, found)])
    table(["The range HAR is worse by", "With the guard", "Without"], rows)


def liquid_stocks(kernels: xr.Dataset) -> list[str]:
    """Those that have days enough for an equation of their own. Pooling forecasts a few more."""
    fitted = kernels["status"].sel(source="NIFTY", drop=True) == "ok"
    return [name for name in fitted["target"].values[fitted].tolist() if name != "NIFTY"]


def stocks(folder: Path, client) -> None:
    factor = nse_catalog("nse-stocks", folder)
    with Job(factor, client).holding() as job:
        job.ingest()
    bars = mqdist.open_bars(factor.store).sel(day=slice("2014-09", None)).load()
    kernels = run_of(factor, client, STOCK_SPLIT)
    names = liquid_stocks(kernels)
    with_index = {"layout": "pairs", "factors": [], "pairs": [(name, "NIFTY") for name in names]}
    pairs = nse_catalog("nse-stocks", folder, **with_index)
    both = {"factor": kernels, "pairs": run_of(pairs, client, STOCK_SPLIT)}
    rows = []
    for layout, run in both.items():
        found = pd.DataFrame([against(run, bars, name, rivals.range_har) for name in names])
        excess, z = found["excess"], found["excess"] / found["se"]
        rows.append([layout, len(found), int((excess > 0).sum()), excess.median(), z.min()])
    table(
        ["Stocks against the range HAR", "Scored", "Won", "Median gain", "Worst, in errors"], rows
    )


def simulated_store(store: Path, assets: int, days: int) -> str:
    """Stocks on one factor, whose name is given back."""
    rng, n_H = np.random.default_rng(0), 0.6 * np.eye(assets)
    n_H[1:, 0] = 0.1
    process = mqdist.Process.exponential(np.full(assets, 0.3), n_H, 0.08, n_H / 8)
    series = mqdist.simulate(process, days=days, seed=rng)
    beta = np.r_[0, rng.uniform(0.5, 1.5, assets - 1)][:, None, None]
    r, variance = 5e-4 * series["r"].values, 5e-4**2 * series["sigma2"].values
    prices = bars_of(r + beta * r[0], variance + beta**2 * variance[0], rng)
    bars = {name: (series["r"].dims, values.round(2)) for name, values in prices.items()}
    mqdist.write_bars(series.assign(bars)[list(bars)], store)
    return process.assets[0]


def cost(folder: Path, client) -> None:
    """CPU time from stored bars to published kernels, and that of `fit` on prepared series."""
    store = folder / "cost"
    factor, bars = simulated_store(store, 32, COST_DAYS), mqdist.open_bars(store)
    few = list(bars["asset"].values[:8])
    series = mqdist.prepare(bars.sel(asset=few)).load()

    def calibrate(memory: bool, **model: object) -> None:
        publish(Catalog(store=str(store), model=model | {"memory": memory}), client)

    tasks = {
        "`calibrate`, 31 stocks on a factor": partial(calibrate, layout="factor", factors=[factor]),
        "`calibrate`, all pairs of 8 assets": partial(calibrate, assets=few),
        "`fit`, all pairs of 8 assets": partial(mqdist.fit, series),
        "`fit`, one pair": partial(mqdist.fit, series.isel(asset=[0, 1])),
    }
    rows = []
    for name, task in tasks.items():
        times = {False: [], True: []}
        for memory in (False, True) * 3:
            start = time.process_time()
            task(memory=memory)
            times[memory].append(time.process_time() - start)
        without, with_memory = map(min, times.values())
        rows.append([name, without, with_memory, with_memory / without])
    table([f"CPU time, {COST_DAYS:,} days", "Default, s", "With `memory`, s", "Ratio"], rows)


def live(folder: Path, client) -> None:
    factor = simulated_store(folder / "live", STOCKS + 1, LIVE_DAYS)
    bars, rows = mqdist.open_bars(folder / "live").load(), []
    for memory in (True, False):
        model = {"layout": "factor", "factors": [factor], "memory": memory}
        catalog = Catalog(store=str(folder / "live"), prepare={"window": 30}, model=model)
        kernels = run_of(catalog, client)
        start = time.perf_counter()
        feed = kernels.mq.live(bars.isel(day=slice(-1)), quantiles=[0.01, 0.99])
        times = [time.perf_counter() - start]
        for minute in range(bars.sizes["minute"]):
            bar = bars.isel(day=-1, minute=minute)
            start = time.perf_counter()
            feed.update(bar)
            times.append(1e3 * (time.perf_counter() - start))
        usual = np.quantile(times[1:-1], [0.5, 0.95])
        rows.append(["With `memory`" if memory else "Default", *usual, times[-1], times[0]])
    header = ["Median, ms", "95%, ms", "The day's last, ms", f"Start on {LIVE_DAYS - 1} days, s"]
    table([f"Live update, {STOCKS} stocks and a factor", *header], rows)


def main() -> None:
    logging.getLogger("mqdist").setLevel(logging.ERROR)  # the files' faults are known
    with TemporaryDirectory() as folder, connected(workers=1) as client:
        if not NSE.is_dir():
            print("No scores: ../shared/data/nse is absent.\n")
        for part in (indices, stocks) * NSE.is_dir() + (cost, live):
            part(Path(folder), client)
