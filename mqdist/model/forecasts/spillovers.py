"""Where expected variance comes from, and where a shock goes."""

from collections.abc import Sequence

import numpy as np

from mqdist.model.forecasts.equations import Equation
from mqdist.model.forecasts.feedback import Links, propagate
from mqdist.model.stability import spectral_radius
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError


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
    """Of the targets' returns. Two that share no equation are taken as uncorrelated."""
    place = {equation.members[0]: n for n, equation in enumerate(system)}
    matrix = np.eye(len(system))
    for n, equation in enumerate(system):
        others, squares = [place[name] for name in equation.members[1:]], equation.mean_square
        found = equation.covariance[1:] / np.sqrt(squares[0] * squares[1:])
        matrix[n, others] = matrix[others, n] = found
    return matrix


def response(system: Sequence[Equation], source: int, size: float, minutes: int) -> Array:
    """(target, minute from 1): the change of expected variance, as a share of its mean.

    At minute 0 the source's return is `size` standard deviations. The other returns of that minute
    are those that go with it, given their correlation.
    """
    place = {equation.members[0]: n for n, equation in enumerate(system)}
    mean = mean_squares(system)
    moved = correlations(system)[source] * np.sqrt(mean)
    path = np.zeros((len(system), minutes))
    for n, equation in enumerate(system):
        members = moved[[place[name] for name in equation.members]]
        phi, leverage, phi_cross, _ = equation.by_lag(minutes)
        second_moments = members**2 @ phi + (members[0] * members) @ phi_cross
        path[n, : phi.shape[1]] = (size**2 - 1) * second_moments + size * members @ leverage
    propagate(*Links.of(system, minutes), path)
    return path / mean[:, None]
