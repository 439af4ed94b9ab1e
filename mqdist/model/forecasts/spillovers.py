"""Where expected variance comes from, and where a shock goes."""

from collections.abc import Sequence

import numpy as np

from mqdist.model.forecasts.equations import Equation
from mqdist.model.forecasts.feedback import Links, propagate
from mqdist.model.stability import spectral_radius
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError
from mqdist.schema.memory import THE_CROWD


def mean_squares(system: Sequence[Equation]) -> Array:
    return np.array([equation.mean_square[0] for equation in system])


def direct_shares(system: Sequence[Equation], lags: int) -> Array:
    """(target, source): the share of each mean variance that comes through the first `lags`."""
    mean = mean_squares(system)
    return Links.of(system, lags).matrix() * mean / mean[:, None]


def total_shares(direct: Array) -> Array:
    """(target, source): the share that began in each source's baseline, whatever its path.

    The baseline is the share that direct feedback leaves, so each row adds up to one.
    """
    if not (radius := spectral_radius(direct)) < 1:
        raise InputError(
            f"The fitted feedback is explosive (spectral radius {radius:.3f}), so its rounds have "
            "no sum. Ask for direct=True, or for fewer lags."
        )
    return np.linalg.solve(np.eye(len(direct)) - direct, np.diag(1 - direct.sum(1)))


def correlations(system: Sequence[Equation]) -> Array:
    """Of the targets' returns. Two that share no equation are taken as uncorrelated.

    Pooled equations are those of whole returns, so there that holds once their factors are known:
    with C the matrix and F a target's factors, its row is C[target, F] C[F, F]⁻¹ C[F, :].
    """
    place, matrix = {e.members[0]: n for n, e in enumerate(system)}, np.eye(len(system))
    pooled = THE_CROWD in system[0].members
    for equation in sorted(system, key=lambda e: len(e.members)):  # factors come first
        n, *others = (place[name] for name in equation.members if name != THE_CROWD)
        squares, sources = equation.mean_square, slice(1, 1 + len(others))
        row = matrix[n].copy()
        row[others] = equation.covariance[sources] / np.sqrt(squares[0] * squares[sources])
        if pooled:
            row = np.linalg.lstsq(matrix[np.ix_(others, others)], row[others])[0] @ matrix[others]
        matrix[n] = matrix[:, n] = row
        matrix[n, n] = 1
    return matrix


def response(system: Sequence[Equation], source: int, size: float, minutes: int) -> Array:
    """(target, minute from 1): the change of expected variance, as a share of its mean.

    At minute 0 the source's return is `size` standard deviations. The other returns of that minute
    are those that go with it, given their correlation.
    """
    place = {equation.members[0]: n for n, equation in enumerate(system)}
    place[THE_CROWD], mean, links = len(system), mean_squares(system), Links.of(system, minutes)
    moved = correlations(system)[source] * np.sqrt(mean)
    moved = np.r_[moved, np.sqrt(links.mix @ moved[: len(links.mix)] ** 2)]
    path = np.zeros((len(moved), minutes))
    for n, equation in enumerate(system):
        members = moved[[place[name] for name in equation.members]]
        phi, leverage, phi_cross, _ = equation.by_lag(minutes)
        second_moments = members**2 @ phi + (members[0] * members) @ phi_cross
        path[n, : phi.shape[1]] = (size**2 - 1) * second_moments + size * members @ leverage
    propagate(*links, path)
    return path[:-1] / mean[:, None]
