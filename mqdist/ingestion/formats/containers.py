"""From a file to the tables in it. Formats are recognised by content, not by extension."""

import bz2
import csv
import gzip
import io
import lzma
import os
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from functools import partial
from typing import IO, Any

import pyarrow as pa

from mqdist.ingestion.formats import limits
from mqdist.ingestion.formats.columnar import arrow_stream_table, feather_table, parquet_table
from mqdist.ingestion.formats.delimited import Opener, splits_at_newlines, text_table
from mqdist.ingestion.formats.dialect import encoding_of
from mqdist.ingestion.formats.files import SourceFile
from mqdist.ingestion.formats.json_text import is_json, json_table
from mqdist.ingestion.formats.table import Table
from mqdist.ingestion.formats.unreadable import refuse_if_unreadable
from mqdist.schema.errors import InputError, optional
from mqdist.schema.section import suggest
from mqdist.schema.source import Source

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_COLUMNAR = {b"PAR1": parquet_table, b"ARROW1": feather_table, b"\xff" * 4: arrow_stream_table}
_COMPRESSED: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\x28\xb5\x2f\xfd": lambda raw: pa.CompressedInputStream(raw, "zstd"),
    b"\x50\x2a\x4d\x18": lambda raw: pa.CompressedInputStream(raw, "zstd"),  # a skippable frame
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


@dataclass(frozen=True)
class Member:
    """A file, a file in an archive, or a sheet. Its table is None if it has no rows."""

    name: str
    table: Callable[[], Table | None]


def _head(opener: Opener) -> bytes:
    with opener() as stream:
        return stream.read(4096)


def is_splittable(file: SourceFile, source: Source) -> bool:
    """Whether ranges of the file's bytes can be read on their own."""
    if not file.can_seek:
        return False
    head = _head(file.open)
    delimited = not head.startswith((*_ZIP, *_COLUMNAR, *_COMPRESSED)) and not is_json(head)
    return delimited and splits_at_newlines(head, source)


@contextmanager
def members(file: SourceFile, source: Source) -> Iterator[list[Member]]:
    with file.seekable() as copy, _members(copy, source) as inside:
        yield inside


@contextmanager
def _members(file: SourceFile, source: Source) -> Iterator[list[Member]]:
    if not _head(file.open).startswith(_ZIP):
        yield [Member("", partial(_table, file.open, source))]
        return
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        entries = sorted(archive.infolist(), key=lambda entry: entry.filename)
        if any(entry.flag_bits & 1 for entry in entries):
            raise InputError("this archive needs a password. Unpack it.")
        if {"xl/workbook.bin", "content.xml"} & set(archive.namelist()):
            raise InputError("this is an xlsb or OpenDocument workbook. Save it as xlsx or CSV.")
        workbook = "xl/workbook.xml" in archive.namelist()
        most = limits.WORKBOOK_BYTES if workbook else limits.UNPACKED_BYTES
        limits.check_unpacked(sum(entry.file_size for entry in entries), file.size, most)
        if workbook:
            with tempfile.TemporaryDirectory() as folder:
                yield _sheets(stream, folder, source)
        else:
            yield [
                Member(entry.filename, partial(_table, partial(archive.open, entry), source))
                for entry in entries
                if not entry.is_dir() and not os.path.basename(entry.filename).startswith(".")
            ]


def _table(opener: Opener, source: Source) -> Table | None:
    head = _head(opener)
    for magic, decompress in _COMPRESSED.items():
        if head.startswith(magic):
            opener = partial(_unpacked, opener, decompress)
            head = _head(opener)
            break
    for magic, table in _COLUMNAR.items():
        if head.startswith(magic):
            return table(opener)
    if head.startswith((*_ZIP, *_COMPRESSED)):
        raise InputError("this is one archive inside another. Unpack it.")
    if is_json(head):
        return json_table(opener, source.encoding or encoding_of(head))
    refuse_if_unreadable(head)
    return text_table(opener, source)


class _Metered(io.RawIOBase):
    """A decompressed stream that stops at the limits."""

    def __init__(self, stream: IO[bytes], packed: IO[bytes]) -> None:
        self._stream, self._packed, self._size = stream, packed, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._stream.readinto(buffer)  # type: ignore[attr-defined]
        self._size += count
        limits.check_unpacked(self._size, self._packed.tell())
        return count


@contextmanager
def _unpacked(opener: Opener, decompress: Callable[[Any], Any]) -> Iterator[IO[bytes]]:
    with opener() as packed, decompress(packed) as stream:
        yield io.BufferedReader(_Metered(stream, packed))


def _sheets(stream: IO[bytes], folder: str, source: Source) -> list[Member]:
    """Each sheet as delimited text, so that titles and headers are found in one way."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
        book = optional("openpyxl", "xlsx").load_workbook(stream, read_only=True, data_only=True)
    if source.sheet is not None and source.sheet not in book.sheetnames:
        raise InputError(
            f"it has no sheet {source.sheet!r}. {suggest(source.sheet, book.sheetnames)}"
        )
    as_text = source.model_copy(update={"encoding": "utf-8", "separator": None})

    def table(sheet: Any, path: str) -> Table | None:
        sheet.reset_dimensions()  # some programs state them wrongly
        with open(path, "w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows(map(_cell, row) for row in sheet.iter_rows(values_only=True))
        found = text_table(SourceFile(path, 0, "").open, as_text)
        return found and replace(found, facts={"format": "xlsx", "sheet": sheet.title})

    return [
        Member(sheet.title, partial(table, sheet, os.path.join(folder, str(i))))
        for i, sheet in enumerate(book.worksheets)
        if sheet.title == source.sheet or (source.sheet is None and sheet.sheet_state == "visible")
    ]


def _cell(value: Any) -> Any:
    if isinstance(value, time):
        return _cell(datetime.combine(datetime(2000, 1, 1), value)).time()
    if isinstance(value, datetime) and not 5_000 < value.microsecond < 995_000:
        # Excel keeps times as fractions of a day, which can fall just short of the second.
        return (value + timedelta(milliseconds=500)).replace(microsecond=0)
    return " ".join(value.splitlines()) if isinstance(value, str) else value
