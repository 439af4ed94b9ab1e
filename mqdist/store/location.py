"""A path on a local disk or behind fsspec, with atomic writes and errors in plain words."""

import fnmatch
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote

from mqdist.schema.errors import InputError, MqdistError, StoreError

# A pasted secret may hold a slash, which a port and a path must not be mistaken for.
_LOGIN = re.compile(r"(?<=://)([^/:@\s]+)(?::(?!\d+/)([^@\s]*))?@")
_SECRET_NAME = re.compile("key|secret|token|passw|credential|connection_string|authoriz", re.I)


def redact(text: str) -> str:
    """Hide the credentials that a URL can carry."""
    return re.sub(r"(://[^\s?]+\?)\S+=\S+", r"\1***", _LOGIN.sub("***@", text))


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and _SECRET_NAME.search(name):
            yield value


@dataclass(frozen=True, repr=False)
class Location:
    url: str
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)

    @classmethod
    def of(cls, url: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> Self:
        text, options = os.fspath(url).removeprefix("file://"), dict(options or {})
        if "://" not in text:
            text = os.path.abspath(os.path.expanduser(text))
        elif text.startswith(("s3://", "s3a://")) and (login := _LOGIN.search(text)):
            # s3fs would take them for a part of the bucket's name.
            options |= {"key": unquote(login[1]), "secret": unquote(login[2] or "")}
            text = _LOGIN.sub("", text, count=1)
        return cls(text.rstrip("/"), options)

    def __repr__(self) -> str:
        return redact(self.url)

    def __truediv__(self, name: str) -> Self:
        return replace(self, url=f"{self.url}/{name}")

    @property
    def parent(self) -> Self:
        return replace(self, url=self.url.rpartition("/")[0])

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    def remote(self) -> tuple[Any, str]:
        """The fsspec file system and the path within it."""
        import fsspec

        try:
            # Other processes write to the store, so a remembered listing would be stale.
            return fsspec.url_to_fs(self.url, **{"use_listings_cache": False, **self.options})
        except (ImportError, ValueError) as error:
            raise InputError(
                f'{self}: {self._reason(error)}. Check the URL; for S3, pip install ".[s3]".'
            ) from None

    def _reason(self, error: Exception) -> str:
        """The error's text, without the credentials that a server or library may echo."""
        text = getattr(error, "strerror", None) or str(error) or type(error).__name__
        login = _LOGIN.search(self.url)
        aws = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
        secrets = [*_secrets(self.options), *_secrets(aws), login[2] if login else None]
        for secret in sorted(filter(None, secrets), key=len, reverse=True):
            text = text.replace(secret, "***")
        return redact(text).rstrip(".")

    @contextmanager
    def explained(self, action: str) -> Iterator[None]:
        """Turn a file system's failure, whatever its class, into a `StoreError`."""
        try:
            yield
        except MqdistError:
            raise
        except Exception as error:
            raise StoreError(
                f"Cannot {action} {self}: {self._reason(error)}. "
                "Check the free space, permissions and connection, then run again."
            ) from None

    def read(self) -> bytes | None:
        """The file's content, or None if it does not exist."""
        with self.explained("read"), suppress(FileNotFoundError):
            if self.is_local:
                return Path(self.url).read_bytes()
            fs, path = self.remote()
            return fs.cat_file(path)
        return None

    def write(self, *parts: bytes | memoryview, durable: bool = False) -> None:
        """Replace the file in one step. If `durable`, a power cut leaves the old or the new."""
        with self.explained("write"):
            if not self.is_local:
                return _write_remote(*self.remote(), b"".join(parts))
            partial = Path(f"{self.url}.{uuid.uuid4().hex}.partial")
            partial.parent.mkdir(parents=True, exist_ok=True)
            try:
                with partial.open("wb") as file:
                    file.writelines(parts)
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
                partial.replace(self.url)
            finally:
                partial.unlink(missing_ok=True)

    def create(self, content: bytes) -> bool:
        """Write a remote file unless it exists or another writer is creating it, and say which."""
        with self.explained("create"):
            fs, path = self.remote()
            _make_parent(fs, path)
            try:
                fs.pipe_file(path, content, mode="create")
            except Exception as error:
                if isinstance(error, FileExistsError) or _http_status(error) in (409, 412):
                    return False
                raise
        return True

    def read_json(self) -> Any:
        if (content := self.read()) is None:
            return None
        try:
            return json.loads(content)
        except ValueError:
            raise StoreError(f"{self} is damaged. Restore it from a backup.") from None

    def write_json(self, value: Any) -> None:
        self.write(json.dumps(value, indent=1).encode(), durable=True)

    def names(self) -> list[str]:
        """What the folder holds; nothing if it does not exist."""
        with self.explained("list"), suppress(FileNotFoundError):
            if self.is_local:
                return sorted(os.listdir(self.url))
            fs, path = self.remote()
            return sorted(p.rstrip("/").rpartition("/")[2] for p in fs.ls(path, detail=False))
        return []

    def remove(self) -> None:
        """Delete the file or folder, if it exists."""
        with self.explained("delete"), suppress(FileNotFoundError):
            if not self.is_local:
                _remove_remote(*self.remote())
            elif os.path.isdir(self.url):
                # A killed run's worker may add or rename a file meanwhile, so this may take two.
                shutil.rmtree(self.url, ignore_errors=True)
                shutil.rmtree(self.url)
            else:
                os.unlink(self.url)

    def remove_matching(self, pattern: str) -> None:
        """Delete what the folder holds under names that match a shell pattern."""
        for name in fnmatch.filter(self.names(), pattern):
            (self / name).remove()


def has_folders(fs: Any) -> bool:
    """As SFTP and FTP do. fsspec's object stores, which have none, are its asynchronous ones."""
    return not fs.async_impl


def _make_parent(fs: Any, path: str) -> None:
    if has_folders(fs) and not fs.isdir(parent := path.rpartition("/")[0]):
        if "/" in parent.strip("/"):
            _make_parent(fs, parent)
        try:
            fs.mkdir(parent)
        except Exception:
            if not fs.isdir(parent):  # or else another writer was first
                raise


def _write_remote(fs: Any, path: str, content: bytes) -> None:
    """An object appears whole. A file grows as it is written, so it gets its name afterwards."""
    if not has_folders(fs):
        fs.pipe_file(path, content)
        return
    _make_parent(fs, path)
    fs.pipe_file(partial := f"{path}.{uuid.uuid4().hex}.partial", content)
    fs.mv(partial, path)


def _remove_remote(fs: Any, path: str) -> None:
    if has_folders(fs):
        if fs.exists(path):
            fs.rm(path, recursive=True)
        return
    # s3fs hides what a bulk delete was refused. Deleting the rest one by one brings the reason.
    if len(left := fs.find(path)) > 1:
        fs.rm(path, recursive=True)
        left = fs.find(path)
    for file in left:
        with suppress(FileNotFoundError):
            fs.rm_file(file)


def _http_status(error: BaseException) -> Any:
    """From botocore's error, which s3fs gives as the cause, or from Google's or Azure's."""
    response = getattr(error.__cause__ or error, "response", None)
    if isinstance(response, Mapping):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return getattr(error, "code", None) or getattr(error, "status_code", None)
