"""The covariance structures that `method = "paper"` publishes beside its kernels.

They follow the conventions of `schema.variables`. The observed variance is the target's and the
past returns are the source's. Smoothed structures and fits are NaN with `smooth = false`.
"""

from dataclasses import replace

from mqdist.schema.variables import LAG, LAGS, Variable

POWER_LAW = "n exp(-beta lag) (1 + gamma lag)^-alpha", ("n", "alpha", "beta", "gamma")
EXPONENTIAL = "a exp(-b lag)", ("a", "b")
RANK_ONE = "a exp(-b (lag1 + lag2))", ("a", "b")


def _structure(name: str, raw: Variable, fit: tuple[str, tuple[str, ...]]) -> dict[str, Variable]:
    formula, (amplitude, *shape) = fit
    parts = {
        "smooth": replace(raw, meaning=f"{name} after noise reduction"),
        amplitude: Variable(f"{amplitude} in the fit of {name} by {formula}", units=raw.units),
        **{p: Variable(f"{p} in the fit of {name} by {formula}") for p in shape},
        "fit": Variable(f'"ok", or how the fit of {name} ended', dtype="str"),
    }
    return {name: raw} | {
        f"{name}_{part}": replace(variable, own=raw.own and f"{raw.own}_{part}")
        for part, variable in parts.items()
    }


STRUCTURES: dict[str, Variable] = {
    **_structure(
        "C",
        Variable(
            "Covariance of the variance with a past squared return", LAG, (2, 2), own="C_self"
        ),
        POWER_LAW,
    ),
    **_structure(
        "D",
        Variable(
            "Covariance of the variance with two past returns, with C on its diagonal",
            LAGS,
            (2, 2),
            own="D_self",
            dtype="float32",
        ),
        RANK_ONE,
    ),
    # Only the diagonal is fitted.
    **_structure(
        "D_cross",
        Variable(
            "Covariance of the variance with the target's return at lag1 and the source's at lag2",
            LAGS,
            (3, 1),
            dtype="float32",
        ),
        POWER_LAW,
    ),
    **_structure(
        "V",
        Variable("Covariance of the variance with a past return", LAG, (2, 1), own="V_self"),
        EXPONENTIAL,
    ),
}
