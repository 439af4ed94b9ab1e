"""One day's terms of a log-likelihood, and its scoring step written as a weighted regression."""

import numpy as np

from mqdist.estimation.regression.lagged import PILOT_CONSTANT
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
    totals: Array,
) -> None:
    """Scale the features by the root of the information, and write the working response.

    `design` is (row, minute): the features x, and then a row for the response. The others are
    (minute,). With g = θ·x and the floor f, the variance is
    h = (g + f + √((g − f)² + (SOFTNESS + f/5)²)) / 2. A minute's score u = ∂ℓ/∂log h and its
    information I = E u² are, for the observed variance y:

        Student   u = ((ν + 1) y / ((ν − 2) h + y) − 1) / 2     I = ν / (2 (ν + 3))
        Poisson   u = c² (y − h)                                I = c² h

    A step of Fisher scoring regresses w·g + u/√I on w·x, for w = √I · ∂log h/∂g.

    `totals` gains Σ log h, the loss, and Σ u. The Student log-likelihood is
    const − ½ Σ log h − ½ (ν + 1)·loss, and the Poisson one is −loss.
    """
    width, response = len(present), design[len(theta)]
    linear = np.zeros(width, np.float32)
    for n in range(len(theta)):
        row, coefficient = design[n], np.float32(theta[n])
        for t in range(width):
            linear[t] += coefficient * row[t]
    h, weight, total_score = np.empty(width), np.empty(width, np.float32), 0.0
    # A Poisson minute counts in proportion to its variance, so the minutes after one wild return
    # would carry the fit. So c fades once their pilot is above the cap.
    damping = np.empty(width)
    for t in range(width):
        damping[t] = min(cap * pilot_weight[t], 1.0) if present[t] > 0 else 1.0
        g, y = np.float64(linear[t]), np.float64(observed[t])
        floor = FLOOR_SHARE * (1 / pilot_weight[t] - PILOT_CONSTANT) if present[t] > 0 else 0.0
        root = np.sqrt((g - floor) ** 2 + (SOFTNESS + floor / 5) ** 2)
        h[t] = (g + floor + root) / 2
        slope = (h[t] - floor) / (root * h[t])  # of log h in g
        if dof == POISSON:
            score, root_information = damping[t] ** 2 * (y - h[t]), damping[t] * np.sqrt(h[t])
        else:
            score = ((dof + 1) * y / ((dof - 2) * h[t] + y) - 1) / 2
            root_information = np.sqrt(dof / (dof + 3) / 2)
        weight[t] = present[t] * root_information * slope
        response[t] = weight[t] * g + present[t] * score / root_information
        total_score += present[t] * score
    totals[2] += total_score
    for n in range(len(theta)):
        multiply(design, n * width, design, n * width, weight, 0, width)
    if dof == POISSON:
        for t in range(width):
            if present[t] > 0:
                y = np.float64(observed[t])
                totals[1] += damping[t] ** 2 * (h[t] - y - (y * np.log(h[t] / y) if y > 0 else 0.0))
        return
    for start in range(0, width, 8):  # one logarithm serves eight minutes
        variances = tails = 1.0
        for t in range(start, start + 8):
            if present[t] > 0:
                variances *= h[t]
                tails *= 1 + observed[t] / ((dof - 2) * h[t])
        totals[0] += np.log(variances)
        totals[1] += np.log(tails)
