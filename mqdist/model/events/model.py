"""The parameters of a point process, and a record of its events. Both check what they are given."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mqdist.model.stability import spectral_radius
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError


@dataclass(init=False, eq=False)
class Hawkes:
    """A process whose events move the price of an asset one tick up or down, with equal odds.

        λᵢ(t) = baselineᵢ + Σⱼ [ ∫ φᵢⱼ dNⱼ + (∫ kᵢⱼ dPⱼ)² + ∫ Lᵢⱼ dPⱼ ]

    with φ(t) = n_H β exp(−βt), k(t) = √(2 n_Z ω) exp(−ωt) and L(t) = leverage exp(−γt).

    All parameters but `baseline` are (target, source) matrices, or one number for all entries.
    Rates are per minute.

    Parameters
    ----------
    baseline : array_like
        Each asset's rate of events without feedback.
    n_H, beta : array_like
        The norm and the rate of decay of φ.
    n_Z, omega : array_like
        The norm and the rate of decay of k.
    leverage, gamma : array_like
        The height and the rate of decay of L.

    Examples
    --------
    >>> mqdist.events.Hawkes(baseline=0.1, n_H=0.5).mean_rate.tolist()
    [0.2]
    """

    baseline: Array
    n_H: Array
    beta: Array
    n_Z: Array
    omega: Array
    leverage: Array
    gamma: Array

    def __init__(
        self,
        baseline: ArrayLike,
        n_H: ArrayLike = 0.0,
        beta: ArrayLike = 1.0,
        n_Z: ArrayLike = 0.0,
        omega: ArrayLike = 1.0,
        *,
        leverage: ArrayLike = 0.0,
        gamma: ArrayLike = 1.0,
    ) -> None:
        self.baseline = np.atleast_1d(_finite("baseline", baseline))
        if self.baseline.ndim != 1 or not self.baseline.size:
            raise InputError("baseline must be a number, or a list of one for each asset.")
        self.n_H, self.beta = self._matrix("n_H", n_H), self._matrix("beta", beta)
        self.n_Z, self.omega = self._matrix("n_Z", n_Z), self._matrix("omega", omega)
        self.leverage, self.gamma = self._matrix("leverage", leverage), self._matrix("gamma", gamma)
        for name in ("baseline", "beta", "omega", "gamma"):
            if (getattr(self, name) <= 0).any():
                raise InputError(f"{name} must be positive.")
        for name in ("n_H", "n_Z"):
            if (getattr(self, name) < 0).any():
                raise InputError(f"{name} must not be negative.")

    def _matrix(self, name: str, value: ArrayLike) -> Array:
        array, shape = _finite(name, value), (self.assets, self.assets)
        if array.size != 1 and array.shape != shape:
            raise InputError(
                f"{name} has the shape {array.shape}. With {self.assets} baselines it must be "
                f"one number or a (target, source) matrix of shape {shape}."
            )
        return np.full(shape, array)

    @property
    def assets(self) -> int:
        return len(self.baseline)

    @property
    def spectral_radius(self) -> float:
        """That of n_H + n_Z. The process is stationary if it is below one."""
        return float(spectral_radius(self.n_H + self.n_Z))

    @property
    def mean_rate(self) -> Array:
        """Events per minute of each asset in the long run, if the intensity is never floored.

        That is (I − n_H − n_Z)⁻¹ baseline, as in the paper's mean-variance relation.
        """
        if self.spectral_radius >= 1 - 1e-12:
            raise InputError(
                f"The process is explosive: the spectral radius of n_H + n_Z is "
                f"{self.spectral_radius:.4g}. Lower them until it is below 1."
            )
        return np.linalg.solve(np.eye(self.assets) - self.n_H - self.n_Z, self.baseline)


@dataclass(init=False, eq=False)
class Events:
    """The events of one unbroken stretch of time, from 0 to `duration` minutes.

    The attribute `floored` is the share of the time for which a simulation held each asset's
    intensity at zero.

    Parameters
    ----------
    times : array_like
        Sorted times in minutes, or a list of one such array for each asset.
    duration : float
        The length of the stretch, in minutes.
    signs : array_like, optional
        The price change of each event, +1 or −1. Only trend feedback and binning need them.

    Examples
    --------
    >>> mqdist.events.Events([[0.5, 2.0], [1.0]], duration=3).counts.tolist()
    [2, 1]
    """

    times: tuple[Array, ...]
    duration: float
    signs: tuple[Array, ...] | None
    floored: Array

    def __init__(self, times: ArrayLike, duration: float, signs: ArrayLike | None = None) -> None:
        self.duration = checked_duration(duration)
        self.times = _by_asset("times", times)
        self.signs = None if signs is None else _by_asset("signs", signs)
        self.floored = np.zeros(self.assets)
        for asset, own in enumerate(self.times):
            if (backwards := own[1:] < own[:-1]).any():
                at = backwards.argmax() + 1
                raise InputError(
                    f"The times of asset {asset} are not sorted: event {at} at {own[at]} follows "
                    f"one at {own[at - 1]}. Sort them, together with their signs."
                )
            if len(own) and (own[0] < 0 or own[-1] > self.duration):
                raise InputError(
                    f"The times of asset {asset} run from {own[0]} to {own[-1]}. They must lie "
                    f"between 0 and the duration, {self.duration}."
                )
        if self.signs is not None:
            if [len(own) for own in self.signs] != self.counts.tolist():
                raise InputError("signs must have one entry for each of the times.")
            if any((np.abs(own) != 1).any() for own in self.signs):
                raise InputError("Every one of the signs must be +1 or -1.")

    @property
    def assets(self) -> int:
        return len(self.times)

    @property
    def counts(self) -> Array:
        return np.array([len(own) for own in self.times])

    def signs_of(self, asset: int) -> Array:
        if self.signs is None:
            raise InputError("This needs price changes. Give them as Events(..., signs=...).")
        return self.signs[asset]

    def spread(self, resolution: float, *, seed: int = 0) -> "Events":
        """Undo the ties of times that were cut down to a grid, which would bias a fit.

        Each event moves to a random time within its step of the grid, and keeps its order among
        the events of its asset. Decays that are faster than the grid still cannot be measured.

        Parameters
        ----------
        resolution : float
            The step of the grid, in minutes.
        seed : int
            Of the random times.

        Returns
        -------
        Events

        Examples
        --------
        >>> tied = mqdist.events.Events([1.0, 1.0, 2.5], duration=3)
        >>> tied.spread(0.5).times[0].round(2).tolist()
        [1.13, 1.32, 2.52]
        """
        if not 0 < resolution <= self.duration:
            raise InputError(f"resolution must lie between 0 and the duration, not {resolution}.")
        rng, times = np.random.default_rng(seed), []
        for own in self.times:
            start = np.minimum(own, self.duration - resolution)
            times.append(np.sort(start + resolution * rng.random(len(own))))
        return Events(times, self.duration, self.signs and list(self.signs))


def checked_duration(duration: float) -> float:
    value = _finite("duration", duration)
    if value.ndim or value <= 0:
        raise InputError(f"duration must be a positive number of minutes, not {duration}.")
    return float(value)


def _by_asset(name: str, values: ArrayLike) -> tuple[Array, ...]:
    nested = isinstance(values, list | tuple) and len(values) and not np.isscalar(values[0])
    rows = values if nested and isinstance(values, list | tuple) else [values]
    arrays = tuple(_finite(f"{name} of asset {asset}", row) for asset, row in enumerate(rows))
    if any(array.ndim != 1 for array in arrays):
        raise InputError(f"{name} must be a flat array, or a list of one for each asset.")
    return arrays


def _finite(name: str, value: ArrayLike) -> Array:
    """A float64 copy, so that what was checked cannot change under the caller's hands."""
    try:
        # Dates would convert silently, in whatever unit they have.
        array = np.asarray(value).astype(np.float64, order="C", casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be given as plain numbers. {error}") from error
    if not (finite := np.isfinite(array)).all():
        at = finite.argmin()
        raise InputError(f"{name} must be finite, but entry {at} is {array.flat[at]}.")
    return array
