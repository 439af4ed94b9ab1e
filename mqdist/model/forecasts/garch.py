"""GJR-GARCH and DCC, as rivals. The fits equal those of `arch`, at a twentieth of the cost."""

from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, special

from mqdist.model.compiled import compiled, compiled_in_order
from mqdist.schema.arrays import Array

LEAST_DOF, MOST_DOF = 2.05, 500.0  # as in `arch`


class GJR(NamedTuple):
    """h(t + 1) = ω + (α + γ·[r < 0]) r² + β h, as in Glosten, Jagannathan and Runkle (1993).

    Returns are (bar,), without gaps, and have a mean square near one, where h starts.
    """

    omega: float
    after_gain: float  # α
    after_loss: float  # α + γ
    beta: float

    @classmethod
    def fit(cls, r: Array, *, student: bool = False) -> Self:
        """By maximum likelihood, with Gaussian or Student shocks, from the best of a few starts."""

        def loss(x: Array) -> tuple[float, Array]:
            """Twice the mean negative log-likelihood, and its gradient. x[4] is 1/ν."""
            h, slopes = _variances(r, x[:4], True)
            ratio, shape = r * r / h, 0.0
            terms, weighted = np.log(h) + ratio, ratio
            if student:
                dof = 1 / x[4]
                tail, weighted = np.log1p(ratio / (dof - 2)), (dof + 1) * ratio / (dof - 2 + ratio)
                terms = np.log(h * (dof - 2)) + (dof + 1) * tail + 2 * special.betaln(dof / 2, 0.5)
                shape = np.mean(tail + (1 - weighted) / (dof - 2))
                shape += special.digamma(dof / 2) - special.digamma((dof + 1) / 2)
            return terms.mean(), np.r_[(1 - weighted) / h @ slopes / len(r), -shape / x[4] ** 2]

        starts = [
            np.array([1 - persistence, alpha, alpha, persistence - alpha, 1 / 6])
            for alpha, persistence in [(0.02, 0.997), (0.05, 0.98), (0.1, 0.9), (0.1, 0.5)]
        ]
        start = min(starts, key=lambda x: loss(x)[0])
        bounds = [(1e-8, 10), (0, 1), (0, 2), (0, 1), (1 / MOST_DOF, 1 / LEAST_DOF)]
        stationary = optimize.LinearConstraint([0, 0.5, 0.5, 1, 0], ub=1)
        found = optimize.minimize(
            loss, start, jac=True, method="SLSQP", bounds=bounds, constraints=stationary, tol=1e-9
        )
        return cls(*(found.x if found.fun <= loss(start)[0] else start)[:4])

    def variances(self, r: Array) -> Array:
        """h at each bar, from the bars before it."""
        return _variances(r, np.array(self), False)[0]

    def mean_ahead(self, h: Array, bars: int) -> Array:
        """With p = α + γ/2 + β, the variance k bars on is pᵏ h + ω (1 + p + ... + pᵏ⁻¹)."""
        kept = ((self.after_gain + self.after_loss) / 2 + self.beta) ** np.arange(bars)
        return kept.mean() * h + self.omega * (kept.cumsum() - kept).mean()


@compiled_in_order
def _variances(r: Array, parameters: Array, with_slopes: bool) -> tuple[Array, Array]:
    """h as (bar,), and its derivatives by the four parameters as (bar, 4)."""
    omega, after_gain, after_loss, beta = parameters
    path, slopes = np.empty(len(r)), np.empty((len(r) if with_slopes else 0, 4))
    h, by_omega, by_gain, by_loss, by_beta = 1.0, 0.0, 0.0, 0.0, 0.0
    for t in range(len(r)):
        path[t], gain, loss = h, max(r[t], 0.0) ** 2, min(r[t], 0.0) ** 2
        if with_slopes:
            slopes[t, 0], slopes[t, 1] = by_omega, by_gain
            slopes[t, 2], slopes[t, 3] = by_loss, by_beta
            by_omega, by_gain = 1 + beta * by_omega, gain + beta * by_gain
            by_loss, by_beta = loss + beta * by_loss, h + beta * by_beta
        h = omega + after_gain * gain + after_loss * loss + beta * h
    return path, slopes


