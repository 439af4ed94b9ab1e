"""Writing and deleting through fsspec, whose file systems differ in what they promise."""

import uuid
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from mqdist.store import ftp

_LOST_RACE, _NOT_IMPLEMENTED = (409, 412), 501
# An upload's time limit is this many seconds, and one more for every so many bytes.
UPLOAD_SECONDS, SLOWEST_BYTES_PER_SECOND = 60.0, 1e5


def has_folders(fs: Any) -> bool:
    """As SFTP and FTP do. fsspec's object stores, which have none, are its asynchronous ones."""
    return not fs.async_impl


async def _answered(upload: Callable[[], Awaitable[object]], size: int) -> None:
    """Upload, and once more if there is no answer in time.

    s3fs's own limits do not cover this wait, so a lost answer would hold the store for ever.
    """
    import asyncio

    seconds = UPLOAD_SECONDS + size / SLOWEST_BYTES_PER_SECOND
    for _ in range(2):
        with suppress(TimeoutError):
            await asyncio.wait_for(upload(), seconds)
            return
    raise ConnectionError(f"no answer in {2 * seconds:.0f} s")


def _put(fs: Any, path: str, content: bytes, **condition: str) -> None:
    from fsspec.asyn import sync

    if has_folders(fs):
        fs.pipe_file(path, content, **condition)
    else:
        sync(fs.loop, _answered, lambda: fs._pipe_file(path, content, **condition), len(content))


def write(fs: Any, path: str, content: bytes) -> None:
    """An object appears whole. A file grows as it is written, so it gets its name afterwards."""
    if not has_folders(fs):
        _put(fs, path, content)
        return
    _make_parent(fs, path)
    fs.pipe_file(growing := f"{path}.{uuid.uuid4().hex}.partial", content)
    fs.mv(growing, path)


def read(fs: Any, path: str) -> bytes | None:
    """None only if the file is surely absent."""
    try:
        return fs.cat_file(path)
    except FileNotFoundError as error:
        if _is_ftp(fs) and not ftp.is_absent(fs, path):
            raise OSError(str(error.__cause__ or "the server refused")) from None
        return None


def names(fs: Any, path: str) -> list[str]:
    if _is_ftp(fs):
        return ftp.names(fs, path)
    return [name.rstrip("/").rpartition("/")[2] for name in fs.ls(path, detail=False)]


def _is_ftp(fs: Any) -> bool:
    return bool(fs.protocol == "ftp")


def create(fs: Any, path: str, content: bytes) -> bool:
    """False if the file exists, or another writer is creating it."""
    _make_parent(fs, path)
    return _won(lambda: _put(fs, path, content, mode="create"))


def swap(fs: Any, path: str, content: Callable[[], bytes]) -> bool:
    """Write `content()`, unless another writer replaces the file after that call begins.

    However late the request arrives, S3 then refuses it. Other servers take it as it comes.
    """
    if "s3" not in fs.protocol:
        write(fs, path, content())
        return True
    try:
        tag = fs.info(path, refresh=True)["ETag"]
        # Some servers that are like S3 match a tag only without its quotes.
        conditions = [{"IfMatch": form} for form in dict.fromkeys([tag, tag.strip('"')])]
    except FileNotFoundError:
        conditions = [{"mode": "create"}]
    new = content()
    try:
        won = any(_won(partial(_put, fs, path, new, **condition)) for condition in conditions)
        # A request that is repeated, because its answer was lost, is refused by its own write.
        return won or fs.cat_file(path) == new
    except Exception as error:
        if _http_status(error) != _NOT_IMPLEMENTED:
            raise
    write(fs, path, new)
    return True


def remove(fs: Any, path: str) -> None:
    if has_folders(fs):
        if not ftp.is_absent(fs, path) if _is_ftp(fs) else fs.exists(path):
            fs.rm(path, recursive=True)
        return
    # s3fs hides what a bulk delete was refused. Deleting the rest one by one brings the reason.
    if len(left := fs.find(path)) > 1:
        fs.rm(path, recursive=True)
        left = fs.find(path)
    for file in left:
        with suppress(FileNotFoundError):
            fs.rm_file(file)


def _make_parent(fs: Any, path: str) -> None:
    if has_folders(fs) and not fs.isdir(parent := path.rpartition("/")[0]):
        if "/" in parent.strip("/"):
            _make_parent(fs, parent)
        try:
            fs.mkdir(parent)
        except Exception:
            if not fs.isdir(parent):  # or else another writer was first
                raise


def _won(conditional_write: Callable[[], object]) -> bool:
    try:
        conditional_write()
    except Exception as error:
        if isinstance(error, FileExistsError) or _http_status(error) in _LOST_RACE:
            return False
        raise
    return True


def _http_status(error: BaseException) -> Any:
    """From botocore's error, which s3fs gives as the cause, or from Google's or Azure's."""
    response = getattr(error.__cause__ or error, "response", None)
    if isinstance(response, Mapping):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return getattr(error, "code", None) or getattr(error, "status_code", None)
