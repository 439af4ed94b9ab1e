"""The two log-likelihoods from a pass's sums, and the Student tail's own scoring step.

The tail is 1/dof, so that Gaussian shocks are an ordinary point near zero.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from mqdist.estimation.regression import gram
from mqdist.estimation.regression.moments import Moments
from mqdist.schema.arrays import Array

# From 500 degrees of freedom, in effect Gaussian, to 2.2, where the variance barely exists.
LIGHTEST_TAIL, HEAVIEST_TAIL = 0.002, 0.45


def log_likelihood(moments: Moments, tail: Array | None) -> Array:
    """Student for a `tail`; otherwise the paper's binned likelihood, Σ y log(h/y) + y − h.

    With ν = 1/tail, the Student one is Σ −log B(ν/2, ½) − ½ log((ν − 2) h) − ½ (ν + 1) log(1 + z),
    where z = r² / ((ν − 2) h). `tail` and the result are (equation,).
    """
    loss = moments.scalar(gram.LOSS)
    if tail is None:
        return -loss
    dof = 1 / tail
    constant = -special.betaln(dof / 2, 0.5) - np.log(dof - 2) / 2
    minutes, log_variance = moments.scalar(gram.MINUTES), moments.scalar(gram.LOG_VARIANCE)
    return minutes * constant - log_variance / 2 - (dof + 1) * loss / 2


def starting_tail(pilot: Moments, theta: Array) -> Array:
    """The tail whose kurtosis matches the residuals of the weighted fit.

    The kurtosis is near Σ w y² / Σ w h², and a Student's excess over 3 is 6 / (ν − 4).
    """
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
    """A Fisher scoring step in the tail, with the scale moving to its best value along the way.

    With ψ the digamma function, the information of one minute in (log squared scale s, ν) is

        I_ss = ν / 2(ν + 3),   I_sν = −1 / (ν + 1)(ν + 3),
        I_νν = [ψ′(ν/2) − ψ′((ν + 1)/2)] / 4 − (ν + 5) / 2ν(ν + 1)(ν + 3)

    The step uses I_νν − I_sν² / I_ss, and the score in ν less I_sν / I_ss times that in s.
    """
    dof, minutes = 1 / tail, moments.scalar(gram.MINUTES)
    scale_score = moments.scalar(gram.LEVEL_SCORE)
    half, next_half = dof / 2, (dof + 1) / 2
    scale, mixed = dof / (2 * (dof + 3)), -1 / ((dof + 1) * (dof + 3))
    own = (special.polygamma(1, half) - special.polygamma(1, next_half)) / 4
    own -= (dof + 5) / (2 * dof * (dof + 1) * (dof + 3))
    information = minutes * (own - mixed**2 / scale) * dof**4
    score = minutes * (special.digamma(next_half) - special.digamma(half)) / 2
    score += scale_score * (1 / dof - mixed / scale) - moments.scalar(gram.LOSS) / 2
    target = np.clip(tail - score * dof**2 / information, LIGHTEST_TAIL, HEAVIEST_TAIL)
    scale_slope = mixed / scale * dof**2
    return TailStep(
        target,
        gain=information * (target - tail) ** 2 / 2,
        variance=1 / information,
        slope=scale_slope + 2 / (1 - 2 * tail),
        stretch=np.exp(scale_slope * (target - tail)) * (1 - 2 * tail) / (1 - 2 * target),
    )
