"""The whole procedure for each system, with its jackknife and its status."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mqdist.estimation.paper.martingale import LagMoments, Predictor
from mqdist.estimation.paper.moments import LaggedProducts, days_in
from mqdist.estimation.paper.published import name_fits, name_structures
from mqdist.estimation.paper.smoothing import fit_structures, smooth, with_raw_cross_trend
from mqdist.estimation.paper.steps import Steps, target_first
from mqdist.estimation.paper.structures import Structures
from mqdist.estimation.replicates import Kernels, trend_strength, with_errors
from mqdist.model.contract import OK, Equations, Estimate, Total, too_few_days
from mqdist.model.kernels import excess
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Model
from mqdist.schema.structures import STRUCTURES
from mqdist.schema.variables import CROSS_TREND, KERNELS, Variable

GROUPS = 11  # coprime with 7, so that each group has every day of the week

# Bounds on the smallest eigenvalue, for terms of unit variance. The first is float32's rounding.
SINGULAR, NEARLY_SINGULAR = 1e-6, 1e-3


class Unsolvable(Exception):
    """The system has no solution. The message is its status."""


def variables_of(model: Model) -> dict[str, Variable]:
    return KERNELS | STRUCTURES | (CROSS_TREND if model.has("cross_trend") else {})


def estimate(equations: Equations, total: Total, model: Model) -> Estimate:
    """Calibrate equations of one or two members by the paper's method of moments."""
    systems, system_of = np.unique(np.sort(equations, axis=1), axis=0, return_inverse=True)
    moments = LaggedProducts(systems, model.lags, GROUPS if model.jackknife else 1)
    if total.pairwise:
        predictors = tuple(Predictor.fit(gram) for gram in total(LagMoments(systems)))
        moments = replace(moments, predictors=predictors)
    sums = total(moments, keep=not total.pairwise)

    result = _blank(len(equations), systems.shape[1], model)
    for n, members in enumerate(systems):
        rows = np.flatnonzero(system_of.ravel() == n)
        targets = [int(target != members[0]) for target in equations[rows, 0]]
        for row, arrays in zip(rows, _system(sums[n], len(members), targets, model), strict=True):
            for name, values in arrays.items():
                result[name][row] = values
    sums = np.hstack([result["phi_sum"], result["phi_cross_sum"]])
    with np.errstate(invalid="ignore", divide="ignore"):
        return result | excess("phi_cross_excess", sums, result["sums_covariance"], result)


class _Solution(NamedTuple):
    kernels: Kernels
    linear: Kernels  # the same, from the raw right-hand side


class _Sample:
    """The procedure on the structures of some days."""

    def __init__(self, raw: Structures, model: Model) -> None:
        self.raw = self.left = self.right = raw
        self.fits = fit_structures(raw) if model.smooth else None
        if self.fits:
            self.left = smooth(raw, self.fits)
            self.right = with_raw_cross_trend(self.left, raw)

    def solve(self, calibration: Steps, targets: Sequence[int]) -> list[_Solution]:
        solutions = []
        for target in targets:
            kernels = calibration.kernels(target, self.right)
            linear = calibration.kernels(target, self.raw) if self.fits else kernels
            solutions.append(_Solution(kernels, linear))
        return solutions


def _system(sums: Array, members: int, targets: Sequence[int], model: Model) -> list[Estimate]:
    """What can be said of each target's equation, up to the point where the system fails."""
    whole = sums.sum(0)
    days = days_in(whole)
    results: list[Estimate] = [{"days": days} for _ in targets]
    try:
        if days < model.min_days:
            raise Unsolvable(too_few_days(int(days), model.min_days))
        if not np.isfinite(whole).all():
            raise Unsolvable("the moments are not finite")
        raw = Structures.from_sums(whole, members, model.lags)
        for result, target in zip(results, targets, strict=True):
            result |= _covariances(raw, target) | name_structures(raw, target)
        _check_series(raw)

        sample = _Sample(raw, model)
        if sample.fits:
            for result, target in zip(results, targets, strict=True):
                result |= name_structures(sample.right, target, "_smooth")
                result |= name_fits(raw, sample.fits, target)
        calibration, status = _calibrate(sample, model)

        replicates = _jackknife(sums, members, targets, model)
        if model.jackknife and not replicates and status == OK:
            status = "no standard errors: the fit rests on one group of days"
        for n, central in enumerate(sample.solve(calibration, targets)):
            results[n] |= _with_errors(central, [replicate[n] for replicate in replicates], model)
    except Unsolvable as reason:
        status = str(reason)
    return [result | {"status": np.array(status, dtype=object)} for result in results]


