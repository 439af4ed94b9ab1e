"""`mqdist init` writes a catalog that reads the files, once what it marks is stated."""

import re
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from mqdist.cli.main import main
from mqdist.ingestion.load.sources import ingest
from mqdist.results.bars import open_bars
from mqdist.schema.catalog import load_catalog
from mqdist.schema.errors import InputError
from mqdist.store.location import Location
from tests.ingestion.support import NY, assert_bars, assert_days, make_bars, make_days, save

BARS = make_bars()


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    (folder := tmp_path / "desk [1]").mkdir()
    monkeypatch.chdir(folder)


def init(*arguments, output="catalog.toml"):
    assert main(["init", *map(str, arguments), "-o", output]) == 0
    return tomllib.loads(Path(output).read_text(encoding="utf-8"))


def ingested(path="catalog.toml"):
    catalog = load_catalog(path)
    ingest(Location.of(catalog.store), catalog.session, catalog.source, client=None)
    return open_bars(catalog.store)


def test_what_a_file_cannot_tell_must_be_stated():
    init(save(BARS[:60], Path("data/ES.csv"), date_format="%m/%d/%Y %H:%M"))
    with pytest.raises(InputError, match="ambiguous"):
        ingested()
    text = (path := Path("catalog.toml")).read_text()
    required = re.findall(r"(?m)^# (\w+) = .*REQUIRED", text)
    assert sorted(required) == ["date_order", "timezone", "timezone"]
    text = text.replace('# timezone = "UTC"', f'timezone = "{NY}"')
    path.write_text(text.replace('# date_order = "dmy"', 'date_order = "mdy"'))
    assert_bars(ingested(), BARS[:60], "ES")


def test_listed_files_become_a_pattern_only_if_it_matches_no_others():
    files = [save(BARS, Path(f"data/{name}.csv")) for name in ("fut_ES", "fut_NQ", "other")]
    Path("jobs").mkdir()
    for given, patterns in (
        (files, ["data/*.csv"]),
        (files[:2], ["data/fut_*.csv"]),
        (files[1:], ["data/fut_NQ.csv", "data/other.csv"]),
    ):
        sources = init(*given, "--timezone", NY, "--force")["source"]
        assert [source["files"] for source in sources] == patterns
    init(*files, "--timezone", NY, output="jobs/nightly.toml")
    assert ingested("jobs/nightly.toml").sizes["asset"] == 3


def test_files_of_two_vendors_get_an_entry_each():
    epochs = BARS["timestamp"].dt.tz_localize(NY).dt.as_unit("s").astype("int64")
    save(BARS, Path("ES.csv")), save(BARS.assign(timestamp=epochs), Path("NQ.csv"), header=False)
    assert len(init("ES.csv", "NQ.csv")["source"]) == 2
    assert Path("catalog.toml").read_text().count("the zone of the stamps") == 1


@pytest.mark.parametrize(
    ("bars", "session"),
    [
        (make_bars(start="09:30", minutes=390), {"start": "10:00", "end": "15:00"}),
        (make_bars(start="22:00", minutes=240), {"start": "22:00", "end": "02:00"}),
        (BARS[::5], {"start": "10:00", "end": "11:00", "bar_minutes": 5}),
        (
            pd.concat([make_bars(start="09:00"), make_bars(start="11:00")]),
            {"start": "09:00", "end": "12:00", "breaks": [["10:00", "11:00"]]},
        ),
    ],
)
def test_the_window_suits_the_bars(bars, session):
    catalog = init(save(bars, Path("a.csv")), "--timezone", "Asia/Tokyo")
    assert catalog["session"] == {"timezone": "Asia/Tokyo", **session}
    stored = ingested()
    assert (stored["close"].notnull() == stored["trading"]).all()


def test_a_table_of_closes_is_marked_and_other_keys_can_be_set(capsys):
    save(BARS[["timestamp"]].assign(A=BARS["open"], B=BARS["close"] / 9), Path("a.csv"))
    assert main(["init", "a.csv", "-o", "-", "--timezone", NY]) == 0
    assert "# wide = true  # REQUIRED" in capsys.readouterr().out
    init("a.csv", "--timezone", NY, "--set", "wide=true", "--set", "rename.A=EUR=")
    assert ingested()["asset"].values.tolist() == ["B", "EUR="]


def test_nothing_is_overwritten_and_nothing_written_for_a_bad_file(capsys):
    Path("bad.csv").write_text("<html>Not found</html>")
    assert main(["init", "bad.csv"]) == 2 and not Path("catalog.toml").exists()
    Path("catalog.toml").write_text("mine")
    assert main(["init", str(save(BARS, Path("a.csv")))]) == 2
    assert Path("catalog.toml").read_text() == "mine" and "--force" in capsys.readouterr().err


def test_what_stamps_mark_is_never_presented_as_known():
    starts = make_bars(start="09:30", minutes=90)
    assert "label" not in init(save(starts, Path("a.csv")), "--timezone", NY)["source"][0]
    assert '# label = "start"  # CHECK' in Path("catalog.toml").read_text()
    save(starts.assign(timestamp=starts["timestamp"] + pd.Timedelta(minutes=1)), Path("a.csv"))
    init("a.csv", "--timezone", NY, "--force")
    assert '\nlabel = "end"  # CHECK: a guess' in Path("catalog.toml").read_text()
    assert_bars(ingested(), starts)


@pytest.mark.parametrize("name", ["{}/bars.csv", "{}/2024-03-08/bars.csv", "{}/1min/part-0.csv"])
def test_assets_in_folders_of_their_own(name):
    files = [save(BARS, Path("data", name.format(asset))) for asset in ("ACME", "BOLT")]
    assert len(init(*files, "--timezone", NY)["source"]) == 1
    assert ingested()["asset"].values.tolist() == ["ACME", "BOLT"]


def test_stamps_with_a_zone_leave_the_stated_one_to_the_session():
    epochs = BARS["timestamp"].dt.tz_localize(NY).dt.as_unit("s").astype("int64")
    catalog = init(save(BARS.assign(timestamp=epochs), Path("a.csv")), "--timezone", NY)
    assert catalog["session"]["timezone"] == NY and "timezone" not in catalog["source"][0]


@pytest.mark.parametrize("form", ["dates", "zoned", "epochs", "wide"])
def test_daily_files_are_recognised(form, capsys):
    days = make_days().rename_axis("Date")
    frame = {
        "dates": days,
        "zoned": days.tz_localize(NY),
        "epochs": days.set_axis(days.index.as_unit("s").astype("int64") + 14 * 3600),
        "wide": pd.DataFrame({"X": days["close"], "Y": days["open"] / 3}),
    }[form]
    frame.to_csv("X.csv")
    catalog = init("X.csv")
    assert (catalog["session"], catalog["source"]) == ({"daily": True}, [{"files": "X.csv"}])
    assert "REQUIRED" not in capsys.readouterr().out
    assert_days(ingested(), days[["close"]], "X")
    assert main(["inspect", "X.csv"]) == 0 and "daily = true" in capsys.readouterr().out
