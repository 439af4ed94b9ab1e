"""From coefficients and their covariance to kernels, standard errors and tests of no effect."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from mqdist.estimation.regression import gram
from mqdist.estimation.regression.basis import Basis, MemberColumns, columns_of
from mqdist.estimation.regression.moments import Moments
from mqdist.model.contract import OK, Estimate
from mqdist.model.kernels import summarise, trend_template
from mqdist.schema.arrays import Array


def describe(
    theta: Array,
    covariance: Array,
    status: Array,
    moments: Moments,
    bases: Sequence[Basis],
    *,
    tested: bool = True,
) -> Estimate:
    """The estimate of equations that share their `bases`. Without `tested`, p-values are NaN."""
    columns, freedom = columns_of(bases), np.where(tested, moments.scalar(gram.FREEDOM), np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        members = [
            _member(theta, covariance, basis, part, freedom)
            for basis, part in zip(bases, columns, strict=True)
        ]
    estimate = {name: np.stack([m[name] for m in members], axis=1) for name in members[0]}
    means = moments.member_means()

    sums = np.zeros((2, len(bases), theta.shape[1]))
    for member, (basis, part) in enumerate(zip(bases, columns, strict=True)):
        sums[0, member, part.quadratic] = basis.diagonal.sum(1)
        sums[1, member, part.cross] = basis.cross.sum(1) if member else 0
    # The regression's constant is the baseline less C Σφ×.
    baseline = np.eye(theta.shape[1])[0] + np.nan_to_num(means["covariance"]) @ sums[1]
    totals = sums.reshape(-1, theta.shape[1])

    estimate |= means
    for values in estimate.values():
        values[status != OK] = np.nan
    fitted = np.where(status[:, 0] == OK, 1, np.nan)
    return estimate | {
        "baseline": fitted * (baseline * theta).sum(1),
        "baseline_se": fitted * _errors(baseline[..., None], covariance)[:, 0],
        "sums_covariance": totals @ covariance @ totals.T,
        "days": moments.scalar(gram.DAYS).astype(np.int32),
        "status": status,
    }


def _errors(maps: Array, covariance: Array) -> Array:
    """Standard errors of coefficients @ maps. A term that has no coefficients has none."""
    variance = ((covariance @ maps) * maps).sum(-2)
    return np.sqrt(np.maximum(variance, 0)) if covariance.shape[-1] else variance + np.nan


def _member(
    theta: Array, covariance: Array, basis: Basis, columns: MemberColumns, freedom: Array
) -> Estimate:
    def test(part: slice, main: Array, shapes: Array) -> Array:
        return _no_effect(theta[:, part], covariance[:, part, part], main, shapes, freedom)

    lags, products = np.arange(basis.lags), columns.products
    cross = basis.cross[: columns.cross.stop - columns.cross.start]
    K = basis.trend.T @ np.tensordot(theta[:, products], basis.product_matrices, 1) @ basis.trend
    K = (K + K.swapaxes(1, 2)) / 2
    K[:, lags, lags] = theta[:, columns.quadratic] @ basis.diagonal
    found = summarise(
        K, theta[:, columns.leverage] @ basis.leverage, theta[:, columns.cross] @ cross
    )

    for name, part, maps, functions in (
        ("phi", columns.quadratic, basis.diagonal, basis.hawkes),
        ("leverage", columns.leverage, basis.leverage, basis.leverage),
        ("phi_cross", columns.cross, cross, cross),
    ):
        total = maps.sum(1, keepdims=True)
        errors = _errors(np.hstack([maps, total]), covariance[:, part, part])
        found[f"{name}_se"], found[f"{name}_sum_se"] = errors[:, :-1], errors[:, -1]
        found[f"{name}_p"] = test(part, total, maps[:, functions.argmax(1)])

    within = covariance[:, products, products]
    found["K_se"] = _quadratic_errors(basis, within)
    found["K_se"][:, lags, lags] = found["phi_se"]
    k = found["k"]
    slope = _rank_one_slope(basis, K, k)
    maps = np.concatenate([slope, slope.sum(-1, keepdims=True), 2 * slope @ k[..., None]], -1)
    errors = _errors(maps, within)
    found["k_se"], found["k_sum_se"], found["zumbach_se"] = errors[:, :-2], *errors[:, -2:].T
    # Σk² is positive even for noise, so the test is on the entries of K, which are not.
    trend = np.tensordot(
        basis.product_matrices, basis.trend @ trend_template(basis.lags) @ basis.trend.T
    )
    found["zumbach_p"] = test(products, trend[:, None], np.eye(len(trend)))
    return found


def _quadratic_errors(basis: Basis, covariance: Array) -> Array:
    """Standard errors of trendᵀ M trend, through the covariance of the small matrix M."""
    count, size = len(covariance), len(basis.trend)
    if not len(basis.products):
        return np.full((count, basis.lags, basis.lags), np.nan, np.float32)
    flat = basis.product_matrices.reshape(-1, size**2)
    entries = (flat.T @ covariance @ flat).reshape(count, size, size, size, size)
    by_lag = entries.swapaxes(2, 3).reshape(count, size**2, size**2)
    pairs = (basis.trend[:, None] * basis.trend).reshape(size**2, -1)
    return np.sqrt(np.abs((pairs.T @ by_lag @ pairs).astype(np.float32)))


def _rank_one_slope(basis: Basis, K: Array, k: Array) -> Array:
    """∂k/∂coefficient, as (equation, product, lag), from the optimality of the off-diagonal fit."""
    a, b = basis.products.T
    first, second, reach = basis.trend[a], basis.trend[b], k @ basis.trend.T
    pull = (first * reach[:, b, None] + second * reach[:, a, None]) / 2 - first * second * k[
        :, None
    ]
    curvature, lags = 2 * k[:, :, None] * k[:, None] - K, np.arange(basis.lags)
    squares = (k**2).sum(1, keepdims=True)
    curvature[:, lags, lags] = np.where(squares > 0, squares * (1 + 1e-9) - k**2, np.nan)
    return np.linalg.solve(curvature, pull.swapaxes(1, 2)).swapaxes(1, 2)


def _no_effect(
    theta: Array, covariance: Array, main: Array, shapes: Array, freedom: Array
) -> Array:
    """The better of a t test of the `main` effect and a Wald test of `shapes`, Šidák-corrected."""
    statistic = (theta @ main / _errors(main, covariance))[:, 0]
    p = 2 * special.stdtr(freedom, -np.abs(statistic))
    size = shapes.shape[1]
    spare = freedom - size + 1
    both = np.isfinite(p) & (spare >= size) & (size > 1)
    if both.any():
        values, spread = (theta[both] @ shapes)[..., None], shapes.T @ covariance[both] @ shapes
        spread *= 1 + 1e-12 * np.eye(size)
        hotelling = (values * np.linalg.solve(spread, values)).sum((1, 2))
        wald = special.fdtrc(size, spare[both], hotelling * spare[both] / (size * freedom[both]))
        least = np.fmin(p[both], wald)
        p[both] = least * (2 - least)
    return p
