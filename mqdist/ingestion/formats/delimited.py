"""Delimited text, parsed by Arrow a few megabytes at a time, with every row's line number."""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from mqdist.ingestion.formats import limits
from mqdist.ingestion.formats.dialect import Dialect, cells_of, dialect_of, encoding_of, tidied
from mqdist.ingestion.formats.table import Batch, Table, Wanted
from mqdist.schema.source import Source

CHUNK_BYTES = 1 << 24
_HEAD_BYTES = 1 << 16
_TYPES = {
    "number": pa.float64(),
    "text": pa.string(),
    "name": pa.dictionary(pa.int32(), pa.string()),
}

Opener = Callable[[], AbstractContextManager[IO[bytes]]]


def splits_at_newlines(head: bytes, source: Source) -> bool:
    """Whether the byte of a line feed, and only that, ends a line."""
    ascii_like = "\n,".encode(source.encoding or encoding_of(head)).endswith(b"\n,")
    return ascii_like and not (b"\r" in head and re.search(rb"\r[^\n]", head))


def text_table(opener: Opener, source: Source) -> Table | None:
    with opener() as stream:
        head = stream.read(_HEAD_BYTES)
        whole = len(head) < _HEAD_BYTES
        while not whole and len(head.splitlines()) < 40 + 2 * source.skip_rows:
            more = stream.read(limits.LINE_BYTES)
            head, whole = head + more, len(more) < limits.LINE_BYTES
            if len(head) - max(head.rfind(b"\n"), head.rfind(b"\r")) > limits.LINE_BYTES:
                raise limits.long_line()
    encoding, as_bytes = source.encoding or encoding_of(head), splits_at_newlines(head, source)
    western = as_bytes and not source.encoding and encoding in ("utf-8", "cp1252")
    stated = None if western else encoding
    text = tidied(_decoded(head, stated))
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if (dialect := dialect_of(lines if whole else lines[:-1], source)) is None:
        return None
    facts = {"encoding": encoding, "separator": repr(dialect.separator)}
    facts["title and header lines"] = str(dialect.skipped)
    chunks = partial(_chunks, opener, stated, as_bytes, dialect.skipped)

    def batches(wanted: Wanted, decimal: str, span: tuple[int, int] | None) -> Iterator[Batch]:
        line = 0 if span and span[0] else dialect.skipped
        for chunk in chunks(span):
            batch = _parse(_regular(chunk, dialect), dialect, wanted, decimal, line)
            line = batch.last_line
            yield batch

    return Table(dialect.header, list(zip(*dialect.sample, strict=True)), batches, facts)


def _chunks(
    opener: Opener, encoding: str | None, as_bytes: bool, skipped: int, span: tuple[int, int] | None
) -> Iterator[bytes]:
    """Whole lines in UTF-8. A span holds the lines that begin within it."""
    with opener() as raw:
        stream: Any = raw if as_bytes else io.TextIOWrapper(raw, encoding, "replace")
        newline = b"\n" if as_bytes else "\n"
        if span and span[0]:
            stream.seek(span[0] - 1)
            skipped = 1
        for _ in range(skipped):
            stream.readline(limits.LINE_BYTES)
        while (size := min(CHUNK_BYTES, span[1] - stream.tell()) if span else CHUNK_BYTES) > 0:
            if not (chunk := stream.read(size)):
                return
            if not chunk.endswith(newline):
                if len(rest := stream.readline(limits.LINE_BYTES)) == limits.LINE_BYTES:
                    raise limits.long_line()
                chunk += rest
            if as_bytes and not chunk.isascii():
                chunk = _decoded(chunk, encoding)
            yield tidied(chunk).encode() if isinstance(chunk, str) else chunk


def _decoded(chunk: bytes, encoding: str | None) -> str:
    """Without an encoding, UTF-8 where the bytes are that and cp1252 where they are not."""
    if encoding:
        return chunk.decode(encoding, "replace")
    with suppress(UnicodeDecodeError):
        return chunk.decode()
    escaped = chunk.decode("utf-8", "surrogateescape")
    return re.sub(
        "[\udc80-\udcff]", lambda m: bytes([ord(m[0]) & 0xFF]).decode("cp1252", "replace"), escaped
    )


