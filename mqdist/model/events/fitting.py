"""Maximise the exact-time likelihood, one target at a time."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from mqdist.model.events.likelihood import Excitation, Intensity, Parameters, named, targets
from mqdist.model.events.model import Events, Hawkes
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError

# A fit has converged when one more Newton step would move it by under this many standard errors.
TOLERANCE = 0.05
# The fastest decay tried, as a multiple of the target's mean rate of events.
FASTEST = 1e7
# A term is weak if its norm is within this many standard errors of zero, all else being fixed.
WEAK = 10
RESTARTS = 10  # of L-BFGS-B, at most
# A larger share of tied events draws a warning.
TIES = 0.02


@dataclass(frozen=True)
class Fit:
    """`standard_errors` has the names and shapes of the model's parameters.

    An entry is NaN if the parameter was not fitted or the data say nothing about it, as for the
    rate of a kernel whose norm is zero.

    Parameters
    ----------
    model : Hawkes
        The estimates.
    standard_errors : dict of ndarray
        From Fisher's information.
    log_likelihood : float
        At the estimates.
    converged : bool
        Whether a further step would move them by under 0.05 standard errors.

    Examples
    --------
    >>> record = mqdist.events.simulate(mqdist.events.Hawkes(0.5, n_H=0.5), 2000, seed=0)
    >>> mqdist.events.fit(record).standard_errors["n_H"].shape
    (1, 1)
    """

    model: Hawkes
    standard_errors: Parameters
    log_likelihood: float
    converged: bool


def fit(events: Events | Sequence[Events], *, trend: bool = False) -> Fit:
    """Fit a Hawkes process, or with `trend` a ZHawkes one, with every norm and rate free.

    Tied times bias the estimates, and draw a warning; see `Events.spread`.

    Parameters
    ----------
    events : Events or list of Events
        A list holds independent stretches, such as trading days.
    trend : bool
        Whether to fit n_Z and ω too. The events then need signs.

    Returns
    -------
    Fit

    Examples
    --------
    >>> record = mqdist.events.simulate(mqdist.events.Hawkes(0.5, n_H=0.5), 5000, seed=0)
    >>> round(mqdist.events.fit(record).model.n_H.item(), 1)
    0.5
    """
    everyone = targets(events, trend)
    for target in everyone:
        if target.count <= target.size:
            raise InputError(
                f"Asset {target.asset} has {target.count} events, too few for its "
                f"{target.size} parameters. Give a longer record, or leave the asset out."
            )
    _warn_of_ties(everyone[0].stretches)
    vectors = [_maximise(target) for target in everyone]
    values, errors, steps = zip(*map(_assess, everyone, vectors), strict=True)
    found = named(vectors, 1.0)
    found["n_Z"] *= trend
    converged = all(step < TOLERANCE for step in steps)
    return Fit(Hawkes(**found), named(errors, np.nan), sum(values), converged)


def _warn_of_ties(stretches: Sequence[Events]) -> None:
    gaps = np.concatenate([np.diff(np.sort(np.concatenate(each.times))) for each in stretches])
    if len(gaps) and (share := np.mean(gaps == 0)) > TIES:
        step = min(gaps[gaps > 0], default=1.0)
        warnings.warn(
            f"{share:.0%} of the events are tied: they have the same time as another. Simultaneous "
            "events do not excite each other, so the norms and rates will be biased. If the times "
            f"were rounded, fit events.spread({step:.4g}), which spreads them over that many "
            "minutes. If one order was recorded as several events, keep one of them.",
            stacklevel=3,
        )


def _limits(target: Intensity) -> tuple[Array, Array]:
    """The lower and upper bounds of a target's vector."""
    mean_rate, terms = target.count / target.duration, len(target.terms)
    # A kernel that outlasts the longest stretch cannot be told from a drift in the baseline.
    slowest = 1 / max(events.duration for events in target.stretches)
    lower = [1e-9 * mean_rate, *[0, slowest] * terms]
    upper = [2 * mean_rate, *[np.inf, FASTEST * max(mean_rate, slowest)] * terms]
    return np.array(lower), np.array(upper)


