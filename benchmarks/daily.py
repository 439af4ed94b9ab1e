"""Daily bars: recovery of known kernels, false links, and forecasts and kernels of real stocks."""

import logging
import warnings
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import xarray as xr
from arch import arch_model
from scipy.signal import lfilter

import mqdist
from benchmarks.measure import table
from mqdist.jobs.job import Job
from mqdist.schema.catalog import Catalog
from tests.support import SP500, daily_process

SAMPLES, SPLIT, SESSION = 100, date(2012, 12, 31), {"daily": True}
ON_THE_MARKET = {"layout": "factor", "factors": ["(market)"]}


def samples(
    process: mqdist.Process, days: int, dof: float | None, count: int
) -> Iterator[xr.Dataset]:
    rng = np.random.default_rng(0)
    for _ in range(count):
        with warnings.catch_warnings(action="ignore"):  # leverage floors a few variances
            series = mqdist.simulate(process, days=days, minutes=1, dof=dof, seed=rng)
        yield series[["r"]]


def recovery() -> None:
    """Own kernels in a pair's equation, and those of a pool of 20 stocks."""
    truth, rows = daily_process(1), []
    phi, k, leverage = (getattr(truth, name)[0, 0] for name in ("phi", "k", "leverage"))
    off = ~np.eye(len(k), dtype=bool)
    for days, dof, stocks in ((5000, None, 0), (5000, 6, 0), (1500, 6, 0), (5000, 6, 20)):
        if stocks:
            drawn = samples(daily_process(1 + stocks), days, dof, SAMPLES)
            fits = [
                mqdist.fit(s, layout="factor", factors="A000").isel(pool=0, driver=0) for s in drawn
            ]
        else:
            drawn = samples(daily_process(2, correlation=0.4), days, dof, SAMPLES)
            fits = [mqdist.fit(s).isel(target=0, source=1) for s in drawn]
        form, covered = "pool_{}" if stocks else "{}_self", []
        for name, true in {"phi": phi, "K": np.outer(k, k), "leverage": leverage}.items():
            value = form.format(name)
            inside = np.mean([abs(f[value] - true) < 1.96 * f[f"{value}_se"] for f in fits], 0)
            covered.append(inside[off].mean() if name == "K" else inside.mean())
        total = form.format("phi") + "_sum"
        sums, errors = (np.array([f[name] for f in fits]) for name in (total, f"{total}_se"))
        covered.append(np.mean(abs(sums - phi.sum()) < 1.96 * errors))
        error = np.mean([np.linalg.norm(f[form.format("phi")] - phi) for f in fits])
        what = f"Pool of {stocks}" if stocks else "Pair"
        shares = [f"{share:.0%}" for share in covered]
        rows.append([what, days, dof or "∞", error / np.linalg.norm(phi), sums.mean(), *shares])
    bands = ["Bands of φ", "K off its diagonal", "L", "Σφ"]
    table(
        ["Equation", "Days", "Student dof", "Error of φ", f"Σφ, of {phi.sum():.2f}", *bands], rows
    )


def false_links() -> None:
    """Two assets without cross feedback, times a shared level whose log is AR(1)."""
    rng, rows = np.random.default_rng(1), []
    for memory in (0, 250, 60):
        flagged = []
        for series in samples(daily_process(2, correlation=0.4), 5000, 6, SAMPLES):
            keep = 1 - 1 / max(memory, 1)
            level = lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.standard_normal(7000))[-5000:]
            kernels = mqdist.fit(series * xr.Variable("day", np.exp(0.3 * level * (memory > 0))))
            flagged.append(
                [kernels[p].values[[0, 1], [1, 0]] < 0.05 for p in ("phi_p", "phi_within_p")]
            )
        rows.append([memory or "None", *(f"{share:.0%}" for share in np.mean(flagged, (0, 2)))])
    table(["The shared level's memory, days", "Flagged at 5%, pooled", "Within spans"], rows)


def gjr_garch(r: pd.Series) -> pd.Series:
    """With Student shocks, fitted up to SPLIT."""
    model = arch_model(100 * r.dropna(), mean="Zero", o=1, dist="t")
    fitted = model.fit(last_obs=pd.Timestamp(SPLIT) + pd.Timedelta(days=1), disp="off")
    return model.fix(fitted.params).conditional_volatility ** 2 / 100**2


def later_loss(r: pd.DataFrame, h: pd.DataFrame) -> pd.Series:
    return (np.log(h) + r**2 / h)[r.index > pd.Timestamp(SPLIT)].mean().dropna()


def as_frame(cube: xr.DataArray) -> pd.DataFrame:
    return cube.isel(minute=0).to_pandas().T


