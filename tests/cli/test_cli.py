import re
import subprocess
import sys
from pathlib import Path

import pytest

import mqdist
from mqdist.cli.main import main
from mqdist.schema.catalog import load_catalog
from tests.stores import catalog, simulated_bars

CATALOGS = sorted((Path(__file__).parents[2] / "catalogs").glob("*.toml"))
SOURCE = '[[source]]\nfiles = "bars.csv"\ntimezone = "America/New_York"\n'


@pytest.fixture
def where(client):
    return ["--scheduler", client.scheduler.address]


def test_demo_recovers_what_it_simulates(tmp_path, capsys, where):
    assert main(["demo", "--keep", str(tmp_path), *where]) == 0
    rows = re.findall(r"(-?\d\.\d+) +(-?\d\.\d+)±(\d\.\d+)", capsys.readouterr().out)
    assert len(rows) >= 12
    assert all(abs(float(true) - float(found)) < 4 * float(se) for true, found, se in rows)
    assert main(["run", str(tmp_path / "catalog.toml")]) == 0
    assert "Nothing new" in capsys.readouterr().out


@pytest.mark.slow
def test_calibrate_backfill_evaluate_and_plan(tmp_path, capsys, where):
    bars = simulated_bars(2, days=120).assign_coords(asset=["[red]A", "B"])
    path = str(catalog(tmp_path, bars))
    for command, expected in [
        (["plan", path], "2 assets, 120 days: 4 equations"),
        (["calibrate", path, *where], "[red]A"),
        (
            ["backfill", path, "--start", "2013-04-01", *where],
            "3 runs from 2013-04-30 to 2013-06-18",
        ),
        (["evaluate", path, "--split", "2013-04-30", *where], "GJR-GARCH"),
    ]:
        assert main(command) == 0
        assert expected in capsys.readouterr().out
    assert mqdist.open_history(tmp_path / "store").sizes["as_of"] == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SOURCE + "[model]\nlgas = 5", "unknown key 'lgas'. Did you mean 'lags'?"),
        (SOURCE.replace("bars.csv", "absent*.csv"), "absent*.csv"),
        ('[[source]]\nfiles = "bars.csv"', "timezone"),
        (SOURCE + "[model]\nlags = 300", "Lower lags"),
        (SOURCE, "lower window"),
        (SOURCE + "[model", "line 5"),
        (SOURCE.replace("America", "Amerika"), "not a time zone"),
    ],
)
def test_bad_input_gives_one_message_and_no_store(tmp_path, capsys, where, text, message):
    rows = [f"2024-03-08 10:{minute:02}:00,10,12,9,11" for minute in range(60)]
    (tmp_path / "bars.csv").write_text("\n".join(["time,open,high,low,close", *rows, ""]))
    (tmp_path / "catalog.toml").write_text(f'store = "store"\n{text}\n')
    assert main(["run", str(tmp_path / "catalog.toml"), *where]) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "store").exists()


def test_importing_and_help_load_nothing_heavy():
    code = "import sys, mqdist.cli.main as m; m.parser(); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"dask", "numba", "pandas", "xarray"} & set(loaded.stdout.split())


@pytest.mark.parametrize("name", sorted(mqdist.__all__))
def test_public_names_resolve(name):
    assert getattr(mqdist, name)


@pytest.mark.parametrize("path", CATALOGS, ids=lambda path: path.name)
def test_example_catalogs_are_valid(path):
    assert load_catalog(path).source
