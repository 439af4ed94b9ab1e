"""The whole procedure for each system, with its jackknife and its status."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from mqdist.estimation.paper.jackknife import with_errors
from mqdist.estimation.paper.martingale import Predictor, lag_moments
from mqdist.estimation.paper.moments import LaggedProducts, days_in
from mqdist.estimation.paper.smoothing import fit_structures, smooth, with_raw_cross_trend
from mqdist.estimation.paper.steps import Steps
from mqdist.estimation.paper.structures import Structures
from mqdist.model.contract import OK, Equations, Estimate, Total, too_few_days
from mqdist.model.kernels import excess, trend_template
from mqdist.schema.arrays import Array, blank
from mqdist.schema.settings import Model
from mqdist.schema.structures import STRUCTURES
from mqdist.schema.variables import K_CROSS, Variable, kernel_variables

GROUPS = 11  # coprime with 7, so that each group has every day of the week

# Bounds on the smallest eigenvalue, for terms of unit variance. The first is float32's rounding.
SINGULAR, NEARLY_SINGULAR = 1e-6, 1e-3


class Unsolvable(Exception):
    """The system has no solution. The message is its status."""


def variables_of(model: Model) -> dict[str, Variable]:
    cross_trend = K_CROSS if model.has("cross_trend") else {}
    return kernel_variables(model.kinds) | STRUCTURES | cross_trend


def estimate(equations: Equations, total: Total, model: Model) -> Estimate:
    """Calibrate equations of one or two members by the paper's method of moments."""
    systems, system_of = np.unique(np.sort(equations, axis=1), axis=0, return_inverse=True)
    predictors = None
    if total.pairwise:
        predictors = tuple(map(Predictor.fit, total(partial(lag_moments, systems))))
    moments = LaggedProducts(systems, model.lags, GROUPS if model.jackknife else 1, predictors)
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


class _Sample:
    """The procedure on the structures of some days: those of the matrix, and of the right side."""

    def __init__(self, raw: Structures, model: Model) -> None:
        self.raw, self.model = raw, model
        self.fits = fit_structures(raw) if model.smooth else None
        self.left = smooth(raw, self.fits) if self.fits else raw
        self.right = with_raw_cross_trend(self.left, raw) if self.fits else raw

    @cached_property
    def steps(self) -> Steps:
        return Steps(self.left, self.model)

    def solve(self, target: int) -> Estimate:
        # The fit of 𝒟 picks the decay rate that best suits any noise, which would bias the test
        # of the Zumbach strength. So that alone comes from the raw right-hand side.
        kernels = self.steps.kernels(target, self.right)
        K = self.steps.quadratic(target, self.raw) if self.fits else kernels["K"]
        return kernels | {"zumbach_strength": np.tensordot(K, trend_template(self.model.lags))}


def _system(sums: Array, members: int, targets: Sequence[int], model: Model) -> list[Estimate]:
    """What can be said of each target's equation, up to the point where the system fails.

    `sums` is (group of days, entry), as from `LaggedProducts`.
    """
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
            result |= raw.equal_times(target) | raw.published(target)
        _check_series(raw)

        sample = _Sample(raw, model)
        if sample.fits:
            for result, target in zip(results, targets, strict=True):
                result |= sample.right.published(target, "_smooth")
                result |= sample.fits.published(raw, target)
        status = _status(sample)

        replicates = _jackknife(sums, members, targets, model)
        if model.jackknife and not replicates and status == OK:
            status = "no standard errors: the fit rests on one group of days"
        for n, target in enumerate(targets):
            results[n] |= with_errors(sample.solve(target), [r[n] for r in replicates], model)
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


def _status(sample: _Sample) -> str:
    try:
        spectrum = sample.steps.spectrum()
    except np.linalg.LinAlgError:
        raise Unsolvable("singular system: it cannot be factorised") from None
    if np.abs(spectrum).min() < SINGULAR:
        raise Unsolvable("singular system: some terms are collinear")
    if (least := spectrum.min()) < NEARLY_SINGULAR:
        fault = "indefinite" if least < 0 else "nearly singular"
        return f"{fault} system: smallest eigenvalue {least:.2g}"
    return "a smoothing fit failed to converge" if sample.fits and not sample.fits.converged else OK


def _jackknife(
    sums: Array, members: int, targets: Sequence[int], model: Model
) -> list[list[Estimate]]:
    """The solutions without each group of days in turn; none if some group cannot be spared."""
    groups = sums[days_in(sums) > 0]
    rests = groups.sum(0) - groups if len(groups) > 1 else []
    samples = (_Sample(Structures.from_sums(rest, members, model.lags), model) for rest in rests)
    try:
        return [[sample.solve(target) for target in targets] for sample in samples]
    except np.linalg.LinAlgError:
        return []


def _blank(equations: int, members: int, model: Model) -> Estimate:
    found = {"sums_covariance": np.full((equations, 2 * members, 2 * members), np.nan)}
    found["coupling"] = np.full((equations, members), np.nan)
    for name, v in variables_of(model).items():
        shape = (equations, *[members] * v.per_source, *[model.lags] * len(v.dims))
        found[name] = blank(shape, v.dtype)
    return found
