"""The parameters of an MQARCH process, checked for shape and stability."""

from collections.abc import Sequence
from typing import Self, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mqdist.model.stability import feedback_matrix, spectral_radius
from mqdist.model.zhawkes import exponential_kernels
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.terms import COVARIANCE, CROSS_TREND, HAWKES, LEVERAGE, TERMS, ZUMBACH, Term


class ProcessOptions(TypedDict, total=False):
    K: ArrayLike | None
    leverage: ArrayLike | None
    phi_cross: ArrayLike | None
    K_cross: ArrayLike | None
    correlation: ArrayLike
    covariance: ArrayLike | None
    assets: Sequence[str] | None


class Process:
    """An MQARCH process of N assets, with kernels named as in the kernel cubes.

    Kernels have the axes (target, source, lag), and those left out are zero. A single asset needs
    no asset axes. A process that would explode is refused.

    Parameters
    ----------
    baseline : array_like
        Each asset's variance without feedback.
    phi : array_like
        The whole diagonal of the quadratic kernel.
    k, K : array_like, optional
        The rest of the quadratic kernel is k(τ1) k(τ2) plus `K` (target, source, lag1, lag2),
        whose diagonal is not read.
    leverage : array_like, optional
        The kernel of signed returns.
    phi_cross, K_cross : array_like, optional
        Covariance feedback. `K_cross` has the target's lag first, and its diagonal is not read.
    correlation : float or array_like
        Of the shocks.
    covariance : array_like, optional
        The constant C that centres the covariance term. The default is ρσᵢσⱼ at the mean variances.
    assets : list of str, optional
        The names. The default is A, B and so on.
    **kernels : array_like
        Those of any terms that were added to the standard ones.

    Examples
    --------
    >>> mqdist.Process(0.5, [0.3, 0.2]).mean_variance
    array([1.])
    """

    def __init__(
        self,
        baseline: ArrayLike,
        phi: ArrayLike,
        *,
        k: ArrayLike | None = None,
        K: ArrayLike | None = None,
        leverage: ArrayLike | None = None,
        phi_cross: ArrayLike | None = None,
        K_cross: ArrayLike | None = None,
        correlation: ArrayLike = 0.0,
        covariance: ArrayLike | None = None,
        assets: Sequence[str] | None = None,
        **kernels: ArrayLike,
    ) -> None:
        n, lags = np.size(baseline), np.shape(np.atleast_1d(phi))[-1]
        self.assets = tuple(default_names(n) if assets is None else assets)
        if len(set(self.assets)) != n or len(self.assets) != n:
            raise InputError(f"assets needs {n} different names, one for each baseline.")
        cube = (n, n, lags)
        self.baseline = _checked("baseline", baseline, (n,))
        self.phi = _checked("phi", phi, cube)
        self.k = _checked("k", k, cube)
        self.leverage = _checked("leverage", leverage, cube)
        self.phi_cross = _checked("phi_cross", phi_cross, cube)
        terms = {term.kernel: term for term in TERMS.values()}
        for name in set(kernels) - set(terms):
            raise TypeError(f"Process got an unexpected keyword argument {name!r}")
        self._added = {terms[name]: _checked(name, given, cube) for name, given in kernels.items()}
        self.K = None if K is None else _checked("K", K, (*cube, lags))
        self.K_cross = None if K_cross is None else _checked("K_cross", K_cross, (*cube, lags))
        if self.phi_cross[np.diag_indices(n)].any():
            raise InputError("phi_cross couples two assets. Set its diagonal cells to zero.")
        self.correlation = _correlation(correlation, n)
        centre = None if covariance is None else _checked("covariance", covariance, (n, n))
        self.mean_variance = self._mean_variance(centre)
        self.covariance = self._implied(self.mean_variance) if centre is None else centre

    @classmethod
    def exponential(
        cls,
        baseline: ArrayLike,
        n_H: ArrayLike,
        beta: ArrayLike,
        n_Z: ArrayLike = 0.0,
        omega: ArrayLike = 0.05,
        *,
        lags: int = 50,
        **others: Unpack[ProcessOptions],
    ) -> Self:
        """The ZHawkes form of the paper's Appendix A.

        Parameters
        ----------
        baseline : array_like
            Each asset's variance without feedback.
        n_H, beta : float or array_like
            The Hawkes kernel is n_H β exp(−βτ). Matrices are (target, source).
        n_Z, omega : float or array_like
            The size and the rate of decay of the Zumbach kernel.
        lags : int
            Where the kernels are cut.
        **others
            The other keywords of `Process`.

        Returns
        -------
        Process

        Examples
        --------
        >>> mqdist.Process.exponential([1, 1], [[0.4, 0], [0.3, 0.4]], 0.1).phi.shape
        (2, 2, 50)
        """
        shape = (np.size(baseline),) * 2
        try:
            n_H, beta, n_Z, omega = (np.broadcast_to(p, shape) for p in (n_H, beta, n_Z, omega))
        except ValueError:
            raise InputError(f"Give n_H, beta, n_Z and omega the shape {shape}.") from None
        hawkes, k = exponential_kernels(n_H, beta, n_Z, omega, lags)
        return cls(baseline, hawkes + k**2, k=k, **others)

    def _implied(self, variance: Array) -> Array:
        return self.correlation * np.sqrt(np.outer(variance, variance))

    def _mean_variance(self, covariance: Array | None) -> Array:
        """Solve v = baseline + Σφ v + Σφ× (ρ σσ − C), plus the means of any added signals.

        A process that has no stable solution is refused.
        """
        n, cross = self.phi.sum(-1), self.phi_cross.sum(-1)
        added = [(t.signal, kernel.sum(-1)) for t, kernel in self._added.items()]
        if not added and (covariance is None or not cross.any()):
            _refuse_explosive(spectral_radius(n))
            variance = np.linalg.solve(np.eye(len(n)) - n, self.baseline)
        else:  # by fixed-point iteration, which 2,000 rounds settle up to a feedback of 0.99
            variance = np.abs(self.baseline) + (0 if covariance is None else covariance.diagonal())
            for _ in range(2000):
                moved = sum(sums @ signal.mean(variance) for signal, sums in added)
                if covariance is not None:
                    moved += (cross * (self._implied(variance) - covariance)).sum(-1)
                variance = np.clip(self.baseline + n @ variance + moved, 0, 1e100)
        if not (variance > 0).all():
            raise InputError("These parameters give no positive mean variance. Raise baseline.")
        n = n + sum(sums * signal.by_variance(variance) for signal, sums in added)
        ratio = np.sqrt(variance[None, :] / variance[:, None])
        _refuse_explosive(
            spectral_radius(feedback_matrix(n * ratio**2, cross * ratio, self.correlation))
        )
        return variance