def run_on(bars: xr.Dataset, store: Path, **model: object) -> xr.Dataset:
    mqdist.write_bars(bars, store, session=SESSION)
    with Job(Catalog(store=str(store), session=SESSION, model=model)).holding() as job:
        job.calibrate()
    return mqdist.open_kernels(store).load()


def forecasts(bars: xr.Dataset, folder: Path) -> None:
    closes = as_frame(bars["close"])
    r, whole = np.log(closes).diff(), closes.columns[closes.notna().all()]
    rival, rows = later_loss(r, r[whole].apply(gjr_garch)), []
    no_ranges = bars.assign({name: np.nan * bars[name] for name in ("open", "high", "low")})
    alone = {"pairs": [], "memory": True}
    models = {
        '`memory` on `"(market)"`': (bars, ON_THE_MARKET | {"memory": True}),
        "The same, from closes alone": (no_ranges, ON_THE_MARKET | {"memory": True}),
        "The same, with `pooling = false`": (
            bars,
            ON_THE_MARKET | {"memory": True, "pooling": False},
        ),
        "Without `memory`": (bars, ON_THE_MARKET),
        "Each stock alone, with `memory`": (bars, alone),
    }
    for n, (name, (given, model)) in enumerate(models.items()):
        h = run_on(given, folder / str(n), end=SPLIT, **model).mq.forecast(given)["variance"]
        gain = (rival - later_loss(r, as_frame(h)))[whole]
        rows.append([name, f"{gain.mean():.3f}", f"{(gain > 0).sum()} of {len(gain)}"])
    index = r.mean(axis=1).dropna().to_frame("index")
    h = mqdist.fit(index[: str(SPLIT)], memory=True).mq.forecast(index)["variance"]
    gain = later_loss(index, index.apply(gjr_garch)) - later_loss(index, as_frame(h))
    rows.append(["Their equal-weighted index alone, from closes", f"{gain.item():.3f}", ""])
    table(["Model", "Gain over GJR-GARCH", "Stocks won"], rows)


def fine_structure(bars: xr.Dataset, folder: Path) -> None:
    """The pooled own kernels over the whole history, with 100 lags."""
    pool = run_on(bars, folder / "all", lags=100, **ON_THE_MARKET).isel(pool=0, driver=0)
    phi, K, se, lag = (pool[name].values for name in ("pool_phi", "pool_K", "pool_K_se", "lag"))
    knots = np.unique(np.geomspace(1, 100, 9).round().astype(int)) - 1
    rows = [[f"φ({lag[n]})", f"{phi[n]:.4f} ± {pool['pool_phi_se'][n]:.4f}"] for n in knots]
    early = knots[lag[knots] < 40]
    for name, x in {"a power law": np.log(lag), "an exponential": lag}.items():
        line = np.polyfit(x[early], np.log(phi[early]), 1)
        missed = np.std(np.log(phi[early]) - np.polyval(line, x[early]))
        label = f"To lag {lag[early[-1]]}, as {name}: slope, and rms error of log φ"
        rows.append([label, f"{line[0]:.3f}, {missed:.2f}"])
    free = run_on(bars, folder / "free", lags=100, basis={"phi": 100}, **ON_THE_MARKET)
    late = free["pool_phi"][0, 0, 40:]
    peak = f"φ({late.idxmax().item():.0f}) = {late.max().item():.3f}"
    rows.append(["With every lag free, the highest beyond 40", peak])
    for last in (5, 10, 20):
        off = ~np.eye(last, dtype=bool)
        entries, errors = K[:last, :last][off], se[:last, :last][off]
        ratio, share = phi[:last].mean() / abs(entries).mean(), np.mean(abs(entries) > 2 * errors)
        rows.append(
            [
                f"To lag {last}: diagonal over the rest; of those, past two errors",
                f"{ratio:.0f}; {share:.0%}",
            ]
        )
    rows.append(["p of the entries off the diagonal", f"{pool['pool_zumbach_p'].item():.1g}"])
    rows.append(["Σφ; ΣL", f"{pool['pool_phi_sum']:.2f}; {pool['pool_leverage_sum']:.2f}"])
    table([f"Pool of {pool['pool_stocks'].item()} stocks", ""], rows)


def main() -> None:
    logging.getLogger("mqdist").setLevel(logging.ERROR)  # the files' faults are known
    recovery()
    false_links()
    if not SP500.is_dir():
        print("No real stocks: ../shared/data/sp500_daily is absent.\n")
        return
    bars = mqdist.read_bars(f"{SP500}/DA-*.csv.gz", session=SESSION, asset_pattern="DA-(.+)-T")
    with TemporaryDirectory() as folder:
        forecasts(bars, Path(folder))
        fine_structure(bars, Path(folder))
