"""The time scales of `memory = true`, and the variables that it adds to the kernel cubes."""

from collections.abc import Iterable
from functools import cache

import numpy as np

from mqdist.schema.arrays import Array
from mqdist.schema.terms import CROWD, Mean, Term, means_of
from mqdist.schema.variables import Variable, with_error

FAST_SCALES = (1, 3, 10, 30, 100)
SCALES, MONTH_DAYS, SLOW_DAYS = 8, 20, (200, 400, 750)
# Feedback at this scale or below is called fast. The rest follows the level of volatility.
FAST = 30

# The crowd, where it stands among the sources of a forecast.
THE_CROWD = "(crowd)"
# With pooling, a series starts after so many usable days, which give it a level and little more.
LEAST_DAYS = 3
# Simpler equations that a forecast can fall back on. "plain" has no negative weight.
FALLBACKS = ("plain", "alone")


@cache
def scales_of(minutes: int) -> Array:
    """The mean lag of each exponential mean, in bars. The last is a month of such sessions.

    For daily bars it is three years.
    """
    if minutes == 1:
        return np.r_[FAST_SCALES, SLOW_DAYS]
    month = MONTH_DAYS * max(minutes, 60)
    slow = np.geomspace(FAST_SCALES[-1], month, SCALES - len(FAST_SCALES) + 1)[1:]
    return np.r_[FAST_SCALES, slow.round(-1)].astype(np.int64)


def own_means(kinds: Iterable[Term]) -> list[Mean]:
    """Those that a target has of itself, in the order of the dimension `term`."""
    return [mean for mean in means_of(kinds) if mean.own]


def memory_coordinates(kinds: Iterable[Term], minutes: int) -> dict[str, Array]:
    return {
        "scale_minutes": scales_of(minutes).copy(),
        "fallback": np.array(FALLBACKS, dtype=object),
        "term": np.array([mean.name for mean in own_means(kinds)], dtype=object),
    }


def memory_variables(kinds: Iterable[Term]) -> dict[str, Variable]:
    found: dict[str, Variable] = {}
    for mean in means_of(kinds):
        meaning = f"Weight of the {mean.meaning} at each scale"
        found |= _by_scale(mean.name, meaning, mean.units, own=not mean.signal.paired)
    return found | _OF_THE_EQUATION


def _by_scale(stem: str, meaning: str, units: tuple[int, int], own: bool) -> dict[str, Variable]:
    name = f"memory_{stem}"
    variable = Variable(meaning, ("scale_minutes",), units, own=f"{name}_self" if own else None)
    return with_error(name, variable)


def _part_of_phi(speed: str, scales: str) -> dict[str, Variable]:
    meaning = f"Sum of memory_phi over scales {scales} {FAST} minutes"
    variable = Variable(meaning, (), (2, -2), own=f"phi_self_{speed}_sum")
    return with_error(f"phi_{speed}_sum", variable)


def _mean(name: str, meaning: str) -> dict[str, Variable]:
    name = f"memory_mean_{name}"
    return {name: Variable(f"Mean capped {meaning}", (), (0, 2), own=f"{name}_self")}


_OF_THE_EQUATION: dict[str, Variable] = {
    **_by_scale("phi", "Hawkes feedback at each scale, from the first three terms", (2, -2), True),
    **_part_of_phi("fast", "up to"),
    **_part_of_phi("slow", "above"),
    **with_error(
        "memory_baseline", Variable("Baseline of the memory equation", (), (2, 0), per_source=False)
    ),
    **_mean("square", "squared return of the source"),
    **_mean("variance", "observed variance of the source"),
    "memory_covariance": Variable("Mean product of the two capped returns", (), (1, 1)),
    "memory_cut": Variable("Variance cut off by the cap, over that kept", per_source=False),
    "memory_fallback": Variable(
        "Weights of the target's simpler equations, for returns of unit mean square",
        ("fallback", "term", "scale_minutes"),
        per_source=False,
    ),
    "memory_fallback_baseline": Variable(
        "Baselines of the target's simpler equations", ("fallback",), (2, 0), per_source=False
    ),
}

_CROWD = Variable(f"Weight of the {CROWD.meaning}", ("scale_minutes",), CROWD.units, False)
# Of runs with `pooling`.
POOLED: dict[str, Variable] = {
    **with_error("memory_crowd", _CROWD),
    "memory_crowd_unit": Variable(
        "What the target's variance is divided by in the crowd", (), (2, 0), per_source=False
    ),
    "memory_days": Variable(
        "Days that entered the memory equation", (), (0, 0), False, dtype="int32"
    ),
}


def pool_memory_variables(kinds: Iterable[Term]) -> dict[str, Variable]:
    """Of runs with `pooling`, as (pool, driver, ...), for returns of unit mean square."""
    declared = memory_variables(kinds := tuple(kinds)) | POOLED
    found = {name: declared[name] for name in declared if f"{name}_se" in declared}
    found |= {f"{name}_se": declared[f"{name}_se"] for name in found}
    for mean in (*means_of(kinds), CROWD):
        meaning = f"Standard deviation between stocks of a weight of the {mean.meaning}"
        found[f"memory_{mean.name}_spread"] = Variable(
            meaning, ("scale_minutes",), (0, 0), mean != CROWD
        )
    return {f"pool_{name}": variable for name, variable in found.items()}
