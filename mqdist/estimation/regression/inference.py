"""From coefficients and their covariance to kernels, standard errors and tests of no effect."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mqdist.estimation.regression import gram
from mqdist.estimation.regression.basis import Basis, MemberColumns, columns_of
from mqdist.estimation.regression.moments import Moments
from mqdist.model.contract import OK, Estimate
from mqdist.model.kernels import excess, summarise
from mqdist.schema.arrays import Array
from mqdist.schema.terms import COVARIANCE, HAWKES, ZUMBACH, Names, Term


class Reading(NamedTuple):
    """How one term of one member is read from the coefficients in `columns`."""

    columns: slice
    by_lag: Array  # (coefficient, lag); for the Zumbach term, each lag's share of the strength
    strength: Array  # (coefficient, 1)
    shapes: Array  # (coefficient, shape): all are zero if there is no effect


def reading_of(term: Term, basis: Basis, columns: MemberColumns) -> Reading:
    part = columns[term]
    if term.squared:  # Σk² is positive even for noise, so the test is on the entries of K
        weights = basis.trend_weights[:, None]
        return Reading(part, basis.trend_by_lag, weights, np.eye(len(weights)))
    by_lag = functions = basis.functions[term][: part.stop - part.start]
    if term == HAWKES:
        part, by_lag = columns.quadratic, basis.diagonal
    return Reading(part, by_lag, by_lag.sum(1, keepdims=True), by_lag[:, functions.argmax(1)])


def describe(
    theta: Array,
    covariance: Array,
    status: Array,
    moments: Moments,
    bases: Sequence[Basis],
    *,
    tested: bool = True,
) -> Estimate:
    """The estimate of equations that share their `bases`. Without `tested`, p-values are NaN.

    `theta` is (equation, unknown), and `covariance` (equation, unknown, unknown). Each published
    number is a linear map m·θ with the variance mᵀ covariance m, but for k and its sums.
    """
    columns, freedom = columns_of(bases), np.where(tested, moments.scalar(gram.FREEDOM), np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        members = [
            _member(theta, covariance, basis, part, freedom)
            for basis, part in zip(bases, columns, strict=True)
        ]
        estimate = {name: np.stack([m[name] for m in members], axis=1) for name in members[0]}
        estimate |= moments.member_means()
        totals = strength_maps((HAWKES, COVARIANCE), bases)
        sums_covariance = totals @ covariance @ totals.T
        estimate |= excess("phi_cross_excess", theta @ totals.T, sums_covariance, estimate)
        cap_loss = moments.scalar(gram.CUT) / moments.scalar(gram.KEPT)

    # The regression's constant is the baseline less C Σφ×.
    centring = np.nan_to_num(estimate["covariance"]) @ totals[len(bases) :]
    baseline = np.eye(theta.shape[1])[0] + centring
    if (status != OK).any():
        for values in estimate.values():
            values[status != OK] = np.nan
    fitted = np.where(status[:, 0] == OK, 1, np.nan)
    return estimate | {
        "baseline": fitted * (baseline * theta).sum(1),
        "baseline_se": fitted * errors_of(baseline[..., None], covariance)[:, 0],
        "sums_covariance": sums_covariance,
        "days": moments.scalar(gram.DAYS).astype(np.int32),
        "capped_minutes": moments.scalar(gram.CAPPED).astype(np.int32),
        "cap_loss": cap_loss,
        "status": status,
    }


def strength_maps(terms: Sequence[Term], bases: Sequence[Basis]) -> Array:
    """(each term's members, unknown): what each coefficient adds to each strength."""
    columns = columns_of(bases)
    maps = np.zeros((len(terms), len(bases), columns[-1].all.stop))
    for row, term in zip(maps, terms, strict=True):
        for member, basis in enumerate(bases):
            reading = reading_of(term, basis, columns[member])
            row[member, reading.columns] = reading.strength[:, 0]
    return maps.reshape(-1, maps.shape[-1])


def read(
    names: Names, reading: Reading, theta: Array, covariance: Array, freedom: Array
) -> Estimate:
    """A term's strength, its error, and the p-value of no effect."""
    theta, covariance = theta[:, reading.columns], covariance[:, reading.columns, reading.columns]
    value, error = (theta @ reading.strength)[:, 0], errors_of(reading.strength, covariance)[:, 0]
    p = _no_effect(value / error, theta, covariance, reading.shapes, freedom)
    return dict(zip(names, (value, error, p), strict=True))


def errors_of(maps: Array, covariance: Array) -> Array:
    """Standard errors of coefficients @ maps. A term that has no coefficients has none."""
    variance = ((covariance @ maps) * maps).sum(-2)
    return np.sqrt(np.maximum(variance, 0)) if covariance.shape[-1] else variance + np.nan


def _member(
    theta: Array, covariance: Array, basis: Basis, columns: MemberColumns, freedom: Array
) -> Estimate:
    found: Estimate = {}
    for term in basis.functions:
        part, by_lag, *_ = reading = reading_of(term, basis, columns)
        found |= read(term.strength(), reading, theta, covariance, freedom)
        if not term.squared:
            found[term.kernel] = theta[:, part] @ by_lag
            found[f"{term.kernel}_se"] = errors_of(by_lag, covariance[:, part, part])

    lags, products = np.arange(basis.lags), columns[ZUMBACH]
    K = basis.trend.T @ np.tensordot(theta[:, products], basis.product_matrices, 1) @ basis.trend
    K = (K + K.swapaxes(1, 2)) / 2
    K[:, lags, lags] = found["phi"]
    found |= summarise(K)
    among = covariance[:, products, products]
    found["K_se"] = _quadratic_errors(basis, among)
    found["K_se"][:, lags, lags] = found["phi_se"]
    k = found["k"]
    slope = _rank_one_slope(basis, K, k)
    maps = np.concatenate([slope, slope.sum(-1, keepdims=True), 2 * slope @ k[..., None]], -1)
    errors = errors_of(maps, among)
    found["k_se"], found["k_sum_se"], found["zumbach_se"] = errors[:, :-2], *errors[:, -2:].T
    return found


def _quadratic_errors(basis: Basis, covariance: Array) -> Array:
    """Standard errors (equation, lag, lag) of K = fᵀ M f, for the trend functions f.

    Var K(τ, υ) = Σ fₐ(τ) f_c(τ) · Cov(M_ab, M_cd) · f_b(υ) f_d(υ), and `covariance` is that of the
    products' coefficients.
    """
    count, size = len(covariance), len(basis.trend)
    if not len(basis.products):
        return np.full((count, basis.lags, basis.lags), np.nan, np.float32)
    flat = basis.product_matrices.reshape(-1, size**2)
    entries = (flat.T @ covariance @ flat).reshape(count, size, size, size, size)
    by_lag = entries.swapaxes(2, 3).reshape(count, size**2, size**2)
    pairs = (basis.trend[:, None] * basis.trend).reshape(size**2, -1)
    return np.sqrt(np.abs((pairs.T @ by_lag @ pairs).astype(np.float32)))


def _rank_one_slope(basis: Basis, K: Array, k: Array) -> Array:
    """∂k/∂c as (equation, product, lag), for K (equation, lag, lag) and its k (equation, lag).

    k minimises Σ_{τ≠υ} (K(τ, υ) − k(τ) k(υ))², so g(τ) = Σ_{υ≠τ} (k(τ) k(υ) − K(τ, υ)) k(υ) = 0.
    By the implicit function theorem, (∂g/∂k) ∂k/∂c = B k, where B = ∂K/∂c off the diagonal: for
    the product of trend functions a and b, B = (a bᵀ + b aᵀ) / 2. The Hessian ∂g/∂k is
    2 k kᵀ − K off its diagonal, and Σk² − k(τ)² on it. 1e-9 keeps it regular if one lag has all k.
    """
    a, b = basis.products.T
    first, second, overlap = basis.trend[a], basis.trend[b], k @ basis.trend.T
    B_k = (first * overlap[:, b, None] + second * overlap[:, a, None]) / 2
    B_k -= first * second * k[:, None]
    hessian, lags = 2 * k[:, :, None] * k[:, None] - K, np.arange(basis.lags)
    squares = (k**2).sum(1, keepdims=True)
    hessian[:, lags, lags] = np.where(squares > 0, squares * (1 + 1e-9) - k**2, np.nan)
    return np.linalg.solve(hessian, B_k.swapaxes(1, 2)).swapaxes(1, 2)


def _no_effect(
    statistic: Array, theta: Array, covariance: Array, shapes: Array, freedom: Array
) -> Array:
    """The better of a t test of the strength and a Wald test of `shapes`, as 1 − (1 − p)² (Šidák).

    For m shapes and ν degrees of freedom, Hotelling's T²·(ν − m + 1) / (m ν) is F(m, ν − m + 1).
    With fewer than 2m − 1 degrees of freedom, the t test stands alone.
    """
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
