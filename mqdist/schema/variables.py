"""Every variable of the kernel cubes, declared once.

A method returns arrays under these names. Those marked `per_source` have the axes
(equation, member, *dims) and the others (equation, *dims). Member 0 of a variable marked `own`
is published under its `_self` name.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

from mqdist.schema.terms import Names, Term

DIMS = ("asset", "day", "minute")  # of bars and series
LAG, LAGS = ("lag",), ("lag1", "lag2")
DROPPED = "dropped"  # the attribute that names the lag x lag cubes which an old run has lost


@dataclass(frozen=True)
class Variable:
    meaning: str
    dims: tuple[str, ...] = ()
    # The powers of the target's and the source's unit of return that the variable carries.
    units: tuple[int, int] = (0, 0)
    per_source: bool = True
    own: str | None = None
    dtype: str = "float64"


def with_error(name: str, variable: Variable) -> dict[str, Variable]:
    error = replace(
        variable,
        meaning=f"Standard error of {name}",
        own=variable.own and f"{variable.own}_se",
        dtype="float32",
    )
    return {name: variable, f"{name}_se": error}


def _reading(
    term: Term, read: Callable[..., Names], meaning: str, own: bool
) -> dict[str, Variable]:
    names, owns = read(), read(own=True)
    value = Variable(meaning, (), term.sum_units, own=owns.value if own else None)
    test = Variable(f"p-value of no {term.title} feedback", own=owns.p if own else None)
    return with_error(names.value, value) | {names.p: test}


def _of_term(term: Term) -> dict[str, Variable]:
    meaning = f"{term.title} kernel {term.symbol}"
    kernel = Variable(meaning, LAG, term.units, own=f"{term.kernel}_self" if term.own else None)
    total = Variable(f"Sum of {term.kernel} over lags", (), term.units)
    total = replace(total, own=kernel.own and f"{kernel.own}_sum")
    found = with_error(term.kernel, kernel) | with_error(f"{term.kernel}_sum", total)
    found |= _reading(term, term.total, f"{term.sum_symbol} over lags", term.own)
    if term.squared:
        meaning = f"Estimate of {term.sum_symbol} that averages zero where there is no effect"
        found |= _reading(term, term.strength, meaning, term.own)
    return found


def _within(term: Term) -> dict[str, Variable]:
    meaning = f"{term.title} effect with a baseline for each day"
    found = _reading(term, partial(term.strength, within=True), meaning, False)
    if term.own:  # declared apart, so that a diagonal cell holds no cross effect
        own = _reading(term, lambda **_: term.strength(own=True, within=True), meaning, False)
        found |= {name: replace(variable, per_source=False) for name, variable in own.items()}
        mirror = Variable("Correlation of the errors of the two directions")
        found[f"{term.stem}_within_mirror"] = mirror
    return found


def _of_each(
    kinds: Iterable[Term], declare: Callable[[Term], dict[str, Variable]]
) -> dict[str, Variable]:
    return {name: variable for term in kinds for name, variable in declare(term).items()}


_EXCESS = Variable(
    "Part of the sum of phi_cross that common volatility does not explain", (), (1, -1)
)


def kernel_variables(kinds: Iterable[Term]) -> dict[str, Variable]:
    """Of every method."""
    K = Variable("Quadratic kernel, with phi on its diagonal", LAGS, (2, -2), own="K_self")
    return {
        **_of_each(kinds, _of_term),
        **with_error("phi_cross_excess", _EXCESS),
        **with_error("K", K),
        **with_error("baseline", Variable("Baseline variance", (), (2, 0), per_source=False)),
        "covariance": Variable("Mean product of the two returns", (), (1, 1)),
        "mean_square": Variable(
            "Mean squared return of the source", (), (0, 2), own="mean_square_self"
        ),
        "days": Variable("Days that entered the fit", per_source=False, dtype="int32"),
        "status": Variable('"ok", or why the cell is missing or doubtful', dtype="str"),
    }


def within_variables(kinds: Iterable[Term]) -> dict[str, Variable]:
    """Of the methods that are regressions."""
    return _of_each(kinds, _within) | with_error("phi_cross_within_excess", _EXCESS)


CAP: dict[str, Variable] = {
    "capped_minutes": Variable(
        "Minutes whose variance was capped", per_source=False, dtype="int32"
    ),
    "cap_loss": Variable("What the cap cut off, over what it kept", per_source=False),
}

# With the term "cross_trend". lag1 is the target's and lag2 the source's.
K_CROSS = with_error(
    "K_cross", Variable("Cross-trend kernel, with phi_cross on its diagonal", LAGS, (1, -1))
)

# Computed from whole systems once their equations are solved.
STABILITY: dict[str, Variable] = {
    "spectral_radius": Variable("Spectral radius of the system's sums of phi"),
    **with_error("endogeneity", Variable("Spectral radius with covariance feedback")),
}

LIKELIHOOD: dict[str, Variable] = {
    "log_likelihood": Variable("At the estimate, for series of unit mean square", per_source=False),
    "passes": Variable("Passes over the data that it took", per_source=False, dtype="int32"),
    **with_error("dof", Variable("Degrees of freedom of Student shocks", per_source=False)),
}


def _decay(term: Term) -> dict[str, Variable]:
    own = f"{term.kernel}_self_decay" if term.own else None
    meaning = f"Rate or exponent of the decay of {term.kernel}"
    return with_error(f"{term.kernel}_decay", Variable(meaning, own=own))


def decay_variables(kinds: Iterable[Term]) -> dict[str, Variable]:
    """Of an exponential or power-law form."""
    return _of_each(kinds, _decay)


# Labels of `pool` and `driver` that are not the names of assets.
ALL_STOCKS, ITSELF, SECTOR = "(all)", "(itself)", "(sector)"


def pool_variables(fitted: list[Term]) -> dict[str, Variable]:
    """Of the factor layout, as (pool, driver, ...), for the kinds that are fitted."""
    names = ["K", "K_se"]
    for term in fitted:
        names += [term.kernel, f"{term.kernel}_se", *term.total(), *term.strength()]
        names += term.strength(within=True)
    stocks = Variable("Stocks in the pool", per_source=False, dtype="int32")
    declared = kernel_variables(fitted) | within_variables(fitted)
    return {f"pool_{name}": declared[name] for name in names} | {"pool_stocks": stocks}


# The constants of the preparation, which a published run records for each target.
PER_TARGET = {
    "profile": "Intraday profile that the second normalisation divides by",
    "mean_return": "Mean that martingalisation removes",
    "autocorrelation": "Lag-1 autocorrelation that martingalisation removes",
    "scale": "Standard deviation that the returns are last divided by",
    "squared": "Whether the observed variance is the squared return",
    "flat_minutes": "Bars that were left out as flat stretches",
    "frozen_on": "Last day that the constants have seen",
}
# A pooled memory equation has the first five again, for the whole returns, under this prefix.
WHOLE = "whole_"
PER_TARGET |= {
    WHOLE + name: f"{PER_TARGET[name]}, with the factors in" for name in [*PER_TARGET][:5]
}
EXPOSURES = {
    "beta": "Exposure of raw returns to the factor, made orthogonal to earlier factors",
    "loading": "Weight of the factor's own returns in the residual",
}
