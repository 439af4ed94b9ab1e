"""What one calibration covers: its assets and days, checked against the stored bars."""

from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any, Self

import numpy as np

from mqdist.model.layout import Layout
from mqdist.results.locating import owner_of
from mqdist.schema.arrays import Array
from mqdist.schema.build import build
from mqdist.schema.catalog import Catalog
from mqdist.schema.errors import InputError
from mqdist.schema.settings import Model, Preparation
from mqdist.store.bars import BarStore
from mqdist.store.bars.strays import without_strays
from mqdist.store.digest import digest
from mqdist.store.runs import Owner, Run


@dataclass(frozen=True, eq=False)
class Scope:
    catalog: Catalog
    bars: BarStore
    layout: Layout
    days: Array  # those that may be used
    fitted: Array  # which of them lie in the model's date range

    @classmethod
    def of(cls, catalog: Catalog, bars: BarStore, until: date | None = None) -> Self:
        """Reads nothing but the manifest of the bars."""
        model, window = catalog.model, catalog.prepare.warm_up
        if bars.session != catalog.session:
            raise InputError(
                f"The bars in {bars.location} were ingested with another [session]. Use `mqdist "
                "run` or `mqdist ingest` to read them again, or restore the session."
            )
        early = bars.days <= np.datetime64(min(until or date.max, model.end or date.max))
        present = bars.present[:, early]
        solid = without_strays(bars.days, present.max(axis=0, initial=0))
        layout = Layout(_listed(bars, present[:, solid] > 0, model), model)
        present = present[[name in layout.index for name in bars.assets]]
        solid = without_strays(bars.days, present.max(axis=0, initial=0))
        traded = present[:, solid] > 0
        longest, needed = traded.sum(1).max(initial=0), window + model.min_days
        if bars.session.daily and longest <= needed + model.lags:
            raise InputError(
                f"The history has {longest} days{f' until {until}' if until else ''}, and needs "
                f"over {needed + model.lags}: lags = {model.lags}, then min_days = "
                f"{model.min_days} to fit. Add bars, or lower them in [model]."
            )
        if longest < needed:
            raise InputError(
                f"The history has {longest} days{f' until {until}' if until else ''}, and "
                f"{needed} are needed: window = {window} to normalise, then "
                f"min_days = {model.min_days} to fit. Add bars, or lower window in [prepare]."
            )
        days = bars.days[: solid.stop]
        if not (fitted := model.chosen_days(days) & (days >= days[solid.start])).any():
            raise InputError(
                f"start = {model.start} is after the last usable day, {days[-1]}. Move it."
            )
        return cls(catalog, bars, layout, days, fitted)

    def check_size(self) -> Self:
        """Refuse a job that is too large. Apart from `of`, as it imports the estimators."""
        from mqdist.estimation.methods import checked_size
        from mqdist.jobs.footprint import check_memory

        check_memory(checked_size(self.layout), self.bars.session.bars)
        return self

    def new_run(self, name: str, backfill: bool) -> Run:
        model, (catalog, settings, family, former) = self.layout.model, self.owner
        about = self.as_of, model.layout, model.method, settings, self.fingerprint
        return Run(name, *about, backfill, catalog, family, former)

    @property
    def as_of(self) -> str:
        return str(self.days[-1])

    @cached_property
    def preparation(self) -> Preparation:
        return self.catalog.prepare.for_model(self.catalog.model)

    @property
    def settings(self) -> dict[str, Any]:
        session, model = self.catalog.session, self.catalog.model
        sections = {"session": session, "prepare": self.preparation, "model": model}
        return {name: part.model_dump(mode="json") for name, part in sections.items()}

    @cached_property
    def owner(self) -> Owner:
        return owner_of(self.catalog, self.bars.location)

    @property
    def settings_digest(self) -> str:
        return self.owner.settings

    @cached_property
    def fingerprint(self) -> str:
        """Changes whenever a new calibration could give another result.

        Days on which only other assets trade, such as those of another catalog, do not count.
        """
        assets, own = self.layout.assets, [name in self.layout.index for name in self.bars.assets]
        days = self.days[self.bars.present[own, : len(self.days)].any(axis=0)]
        blocks = np.unique(self.bars.session.block_of(days)).tolist()
        stored = assets[:-1] if self.layout.in_market else assets
        content = [self.bars.digest(asset, block) for asset in stored for block in blocks]
        trading = self.bars.trading(days)
        return digest(assets, content, trading, self.as_of, self.settings_digest, build())


def _listed(bars: BarStore, traded: Array, model: Model) -> list[str]:
    """An asset that lists after the last day is later data, unless the model asks for it."""
    named = {*model.factors, *model.sectors, *(model.assets or ())}.union(
        *model.sectors.values(), *(model.pairs or ())
    )
    listed = [a for a, days in zip(bars.assets, traded, strict=True) if a in named or days.any()]
    if not listed:
        raise InputError(f"The bars begin on {bars.days[0]}. Choose a later date.")
    return listed
