"""All of a source's files are read one way, whatever one of them alone suggests."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from mqdist.ingestion.formats.files import find_files
from mqdist.ingestion.read import glance
from mqdist.jobs.bars import write_bars
from mqdist.results.bars import open_bars
from mqdist.schema.errors import InputError
from mqdist.schema.source import Source
from tests.ingestion.support import (
    HOUR,
    NY,
    PRICES,
    as_ticks,
    assert_bars,
    assert_reads,
    make_bars,
    read,
    save,
)

BARS = make_bars()


def pages(table, folder, rows):
    starts = range(0, len(table), rows)
    return [save(table[i : i + rows], folder / f"page{i:03}.csv", header=False) for i in starts]


def with_page(rows, **prices):
    bars = BARS.copy()
    for name, values in prices.items():
        bars.loc[rows, name] = values
    return bars


# Each bar closes where the one before opened, as if the closes came first.
OPENS = 5100.0 + np.arange(31) % 4
BACKWARDS = with_page(range(30), open=OPENS[1:], high=5103, low=5100, close=OPENS[:-1])
# Bars that are wide beside their moves, as if they were four assets' closes.
STILL = with_page(range(30), open=5100 + np.arange(30) % 7, high=5120, low=5080, close=5100.25)
STILL.loc[:29:2, "close"] = 5100.5


@pytest.mark.parametrize("bars", [BACKWARDS, STILL])
@pytest.mark.parametrize("order", [PRICES, ["open", "close", "high", "low"], PRICES[::-1]])
def test_an_odd_page_is_read_as_its_siblings_are(bars, order, tmp_path):
    files = pages(bars[["timestamp", *order]], tmp_path / "ES", 30)
    assert_reads(tmp_path / "ES", bars)
    source = Source(files=str(tmp_path / "ES"), timezone=NY)
    glance(find_files(source)[0], source)
    with zipfile.ZipFile(tmp_path / "ES.zip", "w") as archive:
        for file in files:
            archive.write(file, file.name)
    assert_bars(read(tmp_path / "ES.zip")[0], bars)


def test_the_odd_pages_do_mislead_alone(tmp_path):
    swapped = read(pages(BACKWARDS, tmp_path, 30)[0])[0]
    np.testing.assert_array_equal(swapped["close"][0, 0, :30], BACKWARDS["open"][:30])
    with pytest.raises(InputError, match="no close column"):
        read(pages(STILL, tmp_path, 30)[0])


def test_a_later_night_follows_the_earlier_files(tmp_path):
    for bars in (BACKWARDS[30:], BACKWARDS[:30]):
        save(bars, tmp_path / f"ES/page{len(bars)}.csv", header=False)
        write_bars(tmp_path / "ES", tmp_path / "store", session=HOUR, timezone=NY)
    assert_bars(open_bars(tmp_path / "store"), BACKWARDS)


def test_pages_too_short_to_tell_do_so_together(tmp_path):
    pages(BARS[["timestamp", "close", "high", "low", "open"]], tmp_path / "ES", 8)
    assert_reads(tmp_path / "ES", BARS)


def test_another_vendors_file_keeps_its_own_order(tmp_path):
    pages(BARS[:110], tmp_path / "ES", 22)
    other = BARS[110:][["timestamp", "low", "high", "open", "close"]]
    save(other, tmp_path / "ES/page999.csv", header=False)
    assert_reads(tmp_path / "ES", BARS)


def test_a_last_page_of_one_trade(tmp_path):
    pages(as_ticks(BARS[:60]), tmp_path / "ES", 239)
    assert_reads(tmp_path / "ES", BARS[:60])


def test_times_without_leading_zeros_in_the_first_hour(tmp_path):
    bars = make_bars(["2024-03-08"], "00:00", 180)
    clock = bars["timestamp"].dt.strftime("%H%M%S").astype(int)
    pages(pd.DataFrame({"date": 20240308, "time": clock, **bars[PRICES]}), tmp_path / "ES", 60)
    assert_reads(tmp_path / "ES", bars, session={"start": "00:00", "end": "03:00"})
