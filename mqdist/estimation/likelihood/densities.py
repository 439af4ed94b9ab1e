"""The two log-likelihoods from a pass's sums, and the Student tail's own scoring step.

The tail is 1/dof, so that Gaussian shocks are an ordinary point near zero.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from mqdist.estimation.regression import gram
from mqdist.estimation.regression.moments import Moments
from mqdist.schema.arrays import Array

LIGHTEST_TAIL, HEAVIEST_TAIL = 0.002, 0.45


def log_likelihood(moments: Moments, tail: Array | None) -> Array:
    """Student for a `tail`; otherwise the paper's binned likelihood, Σ y log(h/y) + y − h."""
    loss = moments.scalar(gram.LOSS)
    if tail is None:
        return -loss
    dof = 1 / tail
    constant = -special.betaln(dof / 2, 0.5) - np.log(dof - 2) / 2
    minutes, log_variance = moments.scalar(gram.MINUTES), moments.scalar(gram.LOG_VARIANCE)
    return minutes * constant - log_variance / 2 - (dof + 1) * loss / 2


def starting_tail(pilot: Moments, theta: Array) -> Array:
    """The tail whose kurtosis matches the residuals of the weighted fit."""
    explained = (theta * pilot.vector).sum(1)
    excess = np.maximum(pilot.response_squares / explained - 3, 1e-9)
    return np.clip(1 / (4 + 6 / excess), LIGHTEST_TAIL, HEAVIEST_TAIL)


class TailStep(NamedTuple):
    tail: Array
    gain: Array  # in log-likelihood, as expected
    variance: Array
    # A heavier tail calls for a larger variance: ∂ log h / ∂ tail, and the factor for this step.
    slope: Array
    stretch: Array


def tail_step(moments: Moments, tail: Array) -> TailStep:
    dof, minutes, pull = 1 / tail, moments.scalar(gram.MINUTES), moments.scalar(gram.PULL)
    half, next_half = dof / 2, (dof + 1) / 2
    # The Student information in (log squared scale, dof), with the scale projected out.
    scale, mixed = dof / (2 * (dof + 3)), -1 / ((dof + 1) * (dof + 3))
    own = (special.polygamma(1, half) - special.polygamma(1, next_half)) / 4
    own -= (dof + 5) / (2 * dof * (dof + 1) * (dof + 3))
    information = minutes * (own - mixed**2 / scale) * dof**4
    score = minutes * (special.digamma(next_half) - special.digamma(half)) / 2
    score += pull * (1 / dof - mixed / scale) - moments.scalar(gram.LOSS) / 2
    target = np.clip(tail - score * dof**2 / information, LIGHTEST_TAIL, HEAVIEST_TAIL)
    drag = mixed / scale * dof**2
    return TailStep(
        target,
        gain=information * (target - tail) ** 2 / 2,
        variance=1 / information,
        slope=drag + 2 / (1 - 2 * tail),
        stretch=np.exp(drag * (target - tail)) * (1 - 2 * tail) / (1 - 2 * target),
    )
