"""Downloads that go wrong, files that move, and files that grow."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mqdist.ingestion.load import stacks
from mqdist.ingestion.load.sources import ingest
from mqdist.ingestion.load.undo import restore
from mqdist.jobs.bars import write_bars
from mqdist.results.bars import open_bars, open_quality
from mqdist.schema.errors import InputError
from mqdist.schema.session import Session
from mqdist.schema.source import Source
from mqdist.store.location import Location
from mqdist.store.paths import relative
from tests.ingestion.support import HOUR, NY, PRICES, assert_bars, make_bars, read
from tests.store.support import REMOVE, WINDOW, Project

# They span two blocks.
DAYS = pd.bdate_range("2024-01-22", periods=10).strftime("%F")
ES, NQ = make_bars(DAYS).assign(symbol="ES"), make_bars(DAYS, seed=1).assign(symbol="NQ")
CORRECTED = ES.assign(high=ES["high"] + (ES.index == 500))


def stray(stamp):
    return ES[:1].assign(timestamp=pd.Timestamp(stamp))


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path / "project")


@pytest.fixture
def rolling(project):
    """The first six days of both assets are in the store alone."""
    for rows in (slice(0, 480), slice(360, 540)):
        project.download("all", pd.concat([ES[rows], NQ[rows]]))
    return project


@pytest.mark.parametrize(
    "strays",
    [
        stray("1970-01-01"),
        stray("2023-12-01 10:30"),
        ES[[70 <= i <= 300 and i % 50 == 0 for i in ES.index]],
        ES[:60],
    ],
    ids=["1970", "before all", "scattered", "a whole old day"],
)
def test_stray_rows_remove_nothing(rolling, strays):
    assert not rolling.download("all", pd.concat([ES[420:], strays, NQ[420:]])).bars_removed
    assert not rolling.ingest(full=True).changed
    rolling.download("all", pd.concat([ES[420:], NQ[420:]]))
    assert_bars(open_bars(rolling.path).sel(day=DAYS), ES, "ES")


def test_a_changed_value_wins_wherever_it_stands(rolling):
    corrected = ES.assign(high=ES["high"] + (ES.index < 3))
    rolling.download("all", pd.concat([corrected[:3], ES[420:]]))
    assert_bars(open_bars(rolling.path), corrected, "ES")


@pytest.mark.parametrize("absent", [[0], [599], [100, 101], range(60, 540)], ids=str)
def test_absent_rows_go_only_when_the_source_says_so(project, absent):
    project.download("ES", ES)
    assert not project.download("ES", ES.drop(absent)).bars_removed
    assert not project.ingest(full=True).changed
    assert_bars(open_bars(project.path), ES)
    project.keys = REMOVE
    assert project.ingest().bars_removed == len(absent)
    assert_bars(open_bars(project.path), ES.drop(absent))


CUTS = {
    "within a line": lambda text: text[:-25],
    "within the last number": lambda text: text[: text.rindex(".") - 2],
    "before the line end": lambda text: text[:-1],
    "and then ended": lambda text: text[:-25] + "\n",
    "and padded": lambda text: text + "\0" * 100,
    "after the header": lambda text: text[: text.index("\n") + 1],
    "to nothing": lambda text: "",
}


@pytest.mark.parametrize("keys", [{}, REMOVE], ids=["keep", "remove"])
@pytest.mark.parametrize("cut", CUTS)
def test_an_unfinished_file_removes_nothing(project, cut, keys):
    project.keys, closes = keys, ES[["timestamp", "close"]]
    project.download("ES", closes)
    before = open_bars(project.path).load()
    for rows in (450, 300):
        path = project.save("ES", closes[:rows])
        path.write_text(CUTS[cut](path.read_text()))
        assert project.ingest().warnings
        project.ingest(full=True)
        xr.testing.assert_equal(open_bars(project.path), before)
    assert project.download("ES", closes[:500]).bars_removed == 100 * bool(keys)


@pytest.mark.parametrize("ending", ["", "\nDownloaded at midnight\n"])
def test_a_writer_s_usual_ending_is_no_sign_of_a_cut(project, ending):
    project.keys = REMOVE
    for bars in (ES[:500], ES.drop(100)):
        path = project.save("ES", bars)
        path.write_text(path.read_text().rstrip() + ending)
        project.ingest()
        assert_bars(open_bars(project.path), bars)


@pytest.mark.parametrize(
    "rest",
    [NQ[:0], NQ[420:421], NQ[420:500], NQ[530:540]],
    ids=["absent", "one row", "cut", "late"],
)
def test_an_asset_that_a_download_lacks_keeps_its_bars(rolling, rest):
    report = rolling.download("all", pd.concat([ES[420:], rest]))
    assert_bars(open_bars(rolling.path), NQ[:540], "NQ")
    assert ("NQ, which stay" in "".join(report.warnings)) == (len(rest) != 10)


def test_neither_another_contract_nor_a_live_quote_replaces_a_bar(project):
    front = ES.assign(symbol="ESH4", volume=100)
    back = NQ.assign(symbol="ESM4", volume=1)
    project.keys = {"asset": "ES", "columns": {"contract": "symbol"}}
    project.download("all", pd.concat([front[:480], back[:480]]))
    quote = front[400:401].assign(**dict.fromkeys(PRICES, 5100.0))
    quote["timestamp"] += pd.Timedelta(seconds=27)
    project.download("all", pd.concat([front[360:400], quote, back[360:480]]))
    assert_bars(open_bars(project.path), ES[:480])


def test_a_version_of_single_corrections_wins(rolling):
    rolling.download("all", CORRECTED[500:501])
    assert_bars(open_bars(rolling.path), CORRECTED[:540], "ES")


def test_a_download_that_keeps_its_size_and_time_costs_no_history(project):
    for rows in (ES[:300], ES[300:]):
        os.utime(project.save("ES", rows.round(dict.fromkeys(PRICES, 0))), (1, 1))
        assert not project.ingest(full=True).bars_removed
    assert_bars(open_bars(project.path), ES.round(dict.fromkeys(PRICES, 0)))


def test_a_download_of_impossible_prices_for_one_asset_removes_nothing(rolling):
    rolling.download("all", pd.concat([ES[360:], NQ[420:].assign(close=0)]))
    assert_bars(open_bars(rolling.path), NQ[:540], "NQ")


TRADES = pd.DataFrame(
    {
        "timestamp": pd.date_range("2024-01-22 10:00", periods=360, freq="10s"),
        "price": 100 + np.random.default_rng(0).normal(0, 0.1, 360).round(2),
    }
)


@pytest.mark.parametrize(
    "files",
    [
        [("a", np.s_[:200]), ("a", np.s_[100:]), ("a", np.s_[50:153])],
        [("b", np.s_[100:200]), ("a", np.s_[:100]), ("c", np.s_[200:])],
        [("a", np.s_[:200]), ("b", np.s_[100:])],
        [("a", np.s_[::3]), ("b", np.s_[1::3]), ("c", np.s_[2::3])],
    ],
    ids=["versions", "pages", "overlapping", "dealt out"],
)
def test_trades_of_a_minute_make_one_bar_wherever_they_lie(project, files):
    project.keys = {"asset": "ES"}
    for name, rows in files:
        assert "conflicts" not in str(project.download(name, TRADES[rows]).warnings)
    minutes = TRADES.set_index("timestamp")["price"].resample("min").ohlc()
    assert_bars(open_bars(project.path), minutes.reset_index())


def test_the_trades_of_a_later_source_overrule_those_of_an_earlier(project):
    tables = {"a": TRADES.eval("price = price + 1"), "b": TRADES}
    sources = [
        Source(files=str(project.save(name, trades)), timezone=NY, asset="ES")
        for name, trades in tables.items()
    ]
    ingest(project.store, WINDOW, sources, client=None)
    xr.testing.assert_equal(open_bars(project.path), read(TRADES, asset="ES")[0])


@pytest.mark.parametrize("minutes", [1, 5])
@pytest.mark.parametrize("columns", [PRICES, ["close"]], ids=["bars", "closes"])
def test_a_removal_is_counted_explained_and_restored(project, minutes, columns):
    session, bars = Session.parse(HOUR | {"bar_minutes": minutes}, ""), ES[["timestamp", *columns]]
    project.keys = REMOVE
    project.save("ES", bars)
    project.ingest(session)
    before = open_bars(project.path).load()
    project.save("ES", bars.drop([*range(130, 140), *range(240, 300)]))
    report = project.ingest(session)
    assert report.bars_removed == 70 // minutes
    (warning,) = report.warnings
    assert f"Removed {70 // minutes} stored bars of ES: the new version of" in warning
    assert "30 days, `mqdist restore CATALOG 1`" in warning
    restore(project.store, 1, None)
    project.ingest(session, full=True)
    xr.testing.assert_equal(open_bars(project.path)["close"], before["close"])
    if minutes == 1:
        xr.testing.assert_equal(open_bars(project.path), before)


def test_bars_that_wrong_rows_make_implausible_are_restored(project):
    project.download("ES", ES)
    wrong = ES[70:75].assign(**{field: ES[field] * 10 for field in PRICES})
    report = project.download("wrong", wrong)
    assert report.bars_removed == 5 and "wrong.csv make them implausible" in report.warnings[-1]
    restore(project.store, 1, None)
    assert_bars(open_bars(project.path), ES)


def test_prices_that_a_wrong_download_replaced_are_restored(rolling):
    assert rolling.download("all", NQ[:540].assign(symbol="ES")).bars_replaced == 540
    restore(rolling.store, 1, None)
    assert_bars(open_bars(rolling.path), ES[:540], "ES")


def test_removals_expire(project, monkeypatch):
    project.keys = REMOVE
    project.download("ES", ES)
    project.download("ES", ES.drop(100))
    pieces = len(list(project.path.glob("bars/pieces/*")))
    monkeypatch.setattr("mqdist.ingestion.load.removals.RESTORABLE_DAYS", 0)
    with pytest.raises(InputError, match="no removal 1"):
        restore(project.store, 1, None)
    project.ingest(full=True)
    assert len(list(project.path.glob("bars/pieces/*"))) == pieces - 1


def test_bars_written_as_a_grid_outlast_a_stray_row_and_an_accident(project):
    grid = read(ES)[0]
    write_bars(grid, project.path)
    assert not project.download("ES", ES[70:71]).bars_removed
    project.ingest(full=True)
    assert_bars(open_bars(project.path), ES)
    assert (
        write_bars(grid.isel(day=[5]).where(grid["minute"] < 10), project.path).bars_removed == 50
    )
    restore(project.store, 1, None)
    assert_bars(open_bars(project.path), ES)


def test_a_new_session_cannot_cost_history(project):
    project.download("ES", ES[:300])
    late = Session.parse(HOUR | {"start": "10:30"}, "")
    project.save("ES", ES[240:])
    with pytest.raises(InputError, match="cannot be read again"):
        project.ingest(late)
    project.save("ES", ES[:300])
    report = project.ingest(late)
    assert report.bars_removed == 150 and "[session] changed" in report.warnings[-1]


def test_excluding_a_symbol_on_the_night_of_a_download_costs_the_others_nothing(project):
    project.download("all", pd.concat([ES[:300], NQ[:300]]))
    project.keys = {"exclude": ["NQ"]}
    assert project.download("all", pd.concat([ES[30:], NQ[30:]])).bars_removed == 300
    assert_bars(open_bars(project.path), ES)


def test_a_rename_joins_history_that_only_the_store_has(project):
    old, new = ES.assign(symbol="FB"), ES.assign(symbol="META")
    project.download("first", old[:120])
    project.download("all", old[120:300])
    (project.files / "first.csv").unlink()
    project.download("all", new[300:])
    project.keys = {"rename": {"FB": "META"}}
    project.ingest()
    assert_bars(open_bars(project.path), ES)


@pytest.mark.parametrize("ingested", [False, True], ids=["the same night", "later"])
@pytest.mark.parametrize("move", ["store", "folder", "both", "copy"])
def test_corrections_win_after_a_move(project, tmp_path, move, ingested):
    catalog = {"catalog": str(tmp_path / "catalog.toml")}
    project.save("ES", ES)
    project.ingest(**catalog)
    if move in ("store", "both"):
        (tmp_path / "big").mkdir()
        project.path = project.path.rename(tmp_path / "big/store")
        assert not project.has_news()
    if move != "store":
        relocate = shutil.copytree if move == "copy" else shutil.move
        project.files = relocate(project.files, project.files.with_name("data"))
    if ingested:
        assert not project.ingest(**catalog).changed
    project.save("ES", CORRECTED)
    assert project.ingest(**catalog).warnings == []
    assert_bars(open_bars(project.path), CORRECTED)
    assert not open_quality(project.path)["duplicates"].any()


def test_a_renamed_file_is_the_same_file(project):
    project.download("z", ES)
    (project.files / "z.csv").rename(project.files / "a.csv")
    project.ingest()
    project.download("a", CORRECTED)
    assert_bars(open_bars(project.path), CORRECTED)


def test_a_deleted_file_keeps_its_precedence_when_its_folder_moves(project):
    project.download("2024-01", ES)
    (project.files / "2024-01.csv").unlink()
    project.files = project.files.rename(project.files.with_name("data"))
    project.download("2024-02", CORRECTED[480:])
    assert_bars(open_bars(project.path), CORRECTED)


def test_a_store_on_another_drive_names_files_by_their_whole_path(tmp_path, monkeypatch):
    def across_drives(*_):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    monkeypatch.setattr(os.path, "relpath", across_drives)
    assert relative(Location.of(tmp_path / "store"), "/data/ES.csv") == "/data/ES.csv"
    project = Project(tmp_path)
    project.download("ES", ES)
    assert not project.has_news()


class TestGrowth:
    @pytest.fixture(autouse=True)
    def _spans(self, monkeypatch):
        self.spans, read_part = [], stacks.read_part

        def watched(store, session, part):
            self.spans.append(part.span)
            return read_part(store, session, part)

        monkeypatch.setattr(stacks, "read_part", watched)
        monkeypatch.setattr("mqdist.ingestion.load.growth.LEAST_BYTES", 0)

    def test_only_the_end_is_read_and_lines_count_from_the_start(self, project):
        bars = ES.assign(low=ES["low"] * (ES.index != 550))
        sizes = []
        for rows in (480, 540, 600):
            sizes.append(project.save("ES", bars[:rows]).stat().st_size)
            report = project.ingest()
        assert self.spans == [None, tuple(sizes[:2]), tuple(sizes[1:])]
        assert "line 552" in report.warnings[0]
        assert_bars(open_bars(project.path), ES.drop(550))
        assert not project.ingest(full=True).changed

    def test_a_correction_of_the_same_length_is_seen(self, project):
        project.download("ES", ES[:540])
        project.download("ES", CORRECTED)
        assert_bars(open_bars(project.path), CORRECTED)

    def test_a_line_that_was_cut_short_is_read_again(self, project):
        path = project.save("ES", ES.drop(columns="symbol"))
        whole = path.read_bytes()
        path.write_bytes(whole[: whole.index(b"\n", 9000) - 2])
        project.ingest()
        path.write_bytes(whole)
        assert project.ingest().warnings == []
        assert_bars(open_bars(project.path), ES)

    def test_an_ending_of_junk_is_a_warning(self, project):
        project.download("ES", ES)
        with (project.files / "ES.csv").open("a") as file:
            file.write("Downloaded at midnight\n")
        assert "line 602" in project.ingest().warnings[0]

    def test_a_touched_file_keeps_its_usual_footer(self, project):
        project.keys = REMOVE
        for bars in (ES, ES, ES.drop(100)):
            path = project.save("ES", bars)
            path.write_text(path.read_text() + "Downloaded at midnight\n")
            project.ingest()
        assert_bars(open_bars(project.path), ES.drop(100))

    def test_one_more_bar_has_the_length_of_the_others(self, project):
        session, project.keys = Session.parse(HOUR | {"bar_minutes": 5}, ""), {"label": "end"}
        for rows in (-1, None):
            project.save("ES", ES[::5][:-1][:rows])
            project.ingest(session)
        assert self.spans[-1] is not None
        assert not project.ingest(session, full=True).changed
