"""The weights of memory equations under their published names, with their sums and errors."""

import numpy as np

from mqdist.estimation.memory.features import Exponential
from mqdist.estimation.memory.solve import Weights
from mqdist.estimation.regression import gram
from mqdist.estimation.regression.moments import Moments
from mqdist.model.contract import Estimate
from mqdist.schema.arrays import Array
from mqdist.schema.memory import FALLBACKS, FAST, FAST_SCALES, SCALES, own_means
from mqdist.schema.terms import CROWD, HAWKES, TRENDS, VARIANCES, means_of

LEAST_BASELINE = 0.002  # of the plain equation, which must stay positive


def describe(weights: Weights, moments: Moments, features: Exponential) -> Estimate:
    """Variables by scale are (equation, member, scale). Scales that are not fitted hold zero."""
    theta, covariance, plain, alone, fitted = weights
    means = moments.member_means()
    square = np.where(means["mean_square"] > 0, means["mean_square"], np.nan)
    found = {
        "memory_mean_square": square,
        "memory_mean_variance": means["mean_measure"],
        "memory_covariance": means["covariance"],
        "memory_cut": moments.scalar(gram.CUT) / np.maximum(moments.scalar(gram.KEPT), 1e-30),
    }
    member, shape = features.member_of, (*square.shape, SCALES)
    scale = np.array([0, *(column.scale for column in features.columns)])
    of_mean = {
        mean: np.array([False, *(column.mean == mean for column in features.columns)])
        for mean in (*means_of(features.kinds), CROWD)
    }

    def by_scale(values: Array, chosen: Array) -> Array:
        placed = np.zeros(shape)
        placed[:, member[chosen], scale[chosen]] = values[:, chosen]
        return placed

    errors = np.sqrt(np.maximum(covariance.diagonal(0, 1, 2), 0))
    for mean, chosen in of_mean.items():
        members = 0 if mean == CROWD else slice(None)
        found[f"memory_{mean.name}"] = by_scale(theta, chosen)[:, members]
        found[f"memory_{mean.name}_se"] = by_scale(errors, chosen)[:, members]

    def publish(name: str, loading: Array, places: Array, shape: tuple[int, ...]) -> None:
        """Sums of `loading` times the weights, with the errors. `places` is (sum, unknown)."""
        maps = places * loading[:, None, :]
        variance = np.maximum(((maps @ covariance) * maps).sum(-1), 0)
        found[name] = (maps @ theta[..., None]).reshape(shape)
        found[f"{name}_se"] = np.sqrt(variance).reshape(shape)

    # A mean of the observed variance counts in φ as much as that variance is to r².
    ratio = np.nan_to_num(means["mean_measure"] / square)[:, member]
    in_phi = np.where(of_mean[VARIANCES], ratio, sum(of_mean[m] for m in (*HAWKES.means, TRENDS)))
    of_member, fast = member == np.arange(shape[1])[:, None], scale <= FAST_SCALES.index(FAST)
    of_scale = member * SCALES + scale == np.arange(shape[1] * SCALES)[:, None]
    publish("memory_phi", in_phi, of_scale, shape)
    publish("phi_fast_sum", in_phi, of_member & fast, shape[:2])
    publish("phi_slow_sum", in_phi, of_member & ~fast, shape[:2])
    # As in the default equation, products are centred on their mean.
    paired = np.any([chosen for mean, chosen in of_mean.items() if mean.signal.paired], 0)
    in_baseline = np.where(paired, means["covariance"][:, member], np.arange(len(member)) == 0)
    publish("memory_baseline", in_baseline, np.ones((1, len(member))), shape[:1])

    # The fallbacks share one variable, so they are given for returns of unit mean square.
    own = own_means(features.kinds)
    simpler = np.empty((len(theta), len(FALLBACKS), len(own), SCALES))
    for n, mean in enumerate(own):
        unit = square[:, :1] ** (sum(mean.units) / 2)
        for m, values in enumerate((plain, alone)):
            simpler[:, m, n] = by_scale(values, of_mean[mean])[:, 0] / unit
    baselines = np.c_[np.maximum(plain[:, 0], LEAST_BASELINE), alone[:, 0]]
    found |= {"memory_fallback": simpler, "memory_fallback_baseline": baselines}
    found = {name: np.where(fitted, values.T, np.nan).T for name, values in found.items()}
    return found | {"memory_days": moments.scalar(gram.DAYS).astype(np.int32)}
