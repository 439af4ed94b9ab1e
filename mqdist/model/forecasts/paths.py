"""Sample paths of a closed system of memory equations."""

from collections.abc import Sequence

import numpy as np

from mqdist.model.compiled import compiled
from mqdist.model.forecasts.equations import MemoryEquation
from mqdist.model.forecasts.horizons import Links
from mqdist.model.forecasts.means import trend_gain
from mqdist.model.forecasts.spillovers import correlations, mean_squares
from mqdist.model.simulation import FLOOR, Path
from mqdist.model.stability import spectral_radius
from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError

BURN_IN_SCALES = 3


def memory_path(
    system: Sequence[MemoryEquation], steps: int, dof: float | None, rng: np.random.Generator
) -> Path:
    """As `simulation.sample_path`. The observed variance is taken to be a multiple of r²."""
    scales, mean = system[0].scales, mean_squares(system)
    links = Links.of(system, BURN_IN_SCALES * scales[-1])
    if not (radius := spectral_radius(links.matrix())) < 1:
        raise InputError(
            f"The memory equation is explosive: its feedback has spectral radius {radius:.3f}. "
            "Fit a longer history, or simulate the default equation with memory=False."
        )
    gain, cells = trend_gain(scales), []
    for equation in system:
        terms, ratio = equation.terms, (equation.mean_variance / equation.mean_square)[:, None]
        square = terms["square"] + ratio * terms["variance"]
        rest = gain**2 * terms["trend"], gain * terms["leverage"], terms["cross"]
        cells.append(np.stack([square, *rest], 1))
    shocks = rng.standard_normal((BURN_IN_SCALES * scales[-1] + steps, len(system)))
    shocks = shocks @ np.linalg.cholesky(correlations(system)).T
    if dof is not None:
        shocks *= np.sqrt((dof - 2) / rng.chisquare(dof, (len(shocks), 1)))
    baseline = np.array([equation.baseline for equation in system])
    centre = np.concatenate([equation.covariance for equation in system])
    weights = np.concatenate(cells)
    variance = _run(shocks, baseline, mean, links.target, links.source, weights, centre, 1 / scales)
    variance = variance[-steps:].T
    floored = (variance <= FLOOR * mean[:, None]).sum(1)
    return Path(np.sqrt(variance) * shocks[-steps:].T, variance, floored)


@compiled
def _run(
    shocks: Array,
    baseline: Array,
    mean: Array,
    target: Array,
    source: Array,
    weights: Array,
    centre: Array,
    rates: Array,
) -> Array:
    """Each cell keeps its own means: of r² less its mean, of r, and of the centred product."""
    variance, means = np.empty(shocks.shape), np.zeros((len(target), 3, len(rates)))
    for t in range(len(shocks)):
        h = variance[t]
        for n in range(len(h)):
            h[n] = baseline[n]
        for cell in range(len(target)):
            w, m = weights[cell], means[cell]
            for s in range(len(rates)):
                h[target[cell]] += w[0, s] * (m[0, s] + mean[source[cell]]) + w[3, s] * m[2, s]
                h[target[cell]] += (w[1, s] * m[1, s] + w[2, s]) * m[1, s]
        for n in range(len(h)):
            h[n] = max(h[n], FLOOR * mean[n])
        for cell in range(len(target)):
            i, j, m = target[cell], source[cell], means[cell]
            own, other = np.sqrt(h[i]) * shocks[t, i], np.sqrt(h[j]) * shocks[t, j]
            for s in range(len(rates)):
                m[0, s] += rates[s] * (other * other - mean[j] - m[0, s])
                m[1, s] += rates[s] * (other - m[1, s])
                m[2, s] += rates[s] * (own * other - centre[cell] - m[2, s])
    return variance
