"""Simulate one experiment, and recover its kernels by each method."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from mqdist import events
from mqdist.jobs.fitting import fit
from mqdist.model.contract import OK
from mqdist.model.kernels import rank_one
from mqdist.model.process import Process
from mqdist.model.zhawkes import exponential_kernels, fit_zhawkes, quadratic_kernel
from mqdist.reproduce.experiments import Experiment
from mqdist.results.simulation import simulate
from mqdist.schema.arrays import Array

MINUTES = 300
PAPER, SMOOTHED, LEAST_SQUARES = "paper", "paper, smoothed", "paper, least squares"
JOINT, WEIGHTED = "paper, joint solve", "weighted"
LIKELIHOOD, EXPONENTIAL = "likelihood", "likelihood, exponential"
EXACT = "exact-time likelihood"
OPTIONS: dict[str, dict[str, Any]] = {
    PAPER: {"method": "paper", "smooth": False, "jackknife": False},
    SMOOTHED: {"method": "paper", "jackknife": False},
    JOINT: {"method": "paper", "smooth": False, "jackknife": False, "solve": "joint"},
    WEIGHTED: {"method": "weighted"},
    LIKELIHOOD: {"method": "likelihood"},
    EXPONENTIAL: {"method": "likelihood", "form": "exponential"},
}
USUAL = (PAPER, SMOOTHED, WEIGHTED, LIKELIHOOD, EXPONENTIAL)
# What a method is given as the observed variance.
TRUE_VARIANCE, SQUARED, RANGE, COUNTS, TIMES = "σ²", "r²", "range", "counts", "times"


@dataclass(frozen=True)
class Recovered:
    """One method's result. Arrays start with the axes (target, source)."""

    method: str
    data: str
    baseline: Array
    K: Array
    parameters: Array  # n_H, β, n_Z and ω on the last axis
    status: str = OK

    @property
    def label(self) -> str:
        return f"{self.method} on {self.data}"

    @property
    def phi(self) -> Array:
        """The whole diagonal of K, which is Appendix A's φ + k²."""
        return np.diagonal(self.K, axis1=-2, axis2=-1)

    @cached_property
    def k(self) -> Array:
        return rank_one(self.K)


@dataclass(frozen=True)
class Outcome:
    experiment: Experiment
    truth: Recovered
    recovered: list[Recovered]
    # In event time only: the covariance of activity at each lag, from each kind of data.
    covariances: dict[str, Array]

    def by(self, method: str, data: str) -> Recovered:
        return next(r for r in self.recovered if (r.method, r.data) == (method, data))

    @property
    def papers_data(self) -> str:
        """What the paper gives its own method."""
        return RANGE if self.experiment.in_event_time else TRUE_VARIANCE

    @property
    def observable_data(self) -> str:
        return RANGE if self.experiment.in_event_time else SQUARED

    def errors(self, recovered: Recovered) -> dict[str, Array]:
        """‖estimate − truth‖₂ / ‖truth‖₂ in each cell, for φ and, if there is one, for k."""
        pairs = {"φ": (recovered.phi, self.truth.phi), "k": (recovered.k, self.truth.k)}
        return {
            name: np.linalg.norm(found - true, axis=-1) / np.linalg.norm(true, axis=-1)
            for name, (found, true) in pairs.items()
            if true.any()
        }


def repeat(experiment: Experiment, days: int, runs: int, seed: int) -> list[Outcome]:
    """Independent runs. Fat tails make a single one a poor guide to the method of moments."""
    with threadpool_limits(1):  # idle BLAS threads would spin between the many small products
        return [recover(experiment, days, rng) for rng in np.random.default_rng(seed).spawn(runs)]


def recover(experiment: Experiment, days: int, seed: np.random.Generator) -> Outcome:
    truth, model = _of_model(experiment, "truth", "", experiment.truth), experiment.truth
    if not experiment.in_event_time:
        process = Process(model.baseline, truth.phi, k=truth.k)
        path = simulate(process, days=days, minutes=MINUTES, seed=seed)
        given = path[["r"]].assign(variance=path["sigma2"])
        recovered = [
            *_binned(experiment, given, TRUE_VARIANCE, PAPER, SMOOTHED, JOINT, WEIGHTED),
            *_binned(experiment, path[["r"]], SQUARED, *USUAL),
        ]
        return Outcome(experiment, truth, recovered, {})

    record = events.simulate(model, days * MINUTES, seed=seed)
    series = {
        RANGE: events.to_series(record, variance="range", minutes=MINUTES),
        SQUARED: events.to_series(record, variance="squared", minutes=MINUTES),
        COUNTS: events.to_series(record, variance="count", minutes=MINUTES),
    }
    recovered = [*_binned(experiment, series[RANGE], RANGE, *USUAL)]
    if not experiment.quadratic:
        # The control for binning: returns whose squares are the counts, as the paper assumes.
        counted = series[COUNTS].assign(r=series[COUNTS]["variance"] ** 0.5)
        recovered += _binned(experiment, counted, COUNTS, WEIGHTED)
    exact = events.fit(record, trend=experiment.quadratic)
    status = OK if exact.converged else "not converged"
    recovered.append(replace(_of_model(experiment, EXACT, TIMES, exact.model), status=status))
    covariances = {
        data: _covariance(own["variance"].values.ravel(), experiment.lags)
        for data, own in series.items()
    }
    return Outcome(experiment, truth, recovered, covariances)


def _covariance(activity: Array, lags: int) -> Array:
    """The paper's ℂ(τ): the autocovariance over the mean."""
    centred = activity - activity.mean()
    products = [centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]
    return np.array(products) / activity.sum()


def _of_model(experiment: Experiment, method: str, data: str, model: events.Hawkes) -> Recovered:
    parameters = np.stack([model.n_H, model.beta, model.n_Z, model.omega], axis=-1)
    return Recovered(method, data, model.baseline, _kernel(experiment, parameters), parameters)


def _kernel(experiment: Experiment, parameters: Array) -> Array:
    n_H, beta, n_Z, omega = np.moveaxis(parameters, -1, 0)
    return quadratic_kernel(*exponential_kernels(n_H, beta, n_Z, omega, experiment.lags))


def _binned(
    experiment: Experiment, series: xr.Dataset, data: str, *methods: str
) -> Iterator[Recovered]:
    terms = ("hawkes", "zumbach") if experiment.quadratic else ("hawkes",)
    for method in methods:
        if method == JOINT and experiment.truth.assets == 1:
            continue  # the steps have no partner to set aside
        kernels = fit(series, lags=experiment.lags, terms=terms, **OPTIONS[method])
        # A diagonal cell is a univariate fit. With two assets, an asset's effect on itself must
        # come from the equation that also holds the other.
        target = np.arange(experiment.truth.assets)
        K, equation = kernels["K"].values.copy(), (target, target[::-1])
        if len(target) > 1:
            K[target, target] = kernels["K_self"].values[equation]
        cells = [[fit_zhawkes(cell, trend=experiment.quadratic) for cell in row] for row in K]
        status = "; ".join(sorted(set(kernels["status"].values[equation]) - {OK})) or OK
        baseline = kernels["baseline"].values[equation]
        found = Recovered(method, data, baseline, K, np.array(cells), status)
        yield found
        if method == PAPER:
            yield replace(found, method=LEAST_SQUARES, K=_kernel(experiment, found.parameters))