def _maximise(target: Intensity) -> Array:
    """From a start at which half of all events are feedback, shared equally among the terms."""
    mean_rate = target.count / target.duration
    vector = np.full(target.size, 0.5 / len(target.terms))
    vector[0] = mean_rate / 2
    poisson = np.full(target.count, mean_rate)
    vector[2::2] = [_promising_rate(target, term, poisson) for term in target.terms]
    best, value = _climb(target, vector)

    # A term at the wrong time scale fades away, and then no longer feels its rate. So each weak
    # one gets a second start, wherever the others leave most to explain.
    strength = best[1::2] ** 2 * target.information(best).diagonal()[1::2]
    weak = np.flatnonzero(strength < WEAK**2)
    if not len(weak):
        return best
    vector = best.copy()
    vector[1 + 2 * weak] = 0
    intensity = target.evaluate(vector)[2]
    vector[2 + 2 * weak] = [_promising_rate(target, target.terms[int(w)], intensity) for w in weak]
    second, second_value = _climb(target, vector)
    return second if second_value > value else best


def _promising_rate(target: Intensity, term: Excitation, intensity: Array) -> float:
    """Among rates a decade apart, the one at which a score test most favours adding the term."""
    lower, upper = _limits(target)
    slowest, fastest = max(lower[2], 100 / target.duration), upper[2] / 1e3
    rates = np.geomspace(slowest, fastest, int(np.log10(fastest / slowest)) + 2)
    out, inverse, scores = np.empty((2, target.count)), 1 / intensity, []
    for rate in rates:
        integral = target.feedback(term, rate, out)[0]
        # Only the part that a change of baseline cannot mimic counts.
        ratio = out[0] * inverse
        level = ratio @ inverse / (inverse @ inverse)
        ratio -= level * inverse
        score = ratio.sum() - integral + level * target.duration
        scores.append(score / np.sqrt(ratio @ ratio + 1))  # + 1, as the feedback can be all zero
    return float(rates[np.argmax(scores)])


def _climb(target: Intensity, start: Array) -> tuple[Array, float]:
    """L-BFGS-B, in the logarithms of the rates and with the baseline as a share of all events."""
    mean_rate = target.count / target.duration

    def encode(vector: Array) -> Array:
        point = vector.copy()
        point[0], point[2::2] = vector[0] / mean_rate, np.log(vector[2::2])
        return point

    def decode(point: Array) -> Array:
        vector = point.copy()
        vector[0], vector[2::2] = point[0] * mean_rate, np.exp(point[2::2])
        return vector

    # Measured against a Poisson process, so that the unit of time does not affect when it stops.
    poisson = target.count * (np.log(mean_rate) - 1)

    def loss(point: Array) -> tuple[float, Array]:
        vector = decode(point)
        value, gradient, _ = target.evaluate(vector)
        gradient[0] *= mean_rate
        gradient[2::2] *= vector[2::2]
        return poisson - value, -gradient

    bounds = Bounds(*map(encode, _limits(target)))
    options = {"ftol": 1e-13, "gtol": 1e-4, "maxcor": 30, "maxiter": 1000}
    point, lowest = encode(start), np.inf
    # L-BFGS-B can stall on a stale estimate of the curvature, so only a fresh start may end it.
    for _ in range(RESTARTS):
        result = minimize(loss, point, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        point, lowest, gain = result.x, result.fun, lowest - result.fun
        if gain < TOLERANCE**2:
            break
    return decode(point), poisson - lowest


def _assess(target: Intensity, vector: Array) -> tuple[float, Array, float]:
    """The log-likelihood, the standard errors √diag(I⁻¹), and the Newton step that is left.

    The step's length in standard errors is √(gᵀ I⁻¹ g), for the gradient g and Fisher's I.
    """
    (value, gradient, _), information = target.evaluate(vector), target.information(vector)
    lower, upper = _limits(target)
    pinned = (vector <= lower * (1 + 1e-9)) & (gradient <= 0)
    pinned |= (vector >= upper * (1 - 1e-9)) & (gradient >= 0)
    scale = np.sqrt(information.diagonal())
    known = scale > 0
    known[2::2] &= ~pinned[2::2]

    def inverse(kept: Array) -> Array:
        scales = np.outer(scale[kept], scale[kept])
        # The ridge gives parameters that cannot be told apart huge errors instead of a failure.
        ridge = 1e-12 * np.eye(kept.sum())
        return np.linalg.inv(information[np.ix_(kept, kept)] / scales + ridge) / scales

    errors = np.full(len(vector), np.nan)
    errors[known] = np.sqrt(inverse(known).diagonal())
    free = known & ~pinned
    return value, errors, float(np.sqrt(gradient[free] @ inverse(free) @ gradient[free]))
