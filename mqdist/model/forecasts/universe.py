"""Forecasts of raw returns for some assets, from their own equations and their factors'.

    h_i = h(residual of i) + Σ_f β_if² · h(f)

Each factor stands for its residual on the factors before it, so they are uncorrelated.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mqdist.model.forecasts.ahead import members_of
from mqdist.model.forecasts.forecaster import Forecaster, Target
from mqdist.model.forecasts.ranges import RangeCorrection
from mqdist.schema.arrays import Array

MINUTES_AT_ONCE = 200_000  # over all the series of a group; each has some fifty features


class Inputs(NamedTuple):
    """Each is (series, day, minute)."""

    r: Array  # as the kernels were fitted
    variance: Array
    squares: Array  # of the returns before martingalisation, in the same unit
    whole_r: Array  # in that unit too, with the factors still in them
    whole_variance: Array


class Cohort(NamedTuple):
    """Targets whose equations have one form."""

    forecaster: Forecaster
    places: list[int]  # among the targets
    rows: Array  # (equation, member), among the series


class Universe:
    """`targets` and `series` start with the assets, then their factors. Each asset has `betas`."""

    def __init__(
        self,
        targets: Mapping[str, Target],
        betas: Sequence[Mapping[str, float]],
        series: Sequence[str],
        edges: Array,
        correction: RangeCorrection | None,
    ) -> None:
        place, row = ({name: n for n, name in enumerate(x)} for x in (targets, series))
        by_form = defaultdict(list)
        for name, target in targets.items():
            by_form[target.form].append(name)
        self.groups = [
            Cohort(
                Forecaster([targets[name] for name in names], edges),
                [place[name] for name in names],
                np.array([[row[m] for m in members_of(targets[name].system)] for name in names]),
            )
            for names in by_form.values()
        ]
        self.parts = (*next(iter(targets.values())).parts, "factors")
        self.count, self.correction = len(targets), correction
        self.factors = sorted({place[factor] for beta in betas for factor in beta})
        self.exposure = np.zeros((len(betas), len(self.factors)))
        for n, beta in enumerate(betas):
            for factor, value in beta.items():
                self.exposure[n, self.factors.index(place[factor])] = value**2

    def advance(self, inputs: Inputs, weights: Sequence[Array], first: int = 0) -> Array:
        """(span, part, asset, day, minute) from minute `first` on. The last part is the factors'.

        `inputs` start at the open, and the `weights` of each `Span` start at `first`.
        """
        days, minutes = weights[0].shape[2:]
        parts = np.zeros((len(weights), len(self.parts), self.count, days, minutes))
        for forecaster, places, rows in self.groups:
            step = max(MINUTES_AT_ONCE // (rows.size * minutes), 1)
            for start in range(0, days, step):
                some = slice(start, start + step)
                parts[:, :-1, places, some] = forecaster.advance(
                    inputs.r[rows, some],
                    inputs.variance[rows, some],
                    inputs.squares[rows[:, 0], some, first:],
                    [w[rows[:, 0], :, some] for w in weights],
                    first,
                )
        if self.correction is not None:
            whole = (x[: self.count, :, first:].reshape(self.count, -1) for x in inputs[-2:])
            flat = [w[: self.count].reshape(self.count, -1, days * minutes) for w in weights]
            factor = self.correction.advance(flat, *whole).reshape(parts[:, 0].shape)
            parts[:, 0] += (factor - 1) * parts.sum(1)
        factors = parts[:, :, self.factors].sum(1)
        for n, exposure in enumerate(self.exposure.T):
            (exposed,) = exposure.nonzero()
            parts[:, -1, exposed] += exposure[exposed, None, None] * factors[:, n, None]
        return parts[:, :, : len(self.exposure)]
