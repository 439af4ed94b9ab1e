"""The catalog: one TOML file that describes a store, its sources and its model."""

import glob
import os
import tomllib
from pathlib import Path
from typing import Any, Self

from pydantic import Field, PrivateAttr, model_validator

from mqdist.schema.errors import InputError
from mqdist.schema.section import Section
from mqdist.schema.session import Session
from mqdist.schema.settings import Model, Preparation
from mqdist.schema.source import Source
from mqdist.schema.upkeep import Upkeep


class Catalog(Section):
    store: str = Field(min_length=1)
    storage_options: dict[str, Any] = Field(default_factory=dict, repr=False)
    session: Session = Session()
    source: tuple[Source, ...] = ()
    prepare: Preparation = Preparation()
    model: Model = Model()
    run: Upkeep = Upkeep()
    _path: str = PrivateAttr("")

    @property
    def path(self) -> str:
        """The file that it was read from, by which a shared store tells catalogs apart."""
        return self._path

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.session.daily:  # sections are frozen, and these two learn their defaults only here
            self.__dict__.update(
                prepare=self.prepare.for_daily_bars(), model=self.model.for_daily_bars()
            )
        elif self.model.lags >= (room := self.session.longest_stretch):
            raise ValueError(
                f"lags = {self.model.lags} does not fit the trading window of {room} bars in a "
                "row. Lower lags in [model], or widen start and end in [session]."
            )
        if self.prepare.martingalise == "pair" and self.model.method != "paper":
            raise ValueError('martingalise = "pair" needs method = "paper". Use "own" instead.')
        if self.prepare.variance == "range" and self.model.layout == "factor":
            raise ValueError('a residual has no high or low. Remove variance = "range".')
        return self


def load_catalog(path: str | os.PathLike[str]) -> Catalog:
    """Read a catalog, with its paths made absolute."""
    try:
        given = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give the path of a TOML catalog.") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid UTF-8 TOML: {error}. Correct it there.") from None
    catalog = Catalog.parse(given, str(path))
    catalog._path = os.path.abspath(path)
    folder = str(Path(path).absolute().parent)
    sources = tuple(
        source.model_copy(update={"files": _anchored(source.files, glob.escape(folder))})
        for source in catalog.source
    )
    return catalog.model_copy(update={"store": _anchored(catalog.store, folder), "source": sources})


def _anchored(path: str, folder: str) -> str:
    if "://" in path:
        return path
    return os.path.normpath(os.path.join(folder, os.path.expanduser(path)))
