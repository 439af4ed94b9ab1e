"""What all sections of a catalog share: no unknown keys, and errors in plain words."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError, model_validator

from mqdist.schema.errors import InputError


def suggest(word: str, choices: Any) -> str:
    """A sentence that points from a misspelt name to the right one."""
    names = sorted(choices)
    if close := get_close_matches(word, names, n=1):
        return f"Did you mean {close[0]!r}?"
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(
            f"{name!r} is not a time zone. Use a name such as 'America/New_York' or 'UTC'."
        ) from None
    return name


Zone = Annotated[str, AfterValidator(_known_zone)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _no_unknown_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggest(key, cls.model_fields)}")
        return given

    @classmethod
    def parse(cls, given: Mapping[str, Any], where: str) -> Self:
        """Validate `given`; `where` names the file or function that it came from."""
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(str(p + 1) if isinstance(p, int) else p for p in first["loc"])
            problem = first["msg"].removeprefix("Value error, ")
            if first["type"] == "missing":
                problem = "this key is required. Add it."
            raise InputError(": ".join(filter(None, (where, place, problem)))) from None
