"""`method = "paper"`: the paper's method of moments, for one series or a pair.

Start at `procedure.estimate`. The rest follows the paper's section "Calibration method":

    martingale   Appendix B, "Surprise price"
    moments      one pass over the days, which gives five Gram matrices
    structures   "Covariance structures": 𝒞, 𝒟, 𝒟× and 𝒱, read off those matrices
    smoothing    "Fits and noise reduction", with the fitting itself in `curves`
    system       Appendices C and D: the Yule-Walker matrices A1 to A5, which `solver` factorises
    steps        "A 4-step procedure"
    jackknife    standard errors, which the paper does not have
"""

from mqdist.estimation.method import Method
from mqdist.estimation.paper.moments import group_size
from mqdist.estimation.paper.procedure import GROUPS, estimate, variables_of
from mqdist.schema.settings import Model

__all__ = ["METHOD", "estimate"]


def _moment_bytes(model: Model, members: int) -> int:
    size = group_size(members, model.lags, squared=False) * (GROUPS if model.jackknife else 1)
    return 8 * size // (members if model.layout == "pairs" else 1)  # a pair's two share theirs


METHOD = Method(
    estimate,
    variables_of,
    unknowns=lambda *_: 0,  # its systems are never dense, so they have no limit
    moment_bytes=_moment_bytes,
    pair_side=4,
    factor_rows=16,
)
