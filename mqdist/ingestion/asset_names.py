"""Signs that one instrument is stored under several names, or that a source names one in vain."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from mqdist.schema.source import Source, matches

_YEAR = r"(?:19|20)\d\d"
_MONTH_NAME = (
    r"(?i:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_PERIOD = re.compile(
    rf"(?:(?<![A-Za-z]){_MONTH_NAME}|{_MONTH_NAME}(?=[-_. ]?\d\d))"
    rf"(?:[-_. ]?(?:{_YEAR}|\d\d))?(?![A-Za-z\d])"
    rf"|(?:(?<![^-_. ])(?:[01]?\d|[QH][1-4])[-_. ]?)?{_YEAR}"
    rf"(?:[-_. ]?(?:[01]\d(?:[-_.]?[0-3]\d)?|[QH][1-4]|{_MONTH_NAME})|[-_. ]\d)?(?!\d)"
    r"|(?<=[-_. ])(?:\d\d[-_.]?)?\d\d(?![A-Za-z\d])"
)
_SEPARATORS = "-_. "
_JOINING = (
    rf"^(.+?)[-_. ]*{_YEAR}",
    r"^(.+?)[-_ ](?:[A-Za-z]{3}|\d)[-_ \d]*(?:\.|$)",
    r"^(.+)[-_ ]",
    rf"{_YEAR}[-_ ]*([^.]+)",
)


def lookalikes(
    assets: Sequence[str], present: NDArray[np.bool_], among: Collection[str] | None = None
) -> list[str]:
    """Warnings of names that differ only by case, or only by a period and never overlap.

    `present` is (asset, day). Only groups with a name `among` the given ones are reported.
    """
    days = {name: row for name, row in zip(assets, present, strict=True) if row.any()}

    def groups(key: Callable[[str], str]) -> Iterator[list[str]]:
        alike = defaultdict(list)
        for name in sorted(days):
            alike[key(name)].append(name)
        for names in alike.values():
            if len(names) > 1 and (among is None or any(name in among for name in names)):
                yield names

    warnings = []
    for first, *others in groups(str.casefold):
        entries = ", ".join(f"{_quoted(name)} = {_quoted(first)}" for name in others)
        warnings.append(
            f"The assets {_listed([first, *others])} differ only by letter case. If they are one, "
            f"add rename = {{ {entries} }} to [[source]]."
        )
    for names in groups(_undated):
        # Files that are cut at midnight in another zone share the day of the cut.
        shared = np.count_nonzero(np.sum([days[name] for name in names], axis=0) > 1)
        seams = len(names) - 1 if min(days[name].sum() for name in names) > 5 else 0
        if shared <= seams and re.search(r"[^\W\d_]", stem := _undated(names[0])):
            warnings.append(
                f"The assets {_listed(names)} differ only by a year or month, and never overlap. "
                f"If they are one, add asset_pattern = '{_joining_pattern(names)}' to [[source]], "
                f"or if a column names them, rename each to {_quoted(stem)}."
            )
    return warnings


def unmatched(source: Source, assets: Collection[str]) -> list[str]:
    """Warnings of entries in `symbols` that no asset answers to."""
    if source.asset is not None:
        return []
    known = {*assets, *(old for old, new in source.rename.items() if new in assets)}
    return [
        f"No asset matches {pattern!r} in symbols of [[source]]. Correct it, or remove symbols "
        "to see the names that the files have."
        for pattern in source.symbols or ()
        if not any(matches(name, pattern) for name in known)
    ]


def _undated(name: str) -> str:
    return _PERIOD.sub("", name).strip(_SEPARATORS)


def _joining_pattern(names: Sequence[str]) -> str:
    """A pattern that drops the period from these names, and if possible from other assets' too."""
    dated = max(names, key=len)
    stem = next(filter(None, (part.strip(_SEPARATORS) for part in _PERIOD.split(dated))))
    for pattern in _JOINING:
        if all((found := re.search(pattern, name)) and found[1] == stem for name in names):
            return pattern
    return f"({re.escape(stem)})"


def _quoted(name: str) -> str:
    return json.dumps(name, ensure_ascii=False)


def _listed(names: Sequence[str]) -> str:
    if len(names) > 3:
        return f"{', '.join(names[:3])} and {len(names) - 3} more"
    return f"{', '.join(names[:-1])} and {names[-1]}"