def _check_series(raw: Structures) -> None:
    covariance = raw.covariance - np.outer(raw.drift, raw.drift)
    variances = covariance.diagonal()
    # A constant's sums round the same way at every minute, so their error is larger than usual.
    if (variances <= 100 * SINGULAR * raw.covariance.diagonal()).any():
        raise Unsolvable("a series is constant")
    if np.linalg.det(covariance) < 10 * SINGULAR * variances.prod():
        raise Unsolvable("the two series are identical, up to scale")


def _calibrate(sample: _Sample, model: Model) -> tuple[Steps, str]:
    try:
        calibration = Steps(sample.left, model)
        spectrum = calibration.spectrum()
    except np.linalg.LinAlgError:
        raise Unsolvable("singular system: it cannot be factorised") from None
    smallest = f"smallest eigenvalue {spectrum.min():.2g}"
    if np.abs(spectrum).min() < SINGULAR:
        raise Unsolvable("singular system: some terms are collinear")
    if spectrum.min() < 0:
        return calibration, f"indefinite system: {smallest}"
    if spectrum.min() < NEARLY_SINGULAR:
        return calibration, f"nearly singular system: {smallest}"
    if sample.fits and not sample.fits.converged:
        return calibration, "a smoothing fit failed to converge"
    return calibration, OK


def _jackknife(
    sums: Array, members: int, targets: Sequence[int], model: Model
) -> list[list[_Solution]]:
    """The solutions without each group of days in turn; none if some group cannot be spared."""
    groups = sums[days_in(sums) > 0]
    if len(groups) < 2:
        return []
    replicates = []
    for rest in groups.sum(0) - groups:
        sample = _Sample(Structures.from_sums(rest, members, model.lags), model)
        try:
            replicates.append(sample.solve(Steps(sample.left, model), targets))
        except np.linalg.LinAlgError:
            return []
    return replicates


def _with_errors(central: _Solution, replicates: list[_Solution], model: Model) -> Estimate:
    freedom = len(replicates) - 1
    factor = freedom / len(replicates) if replicates else np.nan
    kernels, linear = [r.kernels for r in replicates], [r.linear for r in replicates]
    result = with_errors(central.kernels, kernels, model, factor=factor, freedom=freedom)
    # The fit of 𝒟 picks the decay rate that best suits any noise, which would bias the test.
    return result | trend_strength(central.linear, linear, model, factor=factor, freedom=freedom)


def _covariances(raw: Structures, target: int) -> Estimate:
    sources = target_first(raw.members, target)
    covariance, mean_square = raw.covariance[target, sources], raw.covariance[sources, sources]
    with np.errstate(invalid="ignore"):
        # Gaussian squares have the squared correlation, and so roughly do the equations' errors.
        coupling = covariance**2 / (mean_square[0] * mean_square)
    return {"covariance": covariance, "mean_square": mean_square, "coupling": coupling}


def _blank(equations: int, members: int, model: Model) -> Estimate:
    blank = {
        "sums_covariance": np.full((equations, 2 * members, 2 * members), np.nan),
        "coupling": np.full((equations, members), np.nan),
        "days": np.zeros(equations, np.int32),
    }
    for name, variable in variables_of(model).items():
        shape = (equations, *[members] * variable.per_source, *[model.lags] * len(variable.dims))
        if variable.dtype == "str":
            blank[name] = np.full(shape, "", dtype=object)
        elif name not in blank:
            blank[name] = np.full(shape, np.nan, variable.dtype)
    return blank
