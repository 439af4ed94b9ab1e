"""One day's terms of a log-likelihood, and its scoring step written as a weighted regression."""

import numpy as np

from mqdist.estimation.regression.features import PILOT_FLOOR
from mqdist.estimation.regression.simd import multiply
from mqdist.model.compiled import compiled
from mqdist.schema.arrays import Array

# A positive `dof` means Student shocks. This value stands for Poisson ones.
POISSON = 0.0

# The variance is a smooth maximum of the equation's value and a floor, which is this share of what
# past returns add to the pilot. Without it, the fit could drive the variance of a few extreme
# minutes towards zero, and they would carry most of the information.
FLOOR_SHARE, SOFTNESS = 0.3, 0.01


@compiled
def reweigh(
    design: Array,
    theta: Array,
    dof: float,
    cap: float,
    observed: Array,
    present: Array,
    pilot_weight: Array,
    terms: Array,
) -> None:
    """Scale the features by the root of the information, and write the working response.

    `terms` gains Σ log h, the loss, and Σ ∂ℓ/∂log h. The Student log-likelihood is
    const − ½ Σ log h − ½ (dof + 1)·loss, and the Poisson one is −loss.
    """
    width, response = len(present), design[len(theta)]
    linear = np.zeros(width, np.float32)
    for n in range(len(theta)):
        row, coefficient = design[n], np.float32(theta[n])
        for t in range(width):
            linear[t] += coefficient * row[t]
    h, weight, pull = np.empty(width), np.empty(width, np.float32), 0.0
    # A Poisson minute counts in proportion to its variance, so the minutes after one wild return
    # would carry the fit. They fade once their pilot is above the cap.
    say = np.empty(width)
    for t in range(width):
        say[t] = min(cap * pilot_weight[t], 1.0) if present[t] > 0 else 1.0
        g, y = np.float64(linear[t]), np.float64(observed[t])
        floor = FLOOR_SHARE * (1 / pilot_weight[t] - PILOT_FLOOR) if present[t] > 0 else 0.0
        root = np.sqrt((g - floor) ** 2 + (SOFTNESS + floor / 5) ** 2)
        h[t] = (g + floor + root) / 2
        slope = (h[t] - floor) / (root * h[t])  # of log h in g
        # Both are with respect to log h.
        if dof == POISSON:
            score, spread = say[t] ** 2 * (y - h[t]), say[t] * np.sqrt(h[t])
        else:
            score = ((dof + 1) * y / ((dof - 2) * h[t] + y) - 1) / 2
            spread = np.sqrt(dof / (dof + 3) / 2)
        weight[t] = present[t] * spread * slope
        response[t] = weight[t] * g + present[t] * score / spread
        pull += present[t] * score
    terms[2] += pull
    for n in range(len(theta)):
        multiply(design, n * width, design, n * width, weight, 0, width)
    if dof == POISSON:
        for t in range(width):
            if present[t] > 0:
                y = np.float64(observed[t])
                terms[1] += say[t] ** 2 * (h[t] - y - (y * np.log(h[t] / y) if y > 0 else 0.0))
        return
    for start in range(0, width, 8):  # one logarithm serves eight minutes
        variances = tails = 1.0
        for t in range(start, start + 8):
            if present[t] > 0:
                variances *= h[t]
                tails *= 1 + observed[t] / ((dof - 2) * h[t])
        terms[0] += np.log(variances)
        terms[1] += np.log(tails)