def kernels_by_term(process: Process) -> list[tuple[Term, Array]]:
    """(target, source, ...) by term. k kᵀ is the square of a sum, so φ loses its diagonal."""
    apart = 1 - np.eye(process.phi.shape[-1])
    cubes = {HAWKES: process.phi - process.k**2, ZUMBACH: process.k, LEVERAGE: process.leverage}
    cubes |= {COVARIANCE: process.phi_cross, **process._added}
    matrices = {ZUMBACH: process.K, CROSS_TREND: process.K_cross}
    return [*cubes.items(), *((t, apart * K) for t, K in matrices.items() if K is not None)]


def default_names(count: int) -> list[str]:
    return [chr(ord("A") + n) if count <= 26 else f"A{n:03}" for n in range(count)]


def _refuse_explosive(radius: Array) -> None:
    if not radius < 1:
        raise InputError(
            f"The process is explosive: its feedback has spectral radius {radius:.3f}, and it "
            "must be below 1. Scale phi or phi_cross down."
        )


def _checked(name: str, given: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    if given is None:
        return np.zeros(shape)
    array = np.array(given, dtype=float, order="C")
    if shape[0] == 1 and array.size == np.prod(shape):
        array = array.reshape(shape)  # one asset needs no asset axes
    if array.shape != shape or not np.isfinite(array).all():
        raise InputError(f"{name} has shape {array.shape}. Give finite numbers of shape {shape}.")
    return array


def _correlation(given: ArrayLike, n: int) -> Array:
    if np.ndim(given) == 0:
        given = np.where(np.eye(n, dtype=bool), 1.0, given)
    matrix = _checked("correlation", given, (n, n))
    proper = np.allclose(matrix, matrix.T) and np.allclose(np.diagonal(matrix), 1)
    if not proper or np.linalg.eigvalsh(matrix)[0] < 1e-12:
        raise InputError("correlation must be symmetric and positive definite, with unit diagonal.")
    return matrix
