"""Forecasts of raw returns for some assets, from their own equations and their factors'.

    h_i = h(residual of i) + Σ_f β_if² · h(f)

Each factor stands for its residual on the factors before it, so they are uncorrelated.
`exposures` has the same sum for a β that drifts.
A pooled equation gives h_i itself. The factors' part is then taken out of it, and the other parts
are scaled to the rest.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mqdist.model.forecasts.ahead import members_of
from mqdist.model.forecasts.exposures import DriftingBetas
from mqdist.model.forecasts.forecaster import Forecaster, Target
from mqdist.model.forecasts.ranges import RangeCorrection
from mqdist.schema.arrays import Array
from mqdist.schema.memory import THE_CROWD

MINUTES_AT_ONCE = 200_000  # over all the series of a group; each has some fifty features


class Inputs(NamedTuple):
    """Each is (series, day, minute)."""

    r: Array  # as the kernels were fitted
    variance: Array
    squares: Array  # of the returns before martingalisation, in the same unit
    seasonal: Array  # the observed variance over its seasonality alone, as the crowd takes it
    unit: Array  # the raw residual's variance, for each unit of the prepared one's
    whole_r: Array  # in the prepared unit, with the factors still in them
    whole_variance: Array


class Cohort(NamedTuple):
    """Targets whose equations have one form."""

    forecaster: Forecaster
    places: list[int]  # among the targets
    rows: Array  # (equation, member), among the series; −1 for the crowd


class Universe:
    """`targets` and `series` start with the `assets`, then their factors. Targets have `betas`."""

    def __init__(
        self,
        targets: Mapping[str, Target],
        assets: int,
        betas: Sequence[Mapping[str, float]],
        series: Sequence[str],
        edges: Array,
        correction: RangeCorrection | None,
        whole: bool = False,
    ) -> None:
        place, row = ({name: n for n, name in enumerate(x)} for x in (targets, series))
        by_form, row[THE_CROWD], self.whole = defaultdict(list), -1, whole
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
        # For each factor, in the order in which they are made orthogonal: who has it, and their β.
        self.assets, self.exposure = assets, {}
        for factor in dict.fromkeys(factor for beta in sorted(betas, key=len) for factor in beta):
            exposed = [n for n, beta in enumerate(betas) if factor in beta]
            self.exposure[place[factor]] = exposed, np.array([betas[n][factor] for n in exposed])
        self.drifting: dict[int, DriftingBetas] = {}

    def follow_betas(self, minutes: int) -> None:
        """From now on each β drifts with the returns, on days of so many minutes."""
        self.drifting = {f: DriftingBetas(beta, minutes) for f, (_, beta) in self.exposure.items()}

    def advance(
        self, inputs: Inputs, weights: Sequence[Array], first: int = 0, crowd: Array | None = None
    ) -> Array:
        """(span, part, asset, day, minute) from minute `first` on. The last part is the factors'.

        `inputs` and the `crowd` (day, minute) start at the open, and the `weights` of each
        `Span` start at `first`.
        """
        days, minutes = weights[0].shape[2:]
        parts = np.zeros((len(weights), len(self.parts), self.count, days, minutes))
        for forecaster, places, rows in self.groups:
            step = max(MINUTES_AT_ONCE // (rows.size * minutes), 1)
            for start in range(0, days, step):
                some = slice(start, start + step)
                r, variance = inputs.r[rows, some], inputs.variance[rows, some]
                if crowd is not None:
                    r[rows < 0], variance[rows < 0] = 0 * crowd[some], crowd[some]
                parts[:, :-1, places, some] = forecaster.advance(
                    r,
                    variance,
                    inputs.squares[rows[:, 0], some, first:],
                    [w[rows[:, 0], :, some] for w in weights],
                    first,
                )
        if self.correction is not None:
            whole = (x[: self.count, :, first:].reshape(self.count, -1) for x in inputs[-2:])
            flat = [w[: self.count].reshape(self.count, -1, days * minutes) for w in weights]
            factor = self.correction.advance(flat, *whole).reshape(parts[:, 0].shape)
            parts[:, 0] += (factor - 1) * parts.sum(1)
        if self.whole:
            self._take_out_factors(parts)
        else:
            self._add_factors(parts, inputs.r[..., first:], inputs.unit[..., first:])
        return parts[:, :, : self.assets]

    def _add_factors(self, parts: Array, r: Array, unit: Array) -> None:
        own = parts.sum(1)
        for factor, (exposed, fitted) in self.exposure.items():
            variance, beta = own[:, factor, None], fitted[:, None, None]
            parts[:, -1, exposed] += beta**2 * variance
            if factor in self.drifting:  # like the guard's other corrections, it is in the baseline
                raw = r[factor] * np.sqrt(unit[factor])
                drift = self.drifting[factor].advance(r[exposed], unit[exposed], raw)
                # δ is an estimate, so it may take only a share of the residual's forecast.
                most = own[:, exposed] / (1 + len(self.exposure))
                gained = ((beta + drift) ** 2 - beta**2) * variance
                parts[:, 0, exposed] += gained - np.minimum(drift**2 * variance, most)

    def _take_out_factors(self, parts: Array) -> None:
        total = parts.sum(1)
        for factor, (exposed, beta) in self.exposure.items():
            residual = np.fmax(total[:, factor] - parts[:, -1, factor], 0)
            parts[:, -1, exposed] += beta[:, None, None] ** 2 * residual[:, None]
        parts[:, -1] = np.minimum(parts[:, -1], total)
        parts[:, :-1] *= (1 - parts[:, -1] / total)[:, None]
