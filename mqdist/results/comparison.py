"""Whether two runs were made in the same way, so that a change between them is the market's."""

import json
from collections.abc import Mapping
from typing import Any

from mqdist.schema.settings import FOR_FORECASTS, IN_FIRST_RELEASE


def method_changes(before: Mapping[Any, Any], after: Mapping[Any, Any]) -> list[str]:
    """What differs between two runs, given their attributes."""
    changes = []
    if before["mqdist_version"] != after["mqdist_version"]:
        changes.append(f"mqdist {before['mqdist_version']} became {after['mqdist_version']}")
    old, new = (json.loads(attributes["settings"]) for attributes in (before, after))
    for section, keys in new.items():
        for key, value in keys.items():
            was = old.get(section, {}).get(key, IN_FIRST_RELEASE.get(key))
            if was != value and (was is not None or value) and key not in FOR_FORECASTS:
                changes.append(f"[{section}] {key} = {_shown(was)} became {_shown(value)}")
    return changes


def method_changed(changes: list[str], as_of: str) -> str:
    return (
        f"The method changed since the run of {as_of}: {'; '.join(changes)}. Differences between "
        "the two runs are no move in the market, so they are not compared."
    )


def _shown(value: Any) -> str:
    return {"inf": "inf", "None": "unset"}.get(str(value)) or json.dumps(value, ensure_ascii=False)
