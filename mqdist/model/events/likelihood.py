"""The exact-time log-likelihood, Σ log λ(tₖ) − ∫ λ dt, and its gradient.

This is the paper's "Parametric Calibration--Maximum Likelihood", with exact times. Its printed
compensators have misprints, so they are derived in `_feedback`.

It is a sum over targets that share no parameter. A target's intensity is

    λ = baseline + Σ norm × feedback(rate),

with a Hawkes term (norm n_H, rate β) and a trend term (n_Z, ω) for each source. Its parameters
are held in one vector: the baseline, then the norm and rate of each term.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.model.events.model import Events, Hawkes
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError

Parameters = dict[str, Array]
MATRICES = ("n_H", "beta", "n_Z", "omega")
NO_SIGNS = np.empty(0)


class Excitation(NamedTuple):
    source: int
    trend: bool


class Intensity:
    """One asset's part of the likelihood, over independent stretches of time."""

    def __init__(
        self, stretches: Sequence[Events], asset: int, terms: Sequence[Excitation]
    ) -> None:
        self.stretches, self.asset, self.terms = stretches, asset, terms
        self.count = sum(len(events.times[asset]) for events in stretches)
        self.duration = sum(events.duration for events in stretches)
        self.size = 1 + 2 * len(terms)
        self._rows = np.ones((self.size, self.count))

    def feedback(self, term: Excitation, rate: float, out: Array) -> Array:
        """Fill the rows of `out` with a term's feedback at the target's events, its slope in the
        rate and, if there is a third, its integral so far. Return the integrals of the first two.
        """
        integrals, start = np.zeros(2), 0
        for events in self.stretches:
            times, at = events.times[term.source], events.times[self.asset]
            signs = events.signs_of(term.source) if term.trend else NO_SIGNS
            whole = _feedback(times, signs, rate, at, events.duration, out, start)
            out[2:, start : start + len(at)] += integrals[0]
            integrals, start = integrals + whole, start + len(at)
        return integrals

    def compensator(self, vector: Array) -> Array:
        """∫ λ dt up to each event, with the stretches joined end to end."""
        starts = np.cumsum([0] + [events.duration for events in self.stretches[:-1]])
        times = [s + own.times[self.asset] for s, own in zip(starts, self.stretches, strict=True)]
        total, out = vector[0] * np.concatenate(times), np.empty((3, self.count))
        for term, norm, rate in zip(self.terms, vector[1::2], vector[2::2], strict=True):
            self.feedback(term, rate, out)
            total += norm * out[2]
        return total

    def evaluate(self, vector: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, its gradient, and the intensity at each event."""
        rows, integrals = self._rows, np.full(len(vector), self.duration)
        for term, row in zip(self.terms, range(1, len(vector), 2), strict=True):
            integrals[row : row + 2] = self.feedback(term, vector[row + 1], rows[row : row + 2])
        intensity, sums = _combine(rows, vector)
        compensator = vector[0] * self.duration + vector[1::2] @ integrals[1::2]
        value = np.log(intensity).sum() - compensator
        return float(value), _chain(vector) * (sums - integrals), intensity

    def information(self, vector: Array) -> Array:
        """Fisher's information, ∫ ∇λ ∇λᵀ / λ dt, estimated as Σ ∇λ ∇λᵀ / λ² over events."""
        intensity = self.evaluate(vector)[2]
        scores = self._rows * _chain(vector)[:, None] / intensity
        return scores @ scores.T


def _chain(vector: Array) -> Array:
    """What turns the rows into derivatives of λ: a rate acts through its norm."""
    factors = np.ones_like(vector)
    factors[2::2] = vector[1::2]
    return factors


@compiled
def _feedback(
    times: Array, signs: Array, rate: float, at: Array, end: float, out: Array, start: int
) -> tuple[float, float]:
    """See `Intensity.feedback`. With X(t) = Σ mₖ exp(−rate (t − tₖ)) over tₖ < t:

    Hawkes, mₖ = 1:      the feedback is β X, and its integral N − X(T).
    Trend, mₖ the sign:  the feedback is 2ω X², and its integral Σ (1 + 2 mₖ X(tₖ)) − X(T)².

    Each integral is what the jumps added to X or X², less what has not yet decayed.
    """
    trend = len(signs) > 0
    x = dx = added = d_added = now = 0.0  # d is the derivative in the rate
    k = 0
    for n in range(len(at) + 1):
        last = n == len(at)
        until = end if last else at[n]
        while True:
            # Strictly earlier, so that simultaneous events do not excite each other.
            jumps = k < len(times) and times[k] < until
            then = times[k] if jumps else until
            if then > now:
                decay = np.exp(-rate * (then - now))
                x, dx, now = decay * x, decay * (dx - (then - now) * x), then
            if not jumps:
                break
            if trend:
                added += 1 + 2 * signs[k] * x
                d_added += 2 * signs[k] * dx
                x += signs[k]
            else:
                x += 1
            k += 1
        integral = added - x * x if trend else k - x
        if not last:
            out[0, start + n] = 2 * rate * x * x if trend else rate * x
            out[1, start + n] = 2 * x * (x + 2 * rate * dx) if trend else x + rate * dx
            if len(out) > 2:
                out[2, start + n] = integral
    return integral, d_added - 2 * x * dx if trend else -dx


@compiled
def _combine(rows: Array, vector: Array) -> tuple[Array, Array]:
    """λ at each event, and Σ row / λ, for `rows` as (entry of the vector, event)."""
    intensity, sums = np.full(rows.shape[1], vector[0]), np.zeros(len(rows))
    for row in range(1, len(rows), 2):
        for n in range(len(intensity)):
            intensity[n] += vector[row] * rows[row, n]
    for row in range(len(rows)):
        total = 0.0
        for n in range(len(intensity)):
            total += rows[row, n] / intensity[n]
        sums[row] = total
    return intensity, sums


def targets(events: Events | Sequence[Events], trend: bool) -> list[Intensity]:
    stretches = list(events) if isinstance(events, list | tuple) else [events]
    checked = [stretch for stretch in stretches if isinstance(stretch, Events)]
    if not checked or len(checked) < len(stretches):
        raise InputError("Give the events as Events(times, duration), or as a list of those.")
    assets = checked[0].assets
    if any(stretch.assets != assets for stretch in checked):
        raise InputError("Every stretch of events must hold the same assets.")
    kinds = (False, True) if trend else (False,)
    terms = [Excitation(source, kind) for kind in kinds for source in range(assets)]
    return [Intensity(checked, asset, terms) for asset in range(assets)]


def named(vectors: Sequence[Array], absent: float) -> Parameters:
    """The targets' vectors as the parameters of a `Hawkes`. Trend terms may be `absent`."""
    stack, assets = np.array(vectors), len(vectors)
    matrices = stack[:, 1:].reshape(assets, -1, assets, 2).transpose(1, 3, 0, 2)
    found = {name: np.full((assets, assets), absent) for name in MATRICES}
    found |= zip(MATRICES, matrices.reshape(-1, assets, assets), strict=False)
    return {"baseline": stack[:, 0], **found}


def _targets_of(model: Hawkes, events: Events | Sequence[Events]) -> list[tuple[Intensity, Array]]:
    """Each target, with its vector of the model's parameters."""
    if model.leverage.any():
        raise InputError(
            "The exact-time likelihood has no leverage term, because a floored intensity has no "
            "closed-form integral. Use a model without leverage."
        )
    found = targets(events, trend=bool(model.n_Z.any()))
    if len(found) != model.assets:
        raise InputError(f"The model has {model.assets} assets, but the events {len(found)}.")
    terms = np.hstack([np.dstack([model.n_H, model.beta]), np.dstack([model.n_Z, model.omega])])
    return [(t, np.append(model.baseline[t.asset], terms[t.asset])[: t.size]) for t in found]


def value_and_gradient(
    model: Hawkes, events: Events | Sequence[Events]
) -> tuple[float, Parameters]:
    """The log-likelihood and its derivatives. Those in n_Z and ω need some n_Z above zero."""
    each = [target.evaluate(vector)[:2] for target, vector in _targets_of(model, events)]
    return sum(value for value, _ in each), named([gradient for _, gradient in each], np.nan)


def log_likelihood(model: Hawkes, events: Events | Sequence[Events]) -> float:
    """The log-likelihood of the times, Σ log λ(tₖ) − ∫ λ dt, summed over the assets.

    Parameters
    ----------
    model : Hawkes
        Without leverage.
    events : Events or list of Events
        A list holds independent stretches, such as trading days.

    Returns
    -------
    float

    Examples
    --------
    >>> record = mqdist.events.Events([0.5, 2.0], duration=3)
    >>> mqdist.events.log_likelihood(mqdist.events.Hawkes(baseline=1), record)
    -3.0
    """
    return value_and_gradient(model, events)[0]


def residuals(model: Hawkes, events: Events | Sequence[Events]) -> list[Array]:
    """For each asset, ∫ λ dt from each event to the next: unit exponentials if the model is right.

    Stretches are joined end to end, so that the wait cut short by each one's end still counts.

    Parameters
    ----------
    model : Hawkes
        Without leverage.
    events : Events or list of Events
        A list holds independent stretches, such as trading days.

    Returns
    -------
    list of ndarray
        One array for each asset, with an entry for each of its events.

    Examples
    --------
    >>> record = mqdist.events.Events([0.5, 2.0], duration=3)
    >>> mqdist.events.residuals(mqdist.events.Hawkes(baseline=2), record)[0].tolist()
    [1.0, 3.0]
    """
    return [np.diff(t.compensator(vector), prepend=0) for t, vector in _targets_of(model, events)]
