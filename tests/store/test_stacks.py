"""Small files that are read together give what they would give alone."""

import shutil

import pandas as pd
import pytest
import xarray as xr

from mqdist.ingestion.load import stacks
from mqdist.ingestion.load.undo import Selection, remove, restore
from mqdist.results.bars import open_bars, open_quality
from mqdist.schema.errors import InputError
from tests.ingestion.support import PRICES, assert_bars, make_bars
from tests.store.support import REMOVE, Project

# They span two blocks.
DAYS = list(pd.bdate_range("2024-01-22", periods=8).strftime("%F"))
ES = make_bars(DAYS)
EACH = {day: ES[60 * n : 60 * n + 60] for n, day in enumerate(DAYS)}


@pytest.fixture
def alone(monkeypatch):
    """The names of the files that were read alone."""
    names, read_part = [], stacks.read_part

    def watched(store, session, part):
        names.append(part.file.path)
        return read_part(store, session, part)

    monkeypatch.setattr(stacks, "read_part", watched)
    return names


def text_of(bars, **options):
    return bars.to_csv(index=False, lineterminator="\n", **options)


def two_symbols(bars):
    both = pd.concat([bars.assign(symbol="ES"), bars.eval("high = high + 1").assign(symbol="NQ")])
    return text_of(both.sort_values("timestamp"))


WRITERS = {
    "plain": text_of,
    "newest first": lambda bars: text_of(bars[::-1]),
    "no header": lambda bars: text_of(bars, header=False),
    "two symbols": two_symbols,
    "sent twice": lambda bars: text_of(pd.concat([bars, bars])),
}
ACCIDENTS = {
    "a junk line": lambda bars: text_of(bars[:9]) + "oops\n" + text_of(bars[9:], header=False),
    "a junk ending": lambda bars: text_of(bars) + "oops\n",
    "a bad price": lambda bars: text_of(bars.assign(low=bars["low"] * (bars.index % 60 != 7))),
    "no line end": lambda bars: text_of(bars).rstrip(),
    "other columns": lambda bars: text_of(bars[["timestamp", *PRICES[::-1]]]),
    "unsorted": lambda bars: text_of(bars.sample(frac=1, random_state=0)),
    "two assets": lambda bars: text_of(pd.concat([bars, bars.eval("close = low")]).sort_index()),
    "five minutes": lambda bars: text_of(bars[::5]),
    "only a header": lambda bars: text_of(bars[:0]),
    "a conflict": lambda bars: text_of(pd.concat([ES[5:6].eval("high = high + 1"), bars])),
    "an outlier": lambda bars: text_of(bars.replace(bars[PRICES].iloc[9].tolist(), 9.0)),
}


def assert_as_alone(folder, texts, monkeypatch, alone, name="ES_{}"):
    """Gives how many files the stack left to be read alone."""
    project, outcomes = Project(folder), []
    project.files.mkdir()
    for day, text in texts.items():
        (project.files / f"{name.format(day)}.csv").write_text(text)
    for store in ("stacked", "alone"):
        project.path = folder / store
        try:
            outcomes.append((project.ingest().as_dict(), len(alone)))
        except InputError as error:
            outcomes.append((str(error), len(alone)))
        monkeypatch.setattr(stacks, "_SMALL_BYTES", 0)
    assert outcomes[0][0] == outcomes[1][0]
    for opened in (open_bars, open_quality) if (project.path / "bars").exists() else ():
        xr.testing.assert_equal(opened(folder / "stacked"), opened(folder / "alone"))
    return outcomes[0][1]


@pytest.mark.parametrize("writer", WRITERS)
def test_regular_files_are_read_together(tmp_path, monkeypatch, alone, writer):
    texts = {day: WRITERS[writer](bars) for day, bars in EACH.items()}
    assert assert_as_alone(tmp_path, texts, monkeypatch, alone) == 0
    assert_bars(open_bars(tmp_path / "stacked"), ES, "ES")


@pytest.mark.parametrize("where", [0, 3])
@pytest.mark.parametrize("accident", ACCIDENTS)
def test_an_odd_file_gives_the_same_bars_and_words(tmp_path, monkeypatch, alone, accident, where):
    texts = {day: text_of(bars) for day, bars in EACH.items()}
    texts[DAYS[where]] = ACCIDENTS[accident](EACH[DAYS[where]])
    assert_as_alone(tmp_path, texts, monkeypatch, alone)


@pytest.mark.parametrize("name", ["ES{}", "times_{}"])
def test_a_date_that_names_the_asset_or_dates_the_rows_is_kept(tmp_path, monkeypatch, alone, name):
    form = "%T" if "times" in name else None
    texts = {day.replace("-", ""): text_of(bars, date_format=form) for day, bars in EACH.items()}
    assert assert_as_alone(tmp_path, texts, monkeypatch, alone, name) == len(DAYS)


def test_files_that_share_a_piece_lead_their_own_lives(tmp_path, alone):
    project = Project(tmp_path)
    paths = [project.save(f"{day}/ES", bars) for day, bars in EACH.items()]
    project.ingest()
    assert len(list(project.path.glob("bars/pieces/*"))) == 2
    corrected = ES.assign(high=ES["high"] + (ES.index == 70))
    project.download(f"{DAYS[1]}/ES", corrected[65:120])
    assert alone == [str(paths[1])]
    paths[2].unlink()
    number = remove(project.store, Selection(files=[str(paths[2])]), False, None).number
    assert_bars(open_bars(project.path), corrected.drop(range(120, 180)))
    restore(project.store, number, None)
    shutil.rmtree(project.path / "bars/pieces")
    project.ingest(full=True)
    assert_bars(open_bars(project.path), corrected)
    project.keys = REMOVE
    project.ingest()
    assert_bars(open_bars(project.path), corrected.drop(range(60, 65)))
