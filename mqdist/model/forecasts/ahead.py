"""Equations for the minutes beyond the next.

The expected variance k minutes on is linear in the same features as the next minute's, so it is an
equation of the same form. With F_ij(τ) the effect of series j's variance τ minutes ago on that of
series i, and g_j(m) what the known past adds to j's equation m minutes on,

    E σ²_i(t + k) = Σ_j Σ_{m ≤ k} G_ij(k − m) g_j(m),    G(0) = 1,    G(k) = Σ_τ G(k − τ) F(τ).

G is the impulse response of the feedback. Steps ahead are grouped in bins that widen, with one
equation for each.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mqdist.model.forecasts.equations import Equation, MemoryEquation
from mqdist.model.forecasts.feedback import Links, propagate
from mqdist.model.recursion import Effect, Recursion
from mqdist.model.stability import spectral_radius
from mqdist.schema.arrays import Array
from mqdist.schema.terms import Feature, part_of


def members_of(system: Sequence[Equation]) -> list[str]:
    return list(dict.fromkeys(name for equation in system for name in equation.members))


def long_run(system: Sequence[Equation]) -> Array:
    """(2, member): the mean r² and observed variance, from the first equation that has each."""
    means = {
        name: (square, variance)
        for e in system[::-1]
        for name, square, variance in zip(e.members, e.mean_square, e.mean_variance, strict=True)
    }
    return np.array([means[name] for name in members_of(system)]).T


class Ahead(NamedTuple):
    """The equation of one target's mean variance in each bin."""

    baseline: Array  # (bin,)
    # For each feature of a source, or of a pair (target, source): weights (bin, ...), and the
    # mean of its signal.
    terms: dict[tuple[Feature, int, int], tuple[Array, float]]

    @classmethod
    def of(cls, system: Sequence[Equation], edges: Array) -> "Ahead":
        """For the target of `system[0]`. Series are numbered as `members_of` lists them.

        Beyond one minute, `system` needs an equation for every member of its equations.
        """
        names, (square, variance), steps = members_of(system), long_run(system), edges[-1]
        found = cls(np.zeros(len(edges) - 1), {})
        for equation, weights in zip(system, _weights(system, edges), strict=True):
            places = [names.index(name) for name in equation.members]
            # The lags that fall on minutes still to come add their constants here.
            later = np.cumsum(np.r_[0, equation.by_lag(steps).constant, np.zeros(steps)])[:steps]
            found.baseline[:] += weights @ (equation.baseline + later)
            for feature, term in equation.shifted(weights).items():
                signal = feature.signal
                means = signal.mean((variance if signal.of == "observed" else square)[places])
                for n, source in enumerate(places):
                    key = feature, places[0] if signal.paired else source, source
                    mean = equation.covariance[n] if signal.paired else means[n]
                    found.terms[key] = found.terms.get(key, (0,))[0] + term[:, n], mean
        return found


def recursion_of(
    systems: Sequence[Sequence[Equation]], edges: Array, parts: Sequence[str] = ()
) -> Recursion:
    """For systems of one form. Its outputs are (part, bin); without `parts` they are just bins.

    Its series are each member's return and then its observed variance, member after member.
    """
    aheads, first = [Ahead.of(system, edges) for system in systems], systems[0][0]
    constant = np.zeros((len(aheads), len(parts) or 1, bins := len(edges) - 1))
    constant[:, 0] = [ahead.baseline for ahead in aheads]

    def effects() -> Iterator[Effect]:
        for key in aheads[0].terms:
            weights, means = map(np.array, zip(*(a.terms[key] for a in aheads), strict=True))
            feature, target, source = key
            series = 2 * target, 2 * source + (feature.signal.of == "observed")
            part = parts.index(part_of(feature)) if parts else 0
            for n in range(bins):
                yield Effect(part * bins + n, feature, *series, weights[:, n], means)

    scales = first.scales if isinstance(first, MemoryEquation) else None
    return Recursion(effects(), constant.reshape(len(aheads), -1), scales)


def _weights(system: Sequence[Equation], edges: Array) -> Array:
    """(equation j, bin, m): the mean of G_0j(k − m) over the steps k of the bin."""
    steps = edges[-1]
    response = np.zeros((len(system), steps))  # of the first target, to each one's variance
    response[0, 0] = 1
    if steps > 1:
        links = Links.of(system, steps - 1)
        # Noise can make fitted feedback explosive. It is then held at the edge of stability.
        stable = links.feedback / max(1, float(spectral_radius(links.matrix())))
        propagate(links.source, links.target, stable, links.mix, response)
    total = np.cumsum(np.pad(response, ((0, 0), (1, 0))), 1)
    within = np.diff(total[:, (edges[:, None] - np.arange(steps)).clip(0)], axis=1)
    return within / np.diff(edges)[:, None]
