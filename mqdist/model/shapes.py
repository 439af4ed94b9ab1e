"""Two-parameter summaries of a kernel's shape."""

import numpy as np

from mqdist.schema.arrays import Array

GRID_POINTS = 400  # steps of 0.01 in an exponent, and of 1% in a rate


def fit_decay(kernels: Array, errors: Array, power_law: bool) -> dict[str, Array]:
    """Fit a·τ^(−decay) or a·exp(−decay·τ) to each row, weighting lags by their standard errors.

    The amplitude has a closed form, so a fine grid of decays needs no starting point and suits
    kernels of either sign. `explained` is the share of the weighted squares that the fit takes.
    For a shape s, a = Σ w s kernel / Σ w s². `kernels` and `errors` are (row, lag).
    """
    lag = np.arange(1, kernels.shape[1] + 1)
    decays = (
        np.linspace(0, 4, GRID_POINTS + 1) if power_law else np.geomspace(1e-3, 4, 2 * GRID_POINTS)
    )
    shapes = np.exp(-decays[:, None] * (np.log(lag) if power_law else lag))
    weights = np.where((errors > 0).all(1, keepdims=True), errors.astype(float), 1) ** -2.0
    overlap, norm = (kernels * weights) @ shapes.T, weights @ shapes.T**2
    rows, best = np.arange(len(kernels)), (overlap**2 / norm).argmax(1)
    amplitude = overlap[rows, best] / norm[rows, best]
    return {
        "amplitude": amplitude,
        "decay": decays[best],
        "explained": amplitude * overlap[rows, best] / (weights * kernels**2).sum(1),
    }
