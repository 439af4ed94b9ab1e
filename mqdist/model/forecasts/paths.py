"""Sample paths of a closed system of memory equations."""

from collections.abc import Sequence

import numpy as np

from mqdist.model.forecasts.equations import MemoryEquation
from mqdist.model.forecasts.feedback import Links
from mqdist.model.forecasts.spillovers import correlations, mean_squares
from mqdist.model.recursion import Effect, Recursion
from mqdist.model.simulation import Path, draw_shocks, run_path
from mqdist.model.stability import spectral_radius
from mqdist.schema.errors import InputError
from mqdist.schema.memory import THE_CROWD
from mqdist.schema.terms import SQUARES, VARIANCES

BURN_IN_SCALES = 3  # the slowest mean then keeps 5% of where it began


def memory_path(
    system: Sequence[MemoryEquation], steps: int, dof: float | None, rng: np.random.Generator
) -> Path:
    """As `simulation.sample_path`. The observed variance is taken to be a multiple of r²."""
    scales, mean = system[0].scales, mean_squares(system)
    burn_in = BURN_IN_SCALES * scales[-1]
    links = Links.of(system, burn_in)
    if not (radius := spectral_radius(links.matrix())) < 1:
        raise InputError(
            f"The memory equation is explosive: its feedback has spectral radius {radius:.3f}. "
            "Fit a longer history, or simulate the default equation with memory=False."
        )
    place, effects = {equation.members[0]: n for n, equation in enumerate(system)}, []
    place[THE_CROWD], squares = len(system), np.r_[mean, 1]
    for i, equation in enumerate(system):
        terms, sources = dict(equation.terms), [place[name] for name in equation.members]
        ratio = (equation.mean_variance / equation.mean_square)[:, None]
        terms[SQUARES] = terms[SQUARES] + ratio * terms.pop(VARIANCES)
        for feature, weights in terms.items():
            signal = feature.signal
            means = equation.covariance if signal.paired else signal.mean(squares[sources])
            for n, j in enumerate(sources):
                effects.append(Effect(i, feature, i, j, weights[None, n], means[None, n]))
    recursion = Recursion(effects, np.array([[e.baseline for e in system]]), scales)
    shocks = draw_shocks(correlations(system), burn_in + steps, dof, rng)
    return run_path(recursion, mean, shocks[:0], shocks, steps, links.mix)
