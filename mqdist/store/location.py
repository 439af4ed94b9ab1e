"""A path on a local disk or behind fsspec, with atomic writes and errors in plain words."""

import fnmatch
import json
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote

from mqdist.schema.errors import InputError, MqdistError, StoreBusyError, StoreError
from mqdist.store import remote

# A pasted secret may hold a slash, which a port and a path must not be mistaken for.
_LOGIN = re.compile(r"(?<=://)([^/:@\s]+)(?::(?!\d+/)([^@\s]*))?@")
_SECRET_NAME = re.compile("key|secret|token|passw|credential|connection_string|authoriz", re.I)

# The remote stores that this process holds, by URL. Each one's check raises if it has lost it.
HELD: dict[str, Callable[[], None]] = {}


def redact(text: str) -> str:
    """Hide the credentials that a URL can carry."""
    if "://" not in text:
        return text
    return re.sub(r"(://[^\s?]+\?)\S+=\S+", r"\1***", _LOGIN.sub("***@", text))


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and _SECRET_NAME.search(name):
            yield value


def _without_file_scheme(url: str) -> str:
    """The path of a URL such as file:///C:/My%20Data. Any other text stays as it is."""
    if (path := re.sub("^file://(localhost(?=/))?", "", url)) == url:
        return url
    if path.startswith("/") and re.fullmatch("[A-Za-z]:", os.path.splitdrive(path[1:])[0]):
        path = path[1:]
    literal = re.match("[^%]*[^/]*", path)  # up to the first folder that may hold an escape
    return path if literal and os.path.exists(literal[0]) else unquote(path)


@dataclass(frozen=True, repr=False)
class Location:
    url: str
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)

    @classmethod
    def of(cls, url: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> Self:
        text, options = _without_file_scheme(os.fspath(url)), dict(options or {})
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
        return type(self)(f"{self.url}/{name}", self.options)

    @property
    def parent(self) -> Self:
        return replace(self, url=self.url.rpartition("/")[0])

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    def remote(self) -> tuple[Any, str]:
        """The fsspec file system and the path within it."""
        import fsspec

        url, options = self.url, dict(self.options)
        if url.startswith(("ftp://", "sftp://", "ssh://")) and (login := _LOGIN.search(url)):
            # fsspec would send them with their escapes.
            given = zip(("username", "password"), login.groups(), strict=True)
            options |= {name: unquote(text) for name, text in given if text}
            url = _LOGIN.sub("", url, count=1)
        try:
            # Other processes write to the store, so a remembered listing would be stale.
            return fsspec.url_to_fs(url, **{"use_listings_cache": False, **options})
        except (ImportError, ValueError) as error:
            raise InputError(
                f'{self}: {self._reason(error)}. Check the URL. S3 needs pip install ".[s3]", '
                'and HTTP ".[http]".'
            ) from None

    def _reason(self, error: Exception) -> str:
        """The error's text, without the credentials that a server or library may echo."""
        text = getattr(error, "strerror", None) or str(error) or type(error).__name__
        password = (login[2] or "") if (login := _LOGIN.search(self.url)) else ""
        aws = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
        secrets = [*_secrets(self.options), *_secrets(aws), password, unquote(password)]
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
            return remote.read(*self.remote())
        return None

    def write(self, *parts: bytes | memoryview, durable: bool = False) -> None:
        """Replace the file in one step. If `durable`, a power cut leaves the old or the new.

        A durable write commits something, so it also fails if another run has taken the store.
        """
        with self.explained("write"):
            if not self.is_local:
                return self._write_remote(b"".join(parts), durable)
            partial = f"{self.url}.{uuid.uuid4().hex}.partial"
            if not os.path.isdir(folder := os.path.dirname(partial)):
                os.makedirs(folder, exist_ok=True)
            try:
                with open(partial, "wb") as file:
                    file.writelines(parts)
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
                Path(partial).replace(self.url)
            except BaseException:
                Path(partial).unlink(missing_ok=True)
                raise

    def _write_remote(self, content: bytes, durable: bool) -> None:
        def confirmed() -> bytes:
            self._check_held()
            return content

        if not durable:
            remote.write(*self.remote(), content)
        elif not remote.swap(*self.remote(), confirmed):
            raise StoreBusyError(f"Another run replaced {self} meanwhile. Run again when it ends.")

    def _check_held(self) -> None:
        for store, check in list(HELD.items()):
            if self.url.startswith(f"{store}/"):
                check()

    def create(self, content: bytes) -> bool:
        """Write a file unless it exists or another writer is creating it, and say which."""
        with self.explained("create"), suppress(FileExistsError):
            if not self.is_local:
                return remote.create(*self.remote(), content)
            Path(self.url).parent.mkdir(parents=True, exist_ok=True)
            with open(self.url, "xb") as file:
                file.write(content)
            return True
        return False

    def read_json(self) -> Any:
        if (content := self.read()) is None:
            return None
        try:
            return json.loads(content)
        except ValueError:
            raise StoreError(f"{self} is damaged. Restore it, or delete its folder.") from None

    def write_json(self, value: Any) -> None:
        self.write(json.dumps(value, indent=1).encode(), durable=True)

    def names(self) -> list[str]:
        """What the folder holds; nothing if it does not exist."""
        with self.explained("list"), suppress(FileNotFoundError):
            if self.is_local:
                return sorted(os.listdir(self.url))
            return sorted(remote.names(*self.remote()))
        return []

    def remove(self) -> None:
        """Delete the file or folder, if it exists."""
        with self.explained("delete"), suppress(FileNotFoundError):
            if not self.is_local:
                self._check_held()
                remote.remove(*self.remote())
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