def _regular(chunk: bytes, dialect: Dialect) -> bytes:
    if dialect.wrapped:
        chunk = re.sub(rb'(?m)^"|"[,;]*(?=\r?$)', b"", chunk).replace(b'""', b'"')
    if dialect.separator == " ":
        chunk = re.sub(rb"(?m)^ | (?=\r?$)", b"", re.sub(rb"[ \t]{2,}|\t", b" ", chunk))
    return chunk


def _parse(chunk: bytes, dialect: Dialect, wanted: Wanted, decimal: str, before: int) -> Batch:
    table, odd = _arrow(chunk, dialect, wanted, decimal)
    complete = chunk.endswith(b"\n")
    if b'"' in chunk and len(table) + len(odd) < chunk.count(b"\n") + (not complete):
        table, odd = _arrow(_one_line_each(chunk, dialect), dialect, wanted, decimal)
    count = len(table) + len(odd)
    lines = np.arange(1, count + 1)
    mended = {}
    if odd:
        lines = np.delete(lines, np.array(list(odd)) - 1)
        # A last line without its end may have been cut short.
        for line, text in odd.items():
            if (complete or line < count) and (text := _mended(text, dialect, wanted)):
                mended[line] = text
    if mended:
        blank = dialect.separator * (dialect.width - 1)
        texts = re.split(rb"\r\n|\n|\r", _one_line_each(chunk, dialect))
        for line in odd:
            texts[line - 1] = mended.get(line, blank).encode()
        table, again = _arrow(b"\n".join(texts), dialect, wanted, decimal)
        lines = np.delete(np.arange(1, len(table) + len(again) + 1), np.array(list(again), int) - 1)
    unreadable = [
        (before + line, text)
        for line, text in odd.items()
        if line not in mended and text.strip(' \t,;"\0\x1a')
    ]
    columns = {i: _whole(table[str(i)]) for i in wanted}
    return Batch(columns, before + lines, unreadable, before + count, chunk[-1:] in b"\r\n")


def _whole(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _arrow(
    chunk: bytes, dialect: Dialect, wanted: Wanted, decimal: str, strict: bool = True
) -> tuple[pa.Table, dict[int, str]]:
    """The rows of the right width, and the others by their number."""
    odd = {}

    def set_aside(row: Any) -> str:
        odd[row.number] = row.text
        return "skip"

    types = {str(i): _TYPES[kind if strict else "text"] for i, kind in wanted.items()}
    try:
        table = csv.read_csv(
            pa.BufferReader(chunk),
            csv.ReadOptions(
                column_names=[str(i) for i in range(dialect.width)],
                use_threads=False,
                block_size=limits.LINE_BYTES,
            ),
            csv.ParseOptions(
                delimiter=dialect.separator, ignore_empty_lines=False, invalid_row_handler=set_aside
            ),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                decimal_point=decimal,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        if strict:  # some cell is not a plain number
            return _arrow(chunk, dialect, wanted, decimal, strict=False)
        raise limits.long_line() from None
    if any(len(text) > limits.LINE_BYTES for text in odd.values()):
        raise limits.long_line()
    return table, odd


def _mended(text: str, dialect: Dialect, wanted: Wanted) -> str:
    """The line at the right width, if it only lacks or adds unused cells at its end."""
    cells = cells_of(text, dialect.separator)
    if len(cells) <= max(wanted) or any(cells[dialect.width :]):
        return ""
    cells = [*cells, *[""] * dialect.width][: dialect.width]
    return dialect.separator.join('"{}"'.format(cell.replace('"', '""')) for cell in cells)


def _one_line_each(chunk: bytes, dialect: Dialect) -> bytes:
    """Join the lines of a cell that spans a few, and drop stray quotes, which swallow rows."""
    lines = chunk.replace(b"\r\n", b"\n").split(b"\n")
    odd = [i for i, line in enumerate(lines) if line.count(b'"') % 2]
    for first, last in zip(odd, [*odd[1:], len(lines) + 10], strict=False):
        if lines[first]:
            joined = b" ".join(lines[first : last + 1]) if last - first < 10 else b""
            fits = len(cells_of(joined.decode(), dialect.separator)) == dialect.width
            if fits and joined.count(dialect.separator.encode()) < 2 * (dialect.width - 1):
                lines[first : last + 1] = [joined, *[b""] * (last - first)]
            else:
                lines[first] = lines[first].replace(b'"', b"")
    return b"\n".join(lines)
