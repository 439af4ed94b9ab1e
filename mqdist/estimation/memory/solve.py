"""Solve the memory equation and its two fallbacks, and name the results."""

import numpy as np

from mqdist.estimation.memory.features import Column
from mqdist.estimation.memory.moments import CUT, KEPT, MINUTES, MemoryMoments
from mqdist.model.contract import Estimate
from mqdist.schema.arrays import Array
from mqdist.schema.memory import FAST, FAST_SCALES, KIND_OF, OWN_TERMS, SCALES

# Neighbouring scales are nearly collinear. Each weight is drawn towards the plain equation's, as
# by a Gaussian prior of this standard deviation, which matters less as the history grows.
PRIOR_SPREAD = 0.06
LEAST_BASELINE = 0.002  # of the plain equation, which must stay positive


def solve(moments: MemoryMoments, columns: list[Column], usable: Array) -> Estimate:
    """`usable` is (equation, member). The weights of the other members stay zero."""
    gram, count = moments.gram, len(moments.sums)
    fitted = usable[:, 0] & np.isfinite(gram).all((1, 2)) & (gram[:, 0, 0] > 0)
    gram[~fitted] = np.eye(gram.shape[1])
    matrix, vector = gram[:, :-1, :-1], gram[:, -1, :-1]
    member = np.array([0, *(column.member for column in columns)])
    positive = np.array([True, *(c.member == 0 and KIND_OF[c.term] == "hawkes" for c in columns)])
    free = (usable[:, member] | (member == 0)) & ~_repeats(matrix, columns)

    plain = np.array(list(map(_not_negative, matrix, vector, free & positive)))
    pull = vector - (matrix @ plain[..., None])[..., 0]
    unexplained = gram[:, -1, -1] - (plain * (vector + pull)).sum(1)
    noise = np.maximum(unexplained / np.maximum(moments.scalar(MINUTES), 1), 1e-3)
    ridge = np.outer(noise, np.r_[0, np.ones(len(columns))]) / PRIOR_SPREAD**2

    def towards_plain(chosen: Array) -> tuple[Array, Array]:
        both = chosen[:, :, None] & chosen[:, None, :]
        inverse = np.linalg.inv(matrix * both + (ridge + ~chosen)[:, None] * np.eye(len(member)))
        inverse *= both
        return plain + (inverse @ pull[..., None])[..., 0], inverse

    alone, _ = towards_plain(free & (member == 0))
    theta, inverse = towards_plain(free)
    # The second term is the error that shrinking may have made.
    spread = moments.score_covariance + (noise[:, None] * ridge)[:, None] * np.eye(len(member))
    found = _describe(theta, inverse @ spread @ inverse, moments, columns)

    plain[:, 0] = np.maximum(plain[:, 0], LEAST_BASELINE)
    simpler, own = np.stack([plain, alone], 1), np.zeros((count, 2, len(OWN_TERMS), SCALES))
    for n, column in enumerate(columns, 1):
        if column.member == 0:
            own[:, :, OWN_TERMS.index(column.term), column.scale] = simpler[..., n]
    own[:, :, OWN_TERMS.index("leverage")] /= np.sqrt(found["memory_mean_square"][:, :1, None])
    found |= {"memory_fallback": own, "memory_fallback_baseline": simpler[..., 0]}
    return {name: np.where(fitted, values.T, np.nan).T for name, values in found.items()}


def _repeats(matrix: Array, columns: list[Column]) -> Array:
    """The means of r² that repeat those of the observed variance, as without a high and a low."""
    repeats = np.zeros(matrix.shape[:2], bool)
    for n, column in enumerate(columns, 1):
        if column.term == "square":
            m = 1 + columns.index(column._replace(term="variance"))
            apart = matrix[:, n, n] + matrix[:, m, m] - 2 * matrix[:, n, m]
            repeats[:, n] = apart <= 1e-5 * matrix[:, n, n]
    return repeats


def _not_negative(matrix: Array, vector: Array, chosen: Array) -> Array:
    from scipy.optimize import nnls

    part, theta = matrix[chosen][:, chosen], np.zeros(len(vector))
    root = np.linalg.cholesky(part + np.diag(1e-5 * part.diagonal() + 1e-12))
    theta[chosen] = nnls(root.T, np.linalg.solve(root, vector[chosen]), maxiter=1000)[0]
    return theta


def _describe(
    theta: Array, covariance: Array, moments: MemoryMoments, columns: list[Column]
) -> Estimate:
    square, variance, product = moments.member_means
    square = np.where(square > 0, square, np.nan)
    shape = (*square.shape, SCALES)
    found = {
        "memory_mean_square": square,
        "memory_mean_variance": variance,
        "memory_covariance": product,
        "memory_cut": moments.scalar(CUT) / np.maximum(moments.scalar(KEPT), 1e-30),
    }

    def publish(name: str, loading: Array, places: Array, shape: tuple[int, ...]) -> None:
        """Sums of `loading` times the weights, with the errors. `places` is (sum, unknown)."""
        combine = places * loading[:, None, :]
        spread = np.maximum(((combine @ covariance) * combine).sum(-1), 0)
        found[name] = (combine @ theta[..., None]).reshape(shape)
        found[f"{name}_se"] = np.sqrt(spread).reshape(shape)

    member, term, scale = (
        np.array([first, *rest]) for first, *rest in zip((0, "", 0), *columns, strict=True)
    )
    for name in (*OWN_TERMS, "cross"):
        values, errors = np.zeros((2, *shape))
        (n,) = np.nonzero(term == name)
        values[:, member[n], scale[n]] = theta[:, n]
        errors[:, member[n], scale[n]] = np.sqrt(np.maximum(covariance[:, n, n], 0))
        found |= {f"memory_{name}": values, f"memory_{name}_se": errors}

    # A mean of the observed variance counts in φ as much as that variance is to r².
    ratio = np.nan_to_num(variance / square)[:, member]
    in_phi = np.where(term == "variance", ratio, np.isin(term, ("square", "trend")))
    of_member, fast = member == np.arange(shape[1])[:, None], scale <= FAST_SCALES.index(FAST)
    of_scale = member * SCALES + scale == np.arange(shape[1] * SCALES)[:, None]
    publish("memory_phi", in_phi, of_scale, shape)
    publish("phi_fast_sum", in_phi, of_member & fast, shape[:2])
    publish("phi_slow_sum", in_phi, of_member & ~fast, shape[:2])
    # As in the default equation, products are centred on their mean.
    in_baseline = np.where(term == "cross", product[:, member], term == "")
    publish("memory_baseline", in_baseline, np.ones((1, len(term))), shape[:1])
    return found
