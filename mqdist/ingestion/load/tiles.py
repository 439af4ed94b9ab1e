"""The second stage of an ingest: building tiles, from pieces or from a ready grid."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mqdist.ingestion.checks import day_profile
from mqdist.ingestion.load.daily import series
from mqdist.ingestion.load.losses import Losses, Mask, as_rows, differences, with_rows
from mqdist.ingestion.load.rows import Pieces
from mqdist.ingestion.notes import Note, Notes
from mqdist.ingestion.parse.cleaning import Cleaner, Findings, impossible, minute_bars, moment
from mqdist.ingestion.parse.contracts import LOOKBACK_DAYS, most_active
from mqdist.schema.errors import DamageError
from mqdist.schema.rows import DAY, FINE, MINUTE, Rows, stable_order
from mqdist.schema.session import Session
from mqdist.store.bars.ledger import FILLER_RANK, Piece, mask_of
from mqdist.store.bars.manifest import PIECES, TILES
from mqdist.store.bars.pieces import PieceReader
from mqdist.store.bars.tiles import Grid, TileEntry
from mqdist.store.location import Location

# While rows of several files are mixed, the bits of `line` above these number the file.
_LINE_BITS = 40


class Input(NamedTuple):
    file: str
    rank: int  # of its source
    piece: Piece


@dataclass(frozen=True)
class TileJob:
    store: Location
    session: Session
    assets: tuple[str, ...]  # the whole group
    block: int
    hours: NDArray[np.bool_] | None
    old: TileEntry | None
    first: int  # the place of the group's first asset in the store
    keeps_grids: bool  # whether bars that were written as a grid stay where no row replaces them
    keeps_losses: bool  # whether the bars that go are saved, or only counted

    def load(self) -> Grid:
        assert self.old is not None
        return Grid.load(self.store / TILES, self.old, self.session.bars)

    def write(self, rows: Rows) -> list[Piece]:
        pieces = Pieces(self.store, self.assets, self.session.block_days).write(rows)
        return [piece._replace(assets=piece.assets << self.first) for piece in pieces]

    def cleaner(self, days: NDArray[np.int32]) -> Cleaner:
        trading = np.tile(self.session.outside_breaks, (len(days), 1))
        if self.hours is not None:
            trading &= self.hours[days % len(self.hours)]
        return Cleaner(self.session, len(self.assets), days, trading)


@dataclass(frozen=True)
class Built:
    entry: TileEntry | None
    notes: Notes
    profile: NDArray[np.float32] | None = None
    losses: Losses = field(default_factory=Losses)
    # Bars that were written as a grid, and now lie among rows of their day.
    filler: list[Piece] = field(default_factory=list)


def rebuild(
    job: TileJob,
    assets: Sequence[int],
    days: NDArray[np.int32],
    pieces: Sequence[Input],
    filler: Sequence[Piece] = (),
) -> Built:
    """Build these assets and days anew, from pieces in rising precedence, and keep the rest."""
    beneath = [Input("write_bars", FILLER_RANK, piece) for piece in filler]
    rows, files = _gather(job, assets, days, [*beneath, *pieces])
    news = days
    if job.session.daily:
        rows, notes, days = _whole_block(job, rows, files, news)
    else:
        rows, notes = most_active(rows, days, job.session, job.assets)
    if not len(days):
        return Built(None, notes)
    cleaner = job.cleaner(days)
    given = cleaner.distinct(rows)
    rows = cleaner.plausible(given)
    cell, minute = cleaner.place(rows)
    cleaner.fill(rows, cell, minute)
    grid, old, at_stake = cleaner.grid, None, False
    if job.old is not None:
        keep = np.ones((len(job.assets), len(job.old.days)), bool)
        keep[np.ix_(np.array(assets), np.flatnonzero(np.isin(job.old.days, days)))] = False
        keep = keep[: len(job.old.digests)]
        at_stake = bool(job.old.present[~keep].any())
        # A tile that is wholly replaced need not be sound, so that a full ingest repairs it.
        if job.old.gridded or (keep & job.old.totals.any(axis=1, keepdims=True)).any():
            old = job.load()
            if job.keeps_grids and old.gridded.any():
                keep |= old.gridded & ~_covered(grid, old)
                bare = (old.gridded & ~keep)[..., None] & np.isfinite(old.prices[-1])
                if not filler and (bare := bare & ~with_rows(old, given, job.session)).any():
                    filler = job.write(as_rows(old, bare, job.session, given))
                    return rebuild(job, assets, news, pieces, filler)
            grid = grid.over(old, keep)
    entry, losses = grid.save(job.store / TILES, job.assets), Losses()
    if job.old is not None and at_stake and (entry is None or entry.digests != job.old.digests):
        with suppress(DamageError):
            old = old or job.load()
        losses = Losses() if old is None else _losses(job, old, grid, given)
    if not (weekday := np.is_busday(days.astype("datetime64[D]"))).all():
        # A market's Sunday evening would look like a day out of place.
        chosen = weekday[cell % len(days)]
        rows, cell, minute = rows.where(chosen), cell[chosen], minute[chosen]
    profile = None if job.session.daily else day_profile(rows, cell, minute, len(job.assets))
    notes.absorb(_described(cleaner.findings.on(news), job, files))
    return Built(entry, notes, profile, losses, list(filler))


def _whole_block(
    job: TileJob, rows: Rows, files: Sequence[str], news: NDArray[np.int32]
) -> tuple[Rows, Notes, NDArray[np.int32]]:
    """From all of the assets' daily rows, those of this block, and all days that it has or had."""
    rows, notes = most_active(rows, _days_of(rows), job.session, job.assets)
    version = np.unique(files, return_inverse=True)[1][rows.line >> _LINE_BITS]
    rows, findings = series(rows, version, job.assets, news)
    notes.absorb(findings)
    rows = rows.where(rows.time // (DAY * job.session.block_days) == job.block)
    return rows, notes, np.union1d(_days_of(rows), job.old.days) if job.old else _days_of(rows)


def _days_of(rows: Rows) -> NDArray[np.int32]:
    first = (days := rows.time // DAY).min(initial=0)
    return (np.flatnonzero(np.bincount(days - first)) + first).astype(np.int32)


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
        if (bad := impossible(rows, session.max_jump, session.daily)).any():
            cleaner.count("rejected", cleaner.place(rows[bad])[0])
            texts = (f"{bar} has impossible prices; left out." for bar in _named(rows[bad], job))
            notes.add("rejected bars", map(Note, texts), int(bad.sum()))
        rows = cleaner.plausible(rows.where(~bad))
        cleaner.fill(rows, *cleaner.place(rows))
    grid, losses = cleaner.grid, Losses()
    if job.old is not None:
        old = job.load()
        grid = grid.over(old, ~_covered(grid, old))
        losses = _losses(job, old, grid, Rows.join([]))
    notes.absorb(_described(cleaner.findings, job, ()))
    return Built(grid.save(job.store / TILES, job.assets), notes, losses=losses)


def ungrid(job: TileJob, assets: Sequence[int], days: range) -> list[Piece]:
    """The bars of these assets and days that were written as a grid, as a piece."""
    old = job.load()
    chosen = old.gridded & (days.start <= old.days) & (old.days < days.stop)
    chosen &= np.isin(np.arange(len(chosen)), assets)[:, None]
    return job.write(as_rows(old, chosen[..., None] & np.isfinite(old.prices[-1]), job.session))


def _losses(job: TileJob, old: Grid, new: Grid, rows: Rows) -> Losses:
    """`rows` are the distinct ones that the new grid was made from, before any check of level."""
    removed, changed = differences(old, new)
    if not (removed.any() or changed.any()):
        return Losses()
    overruled = (removed & with_rows(old, rows, job.session)).any(axis=2, keepdims=True)

    def saved(bars: Mask) -> list[Piece]:
        return job.write(as_rows(old, bars, job.session, rows)) if job.keeps_losses else []

    counts = removed.sum(axis=2)
    cells = np.argwhere(counts).tolist()
    return Losses(
        [(job.first + asset, int(old.days[day]), int(counts[asset, day])) for asset, day in cells],
        int((changed & ~overruled).sum()),
        saved(removed & ~overruled),
        saved((removed | changed) & overruled),
        saved(changed & ~overruled),
    )


def _covered(new: Grid, old: Grid) -> NDArray[np.bool_]:
    """The assets and days of the old grid for which the new one has anything."""
    covered = np.zeros(old.counts.shape[:2], bool)
    _, in_new, in_old = np.intersect1d(new.days, old.days, return_indices=True)
    covered[:, in_old] = new.counts[: len(covered), in_new].any(axis=2)
    return covered


def _gather(
    job: TileJob, assets: Sequence[int], days: NDArray[np.int32], pieces: Sequence[Input]
) -> tuple[Rows, list[str]]:
    wanted_days = mask_of((days % job.session.block_days).tolist())
    with_earlier = (days[:, None] - np.arange(LOOKBACK_DAYS + 1)).ravel()
    reader, parts = PieceReader(job.store / PIECES), []
    files: list[str] = []
    for _, of_source in groupby(pieces, lambda given: given.rank):
        read = []
        for file, _, piece in of_source:
            wanted = {job.assets[a]: a for a in assets if piece.assets >> job.first + a & 1}
            member, segments = reader.read(piece, wanted)
            for columns in segments:  # joined only once, at the end
                before = piece.lines_before + (len(files) << _LINE_BITS)
                rows = Rows(**columns | {"line": columns["line"] + before})
                if not job.session.daily and (piece.contracts or piece.days & ~wanted_days):
                    due = with_earlier if piece.contracts else days
                    rows = rows.where(np.isin(rows.time // DAY, due))
                read.append(rows)
            files.append(f"{file} ({member})" if member else file)
        if any((rows.flags & FINE).any() for rows in read):
            # The trades of one minute may lie in several of a source's files.
            rows = minute_bars(Rows.join(read), job.session.max_jump)
            read = [rows[stable_order(rows.line >> _LINE_BITS)]]
        parts += read
    return Rows.join(parts), files


def _named(rows: Rows, job: TileJob) -> Iterator[str]:
    for asset, time in zip(rows.asset, rows.time, strict=True):
        yield f"{job.assets[asset]} on {moment(time, job.session)}"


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
    for rows in findings.closed:
        text = (
            f"has bars, but the calendar {job.session.calendar} is closed that day, so all are "
            "left out. If the market was open, remove calendar from [session]."
        )
        texts = (Note(f"{bar} {text}") for bar in _named(rows, job))
        notes.add("days that the calendar drops", texts, len(rows))
    for early, late in findings.conflicts:
        texts = (
            Note(f"{bar} conflicts with {origin(kept)}, which overrules it.", origin(lost))
            for bar, lost, kept in zip(_named(early, job), early.line, late.line, strict=True)
        )
        notes.add("conflicting duplicates", texts, len(early))
    return notes
