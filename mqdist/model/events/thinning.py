"""Ogata's thinning: propose events at a rate above the intensity, and keep the right share."""

import warnings

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.model.events.model import Events, Hawkes, checked_duration
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError

HAWKES, TREND, LEVERAGE = range(3)


def simulate(
    model: Hawkes,
    duration: float,
    *,
    seed: int | np.random.Generator | None = None,
    max_events: int = 20_000_000,
) -> Events:
    """Draw `duration` minutes of events, starting with no past.

    Leverage can push the intensity below zero. It is then held at zero, with a warning, and
    `Events.floored` says for what share of the time.

    Parameters
    ----------
    model : Hawkes
        The spectral radius of its n_H + n_Z must be below 1.
    duration : float
        In minutes.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same events.
    max_events : int
        More events than this raise an `InputError`.

    Returns
    -------
    Events

    Examples
    --------
    >>> record = mqdist.events.simulate(mqdist.events.Hawkes(1, n_H=0.5), 5000, seed=0)
    >>> round(record.counts.item() / record.duration)
    2
    """
    duration = checked_duration(duration)
    expected = model.mean_rate.sum() * duration
    remedy = f"max_events = {max_events:,}. Shorten the duration, or raise max_events."
    if not expected <= max_events:
        raise InputError(f"About {expected:,.0f} events are expected, more than {remedy}")

    jump = np.array([model.n_H * model.beta, np.sqrt(2 * model.n_Z * model.omega), model.leverage])
    rate = np.array([model.beta, model.omega, model.gamma])
    terms, rng = np.argwhere(jump), np.random.default_rng(seed)
    active = jump[jump != 0], rate[jump != 0]
    times, codes, floored = _thin(model.baseline, terms, *active, duration, int(max_events), rng)
    if len(times) > max_events:
        raise InputError(f"By minute {times[-1]:,.0f} the simulation passed {remedy}")

    own = [np.flatnonzero(np.abs(codes) == asset + 1) for asset in range(model.assets)]
    events = Events([times[at] for at in own], duration, [np.sign(codes[at]) for at in own])
    events.floored = np.minimum(floored / duration, 1)
    if floored.any():
        warnings.warn(
            f"Leverage made an intensity negative for {100 * events.floored.max():.2g}% of the "
            "time, and it was held at zero. Lower the leverage or raise the baseline to avoid it.",
            RuntimeWarning,
            stacklevel=2,
        )
    return events


@compiled
def _thin(
    baseline: Array,
    terms: Array,
    jump: Array,
    rate: Array,
    duration: float,
    max_events: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """The times, their codes sign × (asset + 1), and each asset's minutes at the floor.

    Every kernel is a term whose state decays, and jumps at the events of its source. `terms`
    has a row (kind, target, source) for each, and `jump` and `rate` an entry.
    """
    kind, target, source = terms[:, 0], terms[:, 1], terms[:, 2]
    times, codes = np.empty(1024), np.empty(1024, np.int32)  # doubled when full
    state, intensity = np.zeros(len(kind)), np.empty_like(baseline)
    floored = np.zeros_like(baseline)
    now, count, calm = 0.0, 0, baseline.sum()
    while count <= max_events:
        if count == len(times):
            times, codes = np.concatenate((times, times)), np.concatenate((codes, codes))
        # Until the next event every term shrinks towards zero. Negative ones therefore rise,
        # and the bound must leave them out.
        bound = calm
        for term in range(len(kind)):
            bound += state[term] ** 2 if kind[term] == TREND else max(state[term], 0.0)
        wait = rng.standard_exponential() / bound
        now += wait
        if now >= duration:
            break

        for asset in range(len(baseline)):
            intensity[asset] = baseline[asset]
        for term in range(len(kind)):
            state[term] *= np.exp(-rate[term] * wait)
            intensity[target[term]] += state[term] ** 2 if kind[term] == TREND else state[term]

        draw, chosen = rng.random() * bound, -1
        for asset in range(len(baseline)):
            if intensity[asset] < 0:
                floored[asset] += 1 / bound  # the time that one proposal stands for
            elif chosen < 0:
                draw -= intensity[asset]
                chosen = asset if draw < 0 else -1
        if chosen >= 0:
            sign = 1 if rng.random() < 0.5 else -1
            for term in range(len(kind)):
                if source[term] == chosen:
                    state[term] += jump[term] if kind[term] == HAWKES else sign * jump[term]
            times[count], codes[count] = now, sign * (chosen + 1)
            count += 1
    return times[:count], codes[:count], floored
