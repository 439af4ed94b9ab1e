"""Every variable of the kernel cubes, declared once.

A method returns arrays under these names. Those marked `per_source` have the axes
(equation, member, *dims) and the others (equation, *dims). Member 0 of a variable marked `own`
is published under its `_self` name.
"""

from dataclasses import dataclass, replace

DIMS = ("asset", "day", "minute")  # of bars and series
LAG, LAGS = ("lag",), ("lag1", "lag2")


@dataclass(frozen=True)
class Variable:
    meaning: str
    dims: tuple[str, ...] = ()
    # The powers of the target's and the source's unit of return that the variable carries.
    units: tuple[int, int] = (0, 0)
    per_source: bool = True
    own: str | None = None
    dtype: str = "float64"


def _with_error(name: str, variable: Variable) -> dict[str, Variable]:
    error = replace(
        variable,
        meaning=f"Standard error of {name}",
        own=variable.own and f"{variable.own}_se",
        dtype="float32",
    )
    return {name: variable, f"{name}_se": error}


def _kernel(
    name: str, meaning: str, units: tuple[int, int], own: bool = True
) -> dict[str, Variable]:
    kernel = Variable(meaning, LAG, units, own=f"{name}_self" if own else None)
    total = Variable(f"Sum of {name} over lags", (), units, own=kernel.own and f"{kernel.own}_sum")
    return _with_error(name, kernel) | _with_error(f"{name}_sum", total)


def _test(name: str, kind: str, own: bool = True) -> dict[str, Variable]:
    meaning = f"p-value of no {kind} feedback"
    return {f"{name}_p": Variable(meaning, own=f"{name}_self_p" if own else None)}


KERNELS: dict[str, Variable] = {
    **_kernel("phi", "Hawkes kernel: the diagonal of K", (2, -2)),
    **_kernel("k", "Zumbach kernel: the rank-one fit of K off its diagonal", (1, -1)),
    **_kernel("leverage", "Leverage kernel L", (2, -1)),
    **_kernel("phi_cross", "Covariance kernel", (1, -1), own=False),
    **_with_error("K", Variable("Quadratic kernel", LAGS, (2, -2), own="K_self")),
    **_with_error("zumbach", Variable("Sum of k squared", (), (2, -2), own="zumbach_self")),
    **_with_error("baseline", Variable("Baseline variance", (), (2, 0), per_source=False)),
    **_test("phi", "Hawkes"),
    **_test("zumbach", "Zumbach"),
    **_test("leverage", "leverage"),
    **_test("phi_cross", "covariance", own=False),
    "covariance": Variable("Mean product of the two returns", (), (1, 1)),
    "mean_square": Variable(
        "Mean squared return of the source", (), (0, 2), own="mean_square_self"
    ),
    "days": Variable("Days that entered the fit", per_source=False, dtype="int32"),
    "status": Variable('"ok", or why the cell is missing or doubtful', dtype="str"),
}

# With the term "cross_trend". lag1 is the target's and lag2 the source's.
CROSS_TREND = _with_error(
    "K_cross", Variable("Cross-trend kernel, with phi_cross on its diagonal", LAGS, (1, -1))
)

# Computed from whole systems once their equations are solved.
STABILITY: dict[str, Variable] = {
    "spectral_radius": Variable("Spectral radius of the system's sums of phi"),
    **_with_error("endogeneity", Variable("Spectral radius with covariance feedback")),
}

LIKELIHOOD: dict[str, Variable] = {
    "log_likelihood": Variable("At the estimate, for series of unit mean square", per_source=False),
    "passes": Variable("Passes over the data that it took", per_source=False, dtype="int32"),
    **_with_error("dof", Variable("Degrees of freedom of Student shocks", per_source=False)),
}

# With an exponential or power-law form.
DECAYS: dict[str, Variable] = {
    name: variable
    for kernel in ("phi", "k", "leverage", "phi_cross")
    for name, variable in _with_error(
        f"{kernel}_decay",
        Variable(
            f"Rate or exponent of the decay of {kernel}",
            own=None if kernel == "phi_cross" else f"{kernel}_self_decay",
        ),
    ).items()
}

# The constants of the preparation, which a published run records for each target.
PER_TARGET = {
    "profile": "Intraday profile that the second normalisation divides by",
    "mean_return": "Mean that martingalisation removes",
    "autocorrelation": "Lag-1 autocorrelation that martingalisation removes",
    "scale": "Standard deviation that the returns are last divided by",
    "squared": "Whether the observed variance is the squared return",
    "frozen_on": "Last day that the constants have seen",
}
EXPOSURES = {
    "beta": "Exposure of raw returns to the factor, made orthogonal to earlier factors",
    "loading": "Weight of the factor's own returns in the residual",
}
