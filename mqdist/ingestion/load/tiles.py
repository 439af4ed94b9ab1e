"""The second stage of an ingest: building tiles, from pieces or from a ready grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from mqdist.ingestion.checks import day_profile
from mqdist.ingestion.notes import Note, Notes
from mqdist.ingestion.parse.cleaning import Cleaner, Findings, impossible, minute_bars
from mqdist.schema.rows import DAY, FINE, MINUTE, Rows
from mqdist.schema.session import BLOCK_DAYS, Session
from mqdist.store.bars.ledger import Piece, mask_of
from mqdist.store.bars.manifest import PIECES, TILES
from mqdist.store.bars.pieces import read_piece
from mqdist.store.bars.tiles import Grid, TileEntry
from mqdist.store.location import Location

# While rows of several files are mixed, the bits of `line` above these number the file.
_LINE_BITS = 40


@dataclass(frozen=True)
class TileJob:
    store: Location
    session: Session
    assets: tuple[str, ...]  # the whole group
    block: int
    hours: NDArray[np.bool_] | None
    old: TileEntry | None

    def cleaner(self, days: NDArray[np.int32]) -> Cleaner:
        trading = np.tile(self.session.outside_breaks, (len(days), 1))
        if self.hours is not None:
            trading &= self.hours[days % BLOCK_DAYS]
        return Cleaner(self.session, len(self.assets), days, trading)


@dataclass(frozen=True)
class Built:
    entry: TileEntry | None
    notes: Notes
    profile: NDArray[np.float32] | None = None


def rebuild(
    job: TileJob,
    assets: Sequence[int],
    days: NDArray[np.int32],
    pieces: Sequence[tuple[str, Piece]],
) -> Built:
    """Build these assets and days anew, from pieces in rising precedence, and keep the rest."""
    rows, files = _gather(job, assets, days, pieces)
    cleaner = job.cleaner(days)
    rows = cleaner.plausible(cleaner.distinct(rows))
    cell, minute = cleaner.place(rows)
    cleaner.fill(rows, cell, minute)
    grid = cleaner.grid
    if job.old is not None:
        keep = np.ones((len(job.assets), len(job.old.days)), bool)
        keep[np.ix_(np.array(assets), np.flatnonzero(np.isin(job.old.days, days)))] = False
        keep = keep[: len(job.old.digests)]
        # A tile that is wholly replaced is not read, so that a full ingest repairs it.
        if job.old.gridded or (keep & job.old.totals.any(axis=1, keepdims=True)).any():
            old = Grid.load(job.store / TILES, job.old, job.session.bars)
            grid = grid.over(old, keep | (old.gridded & ~_covered(grid, old)))
    if not (weekday := np.is_busday(days.astype("datetime64[D]"))).all():
        # A market's Sunday evening would look like a day out of place.
        chosen = weekday[cell % len(days)]
        rows, cell, minute = rows.where(chosen), cell[chosen], minute[chosen]
    profile = day_profile(rows, cell, minute, len(job.assets))
    notes = _described(cleaner.findings, job, files)
    return Built(grid.save(job.store / TILES, job.assets), notes, profile)


def overwrite(
    job: TileJob,
    assets: Sequence[int],
    days: NDArray[np.int32],
    prices: Sequence[NDArray[np.float64]],
) -> Built:
    """Replace each asset and day for which the fields (asset, day, minute) hold a bar."""
    session, shape = job.session, prices[0].shape
    minutes = session.first_minute + session.bar_minutes * np.arange(session.bars)
    times = days.astype(np.int64)[:, None] * DAY + minutes * MINUTE
    cleaner, notes = job.cleaner(days), Notes()
    size = times.size
    regime, line, flags = (
        np.zeros(size, np.int32),
        np.zeros(size, np.int64),
        np.zeros(size, np.uint8),
    )
    # One asset at a time keeps the work within the processor's cache.
    for position in range(shape[0]):
        asset = np.full(size, assets[position], np.int32)
        o, h, l, c = (field[position].ravel() for field in prices)  # noqa: E741
        rows = Rows(asset, times.ravel(), o, h, l, c, regime, line, flags)
        rows = rows.where(~(np.isnan(c) & np.isnan(o)))
        if (bad := impossible(rows, session.max_jump)).any():
            cleaner.count("rejected", cleaner.place(rows[bad])[0])
            texts = (f"{bar} has impossible prices; left out." for bar in _named(rows[bad], job))
            notes.add("rejected bars", map(Note, texts), int(bad.sum()))
        rows = cleaner.plausible(rows.where(~bad))
        cleaner.fill(rows, *cleaner.place(rows))
    grid = cleaner.grid
    if job.old is not None:
        old = Grid.load(job.store / TILES, job.old, session.bars)
        grid = grid.over(old, ~_covered(grid, old))
    notes.absorb(_described(cleaner.findings, job, ()))
    return Built(grid.save(job.store / TILES, job.assets), notes)


def _covered(new: Grid, old: Grid) -> NDArray[np.bool_]:
    """The assets and days of the old grid for which the new one has anything."""
    covered = np.zeros(old.counts.shape[:2], bool)
    _, in_new, in_old = np.intersect1d(new.days, old.days, return_indices=True)
    covered[:, in_old] = new.counts[: len(covered), in_new].any(axis=2)
    return covered


def _gather(
    job: TileJob,
    assets: Sequence[int],
    days: NDArray[np.int32],
    pieces: Sequence[tuple[str, Piece]],
) -> tuple[Rows, list[str]]:
    wanted = {job.assets[row]: row for row in assets}
    wanted_days = mask_of((days % BLOCK_DAYS).tolist())
    parts: list[Rows] = []
    files: list[str] = []
    for file, of_file in groupby(pieces, lambda pair: pair[0]):
        read = []
        for _, piece in of_file:
            member, rows = read_piece(job.store / PIECES / piece.name, wanted)
            if piece.days & ~wanted_days:
                rows = rows.where(np.isin(rows.time // DAY, days))
            offset = piece.lines_before + (len(files) << _LINE_BITS)
            files.append(f"{file} ({member})" if member else file)
            read.append(replace(rows, line=rows.line + offset))
        if any((rows.flags & FINE).any() for rows in read):
            read = [minute_bars(Rows.join(read), job.session.max_jump)]
        parts += read
    return Rows.join(parts), files


def _named(rows: Rows, job: TileJob) -> Iterator[str]:
    for asset, time in zip(rows.asset, rows.time, strict=True):
        day, clock = np.datetime64(int(time // DAY), "D"), job.session.clock(time % DAY // MINUTE)
        yield f"{job.assets[asset]} on {day} at {clock}"


def _described(findings: Findings, job: TileJob, files: Sequence[str]) -> Notes:
    def origin(line: int) -> str:
        number, line = divmod(int(line), 1 << _LINE_BITS)
        return f"{files[number]}, line {line}" if files else "data"

    notes = Notes()
    for before, rows in findings.feed_errors:
        text = (
            f"Feed error: {next(_named(rows, job))} jumps from {before:.10g} to "
            f"{rows.close[0]:.10g} ({origin(rows.line[0])}); {len(rows)} bars left out. "
            "If the move is real, raise max_jump in [session]."
        )
        notes.add("feed errors", [Note(text)])
    for rows in findings.outliers:
        text = f"{next(_named(rows, job))} closes at {rows.close[0]:.10g}, far from its neighbours"
        notes.add("rejected bars", [Note(f"{text}; left out.", origin(rows.line[0]))])
    for rows in findings.wild:
        texts = (
            Note(f"the trades of {bar} lie too far apart for one bar; left out.", origin(line))
            for bar, line in zip(_named(rows, job), rows.line, strict=True)
        )
        notes.add("rejected bars", texts, len(rows))
    for early, late in findings.conflicts:
        texts = (
            Note(f"{bar} conflicts with {origin(kept)}, which overrules it.", origin(lost))
            for bar, lost, kept in zip(_named(early, job), early.line, late.line, strict=True)
        )
        notes.add("conflicting duplicates", texts, len(early))
    return notes
