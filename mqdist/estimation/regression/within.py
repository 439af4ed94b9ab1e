"""Effects with a baseline for each day, which a level that assets share cannot fake."""

from typing import NamedTuple

import numpy as np

from mqdist.estimation.regression import gram
from mqdist.estimation.regression.basis import columns_of
from mqdist.estimation.regression.inference import read, reading_of, strength_maps
from mqdist.estimation.regression.lagged import Lagged
from mqdist.estimation.regression.moments import Moments
from mqdist.estimation.regression.solve import solve
from mqdist.model.contract import OK, Estimate
from mqdist.model.kernels import excess
from mqdist.schema.arrays import Array
from mqdist.schema.terms import COVARIANCE, HAWKES
from mqdist.schema.variables import within_variables


class WithinFit(NamedTuple):
    theta: Array  # (equation, unknown)
    inverse: Array  # (equation, unknown, unknown), as is the covariance
    covariance: Array
    status: Array  # (equation, member)


def solve_within(moments: Moments, features: Lagged, status: Array) -> WithinFit:
    """Solve moments `without_day_means`, which it changes.

    `status` is that of the pooled fit. What that left out is left out here too.
    """
    entries, columns = moments.entries, columns_of(features.bases)
    # The common constant has nothing left to explain, and is held at zero.
    moments.sums[:, entries[:, 0]] = 0
    moments.sums[:, entries[gram.GRAM, 0, 0]] = 1
    for equation, member in np.argwhere(status != OK):
        moments.sums[equation, entries[gram.GRAM, columns[member].all]] = 0
    theta, inverse, status = solve(moments, features.member_of)
    return WithinFit(theta, inverse, inverse @ moments.score_covariance @ inverse, status)


def within_days(pooled: Moments, features: Lagged, status: Array) -> Estimate:
    """Each term's strength and test. An equation of one member has none."""
    count, bases = len(pooled.sums), features.bases
    found = {
        name: np.full((count, *[len(bases)] * variable.per_source), np.nan)
        for name, variable in within_variables(list(bases[0].functions)).items()
    }
    if len(bases) == 1:
        return found
    moments, columns = pooled.without_day_means(), columns_of(bases)
    theta, _, covariance, status = solve_within(moments, features, status)
    freedom = moments.scalar(gram.FREEDOM)
    with np.errstate(invalid="ignore", divide="ignore"):
        means = moments.member_means()
        for term in bases[0].functions:
            for member in range(1, len(bases)):
                names = term.strength(within=True)
                reading = reading_of(term, bases[member], columns[member])
                for name, values in read(names, reading, theta, covariance, freedom).items():
                    found[name][:, member] = values
            if term.own:
                own = term.strength(own=True, within=True), reading_of(term, bases[0], columns[0])
                found |= read(*own, theta, covariance, freedom)
                # The reverse equation has the same features, with the two roles swapped.
                maps = strength_maps([term], bases)
                among = maps @ covariance @ maps.T
                spread = np.sqrt(among.diagonal(0, 1, 2))
                mirror = means["coupling"] * among[:, 0] / (spread * spread[:, :1])
                found[f"{term.stem}_within_mirror"] = mirror
        maps = strength_maps((HAWKES, COVARIANCE), bases)
        found |= excess(
            "phi_cross_within_excess", theta @ maps.T, maps @ covariance @ maps.T, means
        )
    for values in found.values():
        if values.ndim == 1:
            values[status[:, 0] != OK] = np.nan
        else:
            values[:, 0] = values[status != OK] = np.nan
    return found
