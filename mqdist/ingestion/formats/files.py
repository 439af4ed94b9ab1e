"""The files that a source's pattern matches, here or behind fsspec."""

import glob
import io
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import xxhash

from mqdist.schema.errors import InputError, MqdistError
from mqdist.schema.source import Source
from mqdist.store.location import Location, redact
from mqdist.store.web import WebError, client

# What object stores and servers change when a file's content does.
_VERSION_KEYS = (
    *("ETag", "etag", "md5Hash", "mtime", "LastModified", "last_modified"),
    *("Last-Modified", "modify", "created"),
)
_WEB, _FTP = ("http://", "https://"), "ftp://"


@dataclass(frozen=True)
class SourceFile:
    path: str
    size: int
    version: str
    pattern: Location | None = None  # leads to the file system, if that is not the local one

    @property
    def is_local(self) -> bool:
        return self.pattern is None

    @property
    def name(self) -> str:
        """For messages: without credentials."""
        if self.pattern is None or "://" in self.path:
            return redact(self.path)
        return f"{self.pattern.url.partition('://')[0]}://{self.path.lstrip('/')}"

    def open(self) -> BinaryIO:
        if self.pattern is None:
            return open(self.path, "rb")
        # fsspec's own files lack parts of the standard interface, such as a limit to `readline`.
        return io.BufferedReader(self.pattern.remote()[0].open(self.path, "rb"), 1 << 16)

    @property
    def can_seek(self) -> bool:
        """Many web and FTP servers send a file only from its start."""
        return self.pattern is None or not self.pattern.url.startswith((*_WEB, _FTP))

    @contextmanager
    def seekable(self) -> Iterator["SourceFile"]:
        """The file itself, or a temporary copy if its server may not seek."""
        if self.pattern is None or self.can_seek:
            yield self
            return
        with tempfile.TemporaryDirectory() as folder:
            path = os.path.join(folder, "download")
            self.pattern.remote()[0].get_file(self.path, path)
            yield SourceFile(path, os.path.getsize(path), self.version)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Name the file in whatever goes wrong, since each format fails in classes of its own."""
    try:
        yield
    except InputError as error:
        error.args = (f"{name}: {error}",)
        raise
    except Exception as error:
        # fsspec wraps some of a web server's answers in a FileNotFoundError.
        if cause := next((e for e in (error, error.__cause__) if isinstance(e, WebError)), None):
            raise InputError(
                f"{name}: {redact(str(cause))}. Check the URL, and any login in storage_options; "
                "if they are right, try again later."
            ) from None
        if isinstance(error, MqdistError | MemoryError):
            raise
        raise InputError(
            f"{name}: cannot be read ({redact(str(error))[:200] or type(error).__name__}). "
            "Check that it is complete and readable, or leave it out of the pattern."
        ) from error


def find_files(source: Source) -> list[SourceFile]:
    """The matching files by name. A folder stands for all the files below it."""
    pattern = Location.of(source.files, source.storage_options)
    with reading(str(pattern)):
        files = list(_local(pattern.url) if pattern.is_local else _remote(pattern))
    # Hidden files, Excel's lock files and Spark's markers are not data.
    files = [f for f in files if not os.path.basename(f.path).startswith((".", "~$", "_SUCCESS"))]
    if not files:
        raise InputError(
            f"No file matches {pattern}. Correct files in [[source]]; "
            "a relative path starts at the catalog's folder."
        )
    return sorted(files, key=lambda file: file.path)


def _local(pattern: str) -> Iterator[SourceFile]:
    paths = [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True)
    if len(paths) == 1 and os.path.isdir(paths[0]):
        paths = glob.glob(os.path.join(glob.escape(paths[0]), "**"), recursive=True)
    for path in paths:
        info = os.stat(path)
        if stat.S_ISREG(info.st_mode):
            yield SourceFile(path, info.st_size, f"{info.st_size} {info.st_mtime_ns}")


def _remote(pattern: Location) -> Iterator[SourceFile]:
    if pattern.url.startswith(_FTP):  # threads cannot share a connection, and idle ones close
        pattern = replace(pattern, options={"skip_instance_cache": True, **pattern.options})
    elif pattern.url.startswith(_WEB):
        pattern = replace(pattern, options={"get_client": client, **pattern.options})
    fs, path = pattern.remote()
    found = fs.glob(path, detail=True)
    if len(found) == 1 and next(iter(found.values()))["type"] == "directory":
        found = fs.find(next(iter(found)), detail=True)
    for name, info in found.items():
        if info["type"] == "file":
            if info.get("size") is None:  # a web page's list of links
                info = fs.info(name)
            version = next((info[key] for key in _VERSION_KEYS if info.get(key)), "")
            if not version and pattern.url.startswith(_WEB):
                version = _content_digest(fs, name)
            yield SourceFile(name, info["size"] or 0, f"{info['size']} {version}", pattern)


def _content_digest(fs: Any, path: str) -> str:
    content = xxhash.xxh3_64()
    with fs.open(path, "rb", block_size=0) as stream:
        while chunk := stream.read(1 << 20):
            content.update(chunk)
    return content.hexdigest()
