"""Listing on FTP, where fsspec takes every error reply for a missing file or an empty folder.

Servers differ in their reply for a missing path. So a path is absent only if its parent can be
listed and lacks it, or is absent itself.
"""

import ftplib
from typing import Any


def names(fs: Any, path: str) -> list[str]:
    """What the folder holds; nothing if it is absent."""
    try:
        return _listed(fs.ftp, path)
    except ftplib.Error:
        if is_absent(fs, path):
            return []
        raise


def is_absent(fs: Any, path: str) -> bool:
    parent, _, name = path.rpartition("/")
    return bool(name) and name not in names(fs, parent or "/")


def _listed(connection: ftplib.FTP, path: str) -> list[str]:
    try:
        entries = connection.mlsd(path)
        return [name for name, facts in entries if facts.get("type") not in ("cdir", "pdir")]
    except ftplib.error_perm:  # as from a server without MLSD
        lines: list[str] = []
        connection.dir(path, lines.append)
    # The name follows eight columns, or three on Windows, where a line begins with a date.
    found = (line.split(maxsplit=3 if line[:1].isdigit() else 8) for line in lines)
    return [cells[-1] for cells in found if len(cells) > 3 and cells[-1] not in (".", "..")]
