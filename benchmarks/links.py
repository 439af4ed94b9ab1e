"""How often the tests of cross effects pass what is not there, and find what is."""

import warnings

import numpy as np
import pandas as pd

import mqdist
from benchmarks.measure import table
from mqdist.schema.terms import kinds_among
from tests.placebo import cross_rows, level_sample, nse_bars, placebo_rows
from tests.support import NSE, pair_equations, quadratic_table, relative_error

SAMPLES, ASSETS = {600: 10, 2500: 6}, 12
KINDS = kinds_among(())


def shares(rows: pd.DataFrame, column: str) -> list[str]:
    return [
        f"{share:.1%}" for share in (rows[column] <= 0.05).groupby(rows["kind"]).mean()[list(KINDS)]
    ]


def simulated(
    days: int, correlation: float, samples: int, link: float = 0, assets: int = 2, **model: str
) -> pd.DataFrame:
    seeds = ([days, round(10 * correlation), round(10 * link), n] for n in range(samples))
    series = (level_sample(seed, days, correlation, link, assets) for seed in seeds)
    return pd.concat(cross_rows(mqdist.fit(each, **model)) for each in series)


def nulls(pilot: str) -> None:
    rows = []
    for days, samples in SAMPLES.items():
        for correlation in (0, 0.6):
            cells = simulated(days, correlation, samples, assets=ASSETS, pilot=pilot)
            rows.append(
                [
                    days,
                    correlation,
                    len(cells) // len(KINDS),
                    *shares(cells, "within_p"),
                    shares(cells, "p")[0],
                ]
            )
    table([f"Pilot {pilot}: days", "Correlation", "Null cells", *KINDS, "hawkes, pooled"], rows)


def one_way() -> None:
    rows = []
    for correlation in (0, 0.6):
        cells = simulated(600, correlation, 100, 0.2).query("kind == 'hawkes'")
        found = (cells["within_q"] <= 0.05).groupby(cells["target"]).mean()
        mean = cells.groupby("target")["within"].mean()
        rows.append([correlation, f"{found['B']:.0%}", mean["B"], f"{found['A']:.0%}", mean["A"]])
    table(["Σφ = 0.2 at 600 days: correlation", "Found", "Mean", "Reverse found", "Mean"], rows)


def placebos(pilot: str) -> None:
    studies = {
        "Indices": (nse_bars("index_*"), range(31, 700, 46), 100),
        "Stocks": (nse_bars("stocks_*"), (31, 61, 97), 40),
    }
    rows = []
    for name, (bars, shifts, window) in studies.items():
        cells = placebo_rows(bars, shifts, pilot=pilot, window=window)
        rows.append(
            [name, len(cells) // len(KINDS), *shares(cells, "within_q"), shares(cells, "q")[0]]
        )
    table([f"Pilot {pilot}: placebos that pass", "Sources", *KINDS, "hawkes, pooled"], rows)


def jump() -> None:
    process, rows = quadratic_table(), []
    for cap in (50, np.inf):
        errors = np.zeros(2)
        for seed in range(4):
            series = mqdist.simulate(process, days=1000, seed=seed)[["r"]]
            for n in range(2):
                errors[n] += (
                    relative_error(pair_equations(mqdist.fit(series, cap=cap), "phi"), process.phi)
                    / 4
                )
                series["r"][0, 500, 150] = 300 * series["r"][0].std()
        rows.append([f"{cap:g}", *errors])
    table(["Error of φ over 1,000 days: cap", "Clean", "With one return of 300 σ"], rows)


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)  # of the faults in the real files
    one_way()
    jump()
    for pilot in ("target", "shared"):
        nulls(pilot)
        if NSE.is_dir():
            placebos(pilot)
