"""The text of a catalog that suits some files: their sources, and a window that they fill."""

import glob
import math
import os
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby, takewhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mqdist.cli.preview import Preview, Previewer
from mqdist.cli.source_entry import entry_lines, toml
from mqdist.ingestion.asset_names import lookalikes
from mqdist.ingestion.detect.time_columns import DailyBarsError
from mqdist.ingestion.formats.files import find_files
from mqdist.ingestion.notes import Notes
from mqdist.ingestion.read import tables
from mqdist.schema.errors import InputError
from mqdist.schema.rows import DAY, MINUTE, run_starts
from mqdist.schema.session import DAY_MINUTES, Session, minutes_of
from mqdist.schema.settings import Model, Preparation
from mqdist.schema.source import Source
from mqdist.store.location import redact

# So many files of each source are looked at.
_EXAMINED_FILES = 24
_BREAK_MINUTES = 15


@dataclass(frozen=True)
class _Drafted:
    previewer: Previewer
    previews: list[Preview]
    complete: bool  # whether the previews hold all of its days
    guessed_ends: bool = False


def draft_catalog(given: Sequence[str], keys: dict[str, Any], store: str, folder: Path) -> str:
    """The paths in it are relative to `folder`. `keys` are stated for every source."""
    zone = keys.get("timezone", Session().timezone)
    patterns = list(_patterns(given))

    def drafted(zone: str | None) -> list[_Drafted]:
        return [_draft(Source.parse({**keys, "files": p}, "mqdist init"), zone) for p in patterns]

    header = [f"store = {toml(store)}  # a folder, from this file's own, or a URL"]
    try:
        sources = drafted(zone := Session.parse({"timezone": zone}, "mqdist init").timezone)
    except DailyBarsError:
        sources = drafted(None)
        parts = [header, ["[session]", "daily = true"], *(_source(s, folder) for s in sources)]
        return _text([*parts, ["[model]", *_model_lines()]])
    unknown = any("timezone" in source.previewer.needed for source in sources)
    if not (unknown or "timezone" in keys or _default_window(_usual_minutes(sources)).all()):
        sources = drafted(zone := "UTC")
    session, window = _session(sources, zone, unknown)
    entries = (_source(source, folder) for source in sources)
    return _text([header, session, *entries, *_settings(sources, window)])


def _text(parts: Sequence[Sequence[str]]) -> str:
    return "\n\n".join(map("\n".join, parts)) + "\n"


def _patterns(given: Sequence[str]) -> Iterator[str]:
    """Files that a shell has listed become a pattern again, so that later ones are read too."""
    groups: dict[object, list[str]] = defaultdict(list)
    for path in dict.fromkeys(given):
        ending = re.search(r"(\.\w+)?(\.(gz|zip|zst|bz2|xz))?$", path)
        depth = len(Path(os.path.abspath(path)).parts)
        groups[(depth, ending and ending[0]) if os.path.isfile(path) else path].append(path)
    for key, paths in groups.items():
        yield from _joined(paths, key[1]) if isinstance(key, tuple) else paths


def _joined(paths: Sequence[str], ending: str) -> list[str]:
    """One pattern that matches just these files, or else one for each folder, or else the files."""
    whole = sorted(map(os.path.abspath, paths))
    *folders, names = zip(*(Path(path).parts for path in whole), strict=True)
    folder = os.path.join(*(glob.escape(f[0]) if len(set(f)) == 1 else "*" for f in folders))
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    start = "".join(letters[0] for letters in shared).removesuffix(ending)
    for prefix in ("", re.sub(r"[-_\d]*\d[-_]*$", "", start), start) if len(paths) > 1 else ():
        pattern = os.path.join(folder, f"{glob.escape(prefix)}*{ending}")
        if sorted(glob.glob(pattern)) == whole and _alike(paths):
            return [pattern]
    by_folder = [list(own) for _, own in groupby(whole, os.path.dirname)]
    return [p for own in by_folder for p in _joined(own, ending)] if by_folder[1:] else list(paths)


