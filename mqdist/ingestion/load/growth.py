"""Telling a file that only grew from one that was also changed, by a digest of its bytes."""

from typing import BinaryIO

import xxhash

from mqdist.ingestion.formats.containers import is_splittable
from mqdist.ingestion.formats.files import SourceFile, reading
from mqdist.schema.source import Source
from mqdist.store.bars.ledger import Bookmark

# A shorter file is read whole in no time, and its layout may be detected otherwise as it grows.
LEAST_BYTES = 1 << 20
_CHUNK_BYTES = 1 << 18


def content_digest(file: SourceFile, source: Source) -> str:
    """Empty if reading could not go on from the file's end. A server would send it twice."""
    if not file.is_local or file.size < LEAST_BYTES:
        return ""
    with reading(file.name):
        if not is_splittable(file, source):
            return ""
        state = xxhash.xxh3_128()
        with file.open() as stream:
            return state.hexdigest() if _take_in(state, stream, file.size) else ""


def grown(file: SourceFile, bookmark: Bookmark) -> str | None:
    """The file's new `content_digest`, or None if its bytes before the bookmark have changed."""
    state = xxhash.xxh3_128()
    with reading(file.name), file.open() as stream:
        if not _take_in(state, stream, bookmark.size) or state.hexdigest() != bookmark.digest:
            return None
        return state.hexdigest() if _take_in(state, stream, file.size - bookmark.size) else ""


def _take_in(state: xxhash.xxh3_128, stream: BinaryIO, size: int) -> bool:
    """Digest so many bytes. Whether they were all there, and end with a whole line."""
    chunk = b"\n"
    while size and (chunk := stream.read(min(size, _CHUNK_BYTES))):
        state.update(chunk)
        size -= len(chunk)
    return chunk.endswith(b"\n")