class DCC(NamedTuple):
    """Engle's (2002) Q(t + 1) = (1 − a − b) Q̄ + a z zᵀ + b Q, scaled to a unit diagonal.

    Shocks z are (bar, asset), and NaN where missing. With a = 0 it is a constant correlation.
    """

    target: Array  # Q̄
    a: float
    b: float

    @classmethod
    def fit(cls, z: Array, target: Array) -> "DCC":
        """By maximum likelihood. With many assets it is summed over evenly spaced bars."""
        stride = max(1, z.shape[1] // 3, len(z) // 50_000)
        sampled = np.arange(len(z)) % stride == stride - 1

        def of(x: Array) -> DCC:
            persistence, share = special.expit(x)
            return cls(target, persistence * share, persistence * (1 - share))

        def loss(x: Array) -> float:
            return float(of(x).scores(z, z, sampled)[0].mean() / z.shape[1])

        starts = [special.logit([1 - 1 / bars, a]) for bars in (20, 300) for a in (0.002, 0.02)]
        simplex = min(starts, key=loss) + np.array([[0, 0], [1, 0], [0, 1]])
        options = {"initial_simplex": simplex, "xatol": 0.2, "fatol": 1e-5, "maxfev": 60}
        return of(optimize.minimize(loss, simplex[0], method="Nelder-Mead", options=options).x)

    def scores(
        self, z: Array, outcomes: Array, scored: Array, book: Array | None = None
    ) -> tuple[Array, Array]:
        """At the `scored` (bar,): `gaussian_loss` of `outcomes`, and uᵀRu for the rows u of `book`.

        Both are (bar, asset), as z is.
        """
        given = (np.ascontiguousarray(x) for x in (z, outcomes, z if book is None else book))
        return _dcc_scores(*given, scored, self.target, self.a, self.b)


@compiled
def _dcc_scores(
    z: Array, outcomes: Array, book: Array, scored: Array, target: Array, a: float, b: float
) -> tuple[Array, Array]:
    """A missing shock counts as zero, with a square of one."""
    n, q, constant = z.shape[1], target.copy(), (1 - a - b) * target
    losses, variances, done = np.empty(scored.sum()), np.zeros(scored.sum()), 0
    x, scale, correlation, root = np.empty(n), np.empty(n), np.empty((n, n)), np.empty((n, n))
    for t in range(len(z)):
        if scored[t]:
            for i in range(n):
                scale[i] = q[i, i] ** -0.5
            for i in range(n):
                for j in range(n):
                    correlation[i, j] = q[i, j] * scale[i] * scale[j]
                    variances[done] += book[t, i] * correlation[i, j] * book[t, j]
            losses[done] = _gaussian_loss(correlation, outcomes[t], root, x)
            done += 1
        for i in range(n):
            x[i] = z[t, i] if z[t, i] == z[t, i] else 0.0
        for i in range(n):
            row, usual, step = q[i], constant[i], a * x[i]
            for j in range(n):
                row[j] = usual[j] + step * x[j] + b * row[j]
            row[i] += 0.0 if z[t, i] == z[t, i] else a
    return losses, variances


@compiled
def gaussian_loss(covariance: Array, r: Array) -> Array:
    """log det H + rᵀH⁻¹r as (bar,), over the known r. H is (bar, asset, asset), r (bar, asset)."""
    losses, root, solved = np.empty(len(r)), np.empty(covariance.shape[1:]), np.empty(r.shape[1])
    for t in range(len(r)):
        losses[t] = _gaussian_loss(covariance[t], r[t], root, solved)
    return losses


@compiled
def _gaussian_loss(covariance: Array, r: Array, root: Array, solved: Array) -> float:
    """By Cholesky's H = L Lᵀ, row by row. `root` and `solved` are scratch space for L and L⁻¹r."""
    total = 0.0
    for i in range(len(r)):
        row, rest = root[i], r[i]
        if rest != rest:
            row[:], solved[i] = 0, 0
            continue
        for j in range(i + 1):
            value, other = covariance[i, j], root[j]
            for k in range(j):
                value -= row[k] * other[k]
            row[j] = np.sqrt(value) if j == i else value / other[j] if other[j] else 0.0
            rest -= row[j] * solved[j] if j < i else 0.0
        solved[i] = rest / row[i]
        total += 2 * np.log(row[i]) + solved[i] ** 2
    return total