def _alike(paths: Sequence[str]) -> bool:
    """Files of different vendors need entries of their own. Very many are taken to be of one."""

    def kind(path: str) -> object:
        source = Source(files=path, timezone="UTC")
        with suppress(InputError), tables(find_files(source)[0], source, Notes()) as found:
            for first in found:
                names = first.table.header.names
                return len(names), *(names[i] for i in first.layout.stamp)
        return None

    return len(paths) > _EXAMINED_FILES or len(set(map(kind, paths)) - {None}) < 2


def _draft(source: Source, zone: str | None) -> _Drafted:
    """Without a zone, as daily bars."""
    source = source.within(Session(daily=zone is None))
    previewer, files = Previewer(source, may_be_wide=True), find_files(source)
    previewer.settle(files)
    chosen = files[:: math.ceil(len(files) / _EXAMINED_FILES)]
    previews = [p for file in chosen if (p := previewer.preview(file, zone)) and len(p.rows)]
    if not previews:
        raise InputError(f"{redact(source.files)} holds no bars. Choose other files.")
    complete = len(chosen) == len(files) and all(preview.whole for preview in previews)
    drafted = _Drafted(previewer, previews, complete)
    if zone and "label" not in source.model_fields_set and _seem_to_mark_ends(drafted):
        ends = _draft(source.model_copy(update={"label": "end"}), zone)
        return replace(ends, guessed_ends=True)
    return drafted


def _seem_to_mark_ends(drafted: _Drafted) -> bool:
    """Markets open and close on the quarter hour, so stamps from 09:31 to 16:00 mark ends."""
    usual = _usual_minutes([drafted])
    length = max(preview.seconds for preview in drafted.previews) // 60
    start, end = _extent(usual)[[0, -1]] + [0, 1]
    return 0 < length < 15 and end - start < DAY_MINUTES and start % 15 == end % 15 == length


