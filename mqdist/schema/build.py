"""The name of the installed code, by which stored results and workers are matched to it."""

import hashlib
import os
from pathlib import Path

from mqdist.schema.version import VERSION

# These only show results, so a change to them keeps what is stored.
_PRESENTATION = {"cli", "plots", "reproduce"}


def source_digest(package: Path) -> str:
    """The same wherever the package is installed, and whatever ends its lines."""
    state = hashlib.sha256()
    for folder, folders, names in os.walk(package):
        folders[:] = sorted(f for f in folders if f.isidentifier() and f not in _PRESENTATION)
        for name in sorted(names):
            if name.endswith(".py") and name[:-3].isidentifier():
                with open(os.path.join(folder, name), "rb") as file:
                    state.update(name.encode() + b"\0" + file.read().replace(b"\r\n", b"\n"))
    return state.hexdigest()[:12]


# Taken on import, so that a process that outlives an upgrade still names the code that it runs.
_BUILD = f"{VERSION}+{source_digest(Path(__file__).parents[1])}"


def build() -> str:
    """The version, and a digest of the source that computes and stores results."""
    return _BUILD
