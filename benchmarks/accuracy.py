"""Every method on the same simulated returns: kernel errors, time, and the cost of float32."""

from functools import partial

import dask
import numpy as np

import mqdist
from benchmarks.measure import seconds, table
from mqdist.estimation.regression.basis import Basis, columns_of
from mqdist.schema.settings import Model
from tests import twins
from tests.support import pair_equations, quadratic_table, relative_error

DAYS, SEEDS = 2500, 4
METHODS = {
    "`weighted`": {},
    "`weighted`, shared pilot": {"pilot": "shared"},
    "`likelihood`": {"method": "likelihood"},
    "`paper`": {"method": "paper"},
    "`paper`, joint solve": {"method": "paper", "solve": "joint"},
    "`paper`, not smoothed": {"method": "paper", "smooth": False},
}


def moderate(correlation: float) -> mqdist.Process:
    n_H = np.array([[0.4, 0.1], [0.1, 0.4]])
    return mqdist.Process.exponential([0.3, 0.3], n_H, 0.1, n_H / 4, 0.08, correlation=correlation)


CASES = {
    "Moderate, Gaussian": (moderate(0), None),
    "Moderate, Student-5, ρ = 0.8": (moderate(0.8), 5),
    "The paper's quadratic table": (quadratic_table(), None),
}


def errors(process: mqdist.Process, samples: list, options: dict) -> str:
    fits = [mqdist.fit(series, **options) for series in samples]
    means = [
        np.mean([relative_error(pair_equations(k, name), getattr(process, name)) for k in fits])
        for name in ("phi", "k")
    ]
    return " / ".join(f"{mean:.3f}" if mean < 1 else f"{mean:.3g}" for mean in means)


def rounding_error(series) -> float:
    """The largest difference in φ from the float64 twin, in standard errors."""
    series = series / np.sqrt((series**2).mean(["day", "minute"]))
    r, basis, cell = (
        series["r"].values,
        Basis.shape_free(Model()),
        mqdist.fit(series, cap=np.inf).isel(target=0, source=1),
    )
    theta = twins.weighted_fit(r, r[0] ** 2, basis)[0][columns_of([basis] * 2)[1].quadratic]
    return float(abs((cell["phi"] - theta @ basis.diagonal) / cell["phi_se"]).max())


def main() -> None:
    samples = {
        name: [
            mqdist.simulate(process, days=DAYS, dof=dof, seed=seed)[["r"]] for seed in range(SEEDS)
        ]
        for name, (process, dof) in CASES.items()
    }
    fat_tailed = list(samples.values())[1][0]
    with dask.config.set(num_workers=1):
        times = {name: seconds(partial(mqdist.fit, fat_tailed, **o)) for name, o in METHODS.items()}
    table(
        ["Error of φ / k", *CASES, "Time, against `weighted`"],
        [
            [
                name,
                *(errors(CASES[case][0], samples[case], options) for case in CASES),
                times[name] / times["`weighted`"],
            ]
            for name, options in METHODS.items()
        ],
    )
    print(f"Float32 moves φ by at most {rounding_error(fat_tailed):.1g} standard errors.")