def _source(drafted: _Drafted, folder: Path) -> list[str]:
    source, previews = drafted.previewer.source, drafted.previews
    if all(preview.aware for preview in previews) and not (source.force_timezone or source.daily):
        source = source.model_copy(update={"timezone": None})  # it was meant for the session
    bars = any(preview.seconds >= 60 for preview in previews) and not source.daily
    lines = entry_lines(source, _from_folder(source.files, folder), drafted.previewer.needed, bars)
    if drafted.guessed_ends:
        lines[lines.index('label = "end"')] += (
            "  # CHECK: a guess, since the stamps begin one bar after a quarter hour"
        )
    days: dict[str, set[int]] = defaultdict(set)
    for preview in drafted.previews:
        rows = preview.rows
        for i in run_starts(rows.asset, rows.time // DAY):
            days[preview.names[rows.asset[i]]].add(int(rows.time[i] // DAY))
    names, dates = sorted(days), sorted(set().union(*days.values()))
    present = np.array([np.isin(dates, list(days[name])) for name in names])
    doubts = [text for preview in previews for text in preview.warnings]
    if source.timezone is None:
        doubts = [text for text in doubts if "is not used, since its stamps" not in text]
    comments = [
        f"Assets seen: {', '.join(names[:12])}{f' and {len(names) - 12} more' * (len(names) > 12)}",
        *(f"CHECK: {text}" for text in lookalikes(names, present)[:3]),
        *(f"CHECK: {text}" for text in list(dict.fromkeys(doubts))[:3]),
    ]
    printable = ("".join(c if c.isprintable() else " " for c in text) for text in comments)
    wrapped = (textwrap.wrap(text, 98, break_long_words=False) for text in printable)
    return [*lines, *(f"# {line}" for text in wrapped for line in text)]


def _from_folder(pattern: str, folder: Path) -> str:
    if "://" in pattern:
        return redact(pattern)
    path = Path(os.path.abspath(os.path.expanduser(pattern)))
    for base in (folder, Path(glob.escape(str(folder)))):
        if path.is_relative_to(base):
            path = path.relative_to(base)
            break
    return glob.escape(path.as_posix()) if os.path.exists(pattern) else path.as_posix()


def _usual_minutes(sources: Sequence[_Drafted]) -> NDArray[np.bool_]:
    """The minutes of the day in which every source often has bars, or else in which any has."""
    usual = []
    for source in sources:
        counts = np.zeros(DAY_MINUTES)
        for preview in source.previews:
            starts = np.bincount(preview.rows.time // MINUTE % DAY_MINUTES, minlength=DAY_MINUTES)
            counts += sum(np.roll(starts, i) for i in range(max(1, min(preview.seconds // 60, 60))))
        usual.append(counts >= 0.3 * counts.max())
    return every if (every := np.all(usual, axis=0)).sum() >= 30 else np.any(usual, axis=0)


def _extent(usual: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The usual minutes in rising order, from the end of the longest pause on."""
    minutes = np.flatnonzero(usual)
    minutes = np.roll(minutes, -int(np.argmax((minutes - np.roll(minutes, 1) - 1) % DAY_MINUTES)))
    return np.asarray(minutes[0] + (minutes - minutes[0]) % DAY_MINUTES)


def _default_window(usual: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Whether each quarter of an hour in the default window has bars."""
    window = usual[minutes_of(Session().start) : minutes_of(Session().end)]
    return np.asarray(window.reshape(-1, _BREAK_MINUTES).any(axis=1))


def _session(sources: Sequence[_Drafted], zone: str, unknown: bool) -> tuple[list[str], Session]:
    usual = _usual_minutes(sources)
    length = math.lcm(*(max(1, p.seconds // 60) for source in sources for p in source.previews))
    if length > 60:
        raise InputError(f"These bars are {length} minutes apart. mqdist needs minute bars.")
    minutes = _extent(usual)
    start, end = int(minutes[0]), int(minutes[-1]) + 1
    clock = Session().clock
    seen = f"the bars run from {clock(start)} to {clock(end)}"
    if _default_window(usual).all() and (Session().first_minute - start) % length == 0:
        start, end = minutes_of(Session().start), minutes_of(Session().end)
    end -= (end - start) % length
    pauses = [
        (minutes[i] + 1, minutes[i + 1]) for i in np.flatnonzero(np.diff(minutes) > _BREAK_MINUTES)
    ]
    breaks = [[clock(int(a)), clock(int(b))] for a, b in pauses if start < a and b < end]
    keys = {"start": clock(start), "end": clock(end), "breaks": breaks, "bar_minutes": length}
    lines = [
        "[session]",
        f"# timezone = {toml(zone)}  # REQUIRED: state the zone of start and end, as in [[source]]"
        if unknown
        else f"timezone = {toml(zone)}  # CHECK: best is the market's own zone",
        f"start = {toml(keys['start'])}  # CHECK: {seen}",
        f"end = {toml(keys['end'])}  # CHECK: likewise",
        *[f"breaks = {toml(breaks)}  # CHECK: no bars were seen in these"] * bool(breaks),
        *[f"bar_minutes = {length}"] * (length > 1),
    ]
    return lines, Session.parse(keys, "mqdist init")


def _settings(sources: Sequence[_Drafted], session: Session) -> list[list[str]]:
    previews = [preview for source in sources for preview in source.previews]
    days = len(np.unique(np.concatenate([preview.rows.time // DAY for preview in previews])))
    window, about = Preparation().window, "days of rolling normalisation"
    if all(source.complete for source in sources) and days < 2 * window:
        window = max(5, days // 4)
        about = f"CHECK: {about}; {Preparation().window} is usual, but the files hold only {days}"
    lags = max(1, min(Model().lags, session.longest_stretch // 3))
    return [
        ["[prepare]", f"window = {window}  # {about}"],
        ["[model]", *_model_lines(), f"lags = {lags}"],
    ]


def _model_lines() -> list[str]:
    model = Model()
    return [
        f'layout = {toml(model.layout)}  # "pairs", "joint", or "factor" with factors = [...]',
        f"method = {toml(model.method)}",
    ]
