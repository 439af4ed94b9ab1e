"""Several contracts under one asset: the most active each day, and never two in a bar."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from mqdist.cli.inspect import describe
from mqdist.jobs.bars import write_bars
from mqdist.results.bars import open_bars
from mqdist.schema.session import BLOCK_DAYS
from tests.ingestion.support import HOUR, NY, as_ticks, assert_bars, make_bars, read, save

# The third day begins a new block of the store.
DAYS = ("2024-04-23", "2024-04-24", "2024-04-25", "2024-04-29")
FRONT = make_bars(DAYS).assign(symbol="ESM4", volume=np.repeat([900, 400, 100, 50], 60))
BACK = make_bars(DAYS, seed=1, level=5160).assign(symbol="ESU4", volume=500)
BOTH = pd.concat([BACK, FRONT]).sort_values("timestamp", kind="stable")
# The back month leads on the second day, which is known on the third.
ROLLED = pd.concat([FRONT[:120], BACK[120:]])


def test_the_roll_crosses_a_block():
    assert np.datetime64(DAYS[2]).astype(int) % BLOCK_DAYS == 0


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        (BOTH, {"asset": "ES"}),
        (BOTH[::-1], {"asset": "ES"}),
        (pd.concat([FRONT, BACK]), {"asset_pattern": "(ES)"}),
        (BOTH.rename(columns={"symbol": "expiry"}).assign(symbol="ES"), {}),
        (
            BOTH.rename(columns={"symbol": "k", "volume": "n"}),
            {"columns": {"contract": "k", "volume": "n"}},
        ),
    ],
)
def test_the_day_before_chooses(table, keys, tmp_path):
    bars, [note] = read(save(table, tmp_path / "ES.csv"), **keys)
    assert_bars(bars, ROLLED, "ES")
    assert "several contracts" in note


@pytest.mark.parametrize(
    ("names", "keys"),
    [
        (("ESM4.csv", "ESU4.csv"), {"asset": "ES"}),
        (("es_m24.csv", "es_u24.csv"), {"asset": "ES"}),
        (("ESM4/bars.csv", "ESU4/bars.csv"), {"asset": "ES"}),
        (("ES 06-24.txt", "ES 09-24.txt"), {"asset": "ES"}),
        (("ES_202404.csv", "ES_202406.csv"), {}),
    ],
)
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("form", [lambda bars: bars, as_ticks], ids=["bars", "ticks"])
def test_expiries_that_only_names_tell_apart(names, keys, packed, form, tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for name, bars in zip(names, (FRONT, BACK), strict=True):
            archive.write(save(form(bars.drop(columns="symbol")), tmp_path / "loose" / name), name)
    assert_bars(read(tmp_path / ("all.zip" if packed else "loose"), **keys)[0], ROLLED, "ES")


def test_overlapping_downloads_named_by_month_are_one_series(tmp_path):
    bars = FRONT.drop(columns="symbol")
    save(bars[:150], tmp_path / "ES_2024-04.csv")
    save(bars[60:], tmp_path / "ES_2024-05.csv")
    found, notes = read(tmp_path)
    assert_bars(found, bars)
    assert notes == []


def test_trades_of_two_contracts_never_share_a_bar():
    thin = as_ticks(BACK).sample(frac=0.2, random_state=0)
    trades = pd.concat([as_ticks(FRONT), thin]).sort_values("timestamp").drop(columns="volume")
    assert_bars(read(trades, asset="ES")[0], FRONT)


def test_a_minute_that_the_leader_lacks_stays_empty():
    assert_bars(
        read(pd.concat([FRONT[:60].drop([0, 9]), BACK[:60].assign(volume=3)]), asset="ES")[0],
        FRONT[:60].drop([0, 9]),
    )


def test_later_volume_changes_no_earlier_bar():
    for day in range(len(DAYS)):
        cut = pd.Timestamp(f"{DAYS[day]} 10:10")
        later = BOTH["timestamp"] >= cut
        flooded = BOTH["volume"].mask(later & (BOTH["close"].isin(ROLLED["close"]) == 0), 10**7)
        bars = read(BOTH.assign(volume=flooded), asset="ES")[0].isel(day=slice(day + 1))
        assert_bars(bars, ROLLED[: 60 * (day + 1)])


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 1, 0), (2, 0, 3, 1)])
def test_daily_files_in_any_order_give_the_same_roll(order, tmp_path):
    for day in order:
        path = save(BOTH[120 * day : 120 * (day + 1)], tmp_path / f"ES_{DAYS[day]}.csv")
        write_bars(path, tmp_path / "store", session=HOUR, timezone=NY, asset="ES")
    assert_bars(open_bars(tmp_path / "store"), ROLLED)


@pytest.mark.parametrize("seed", range(3))
def test_random_volumes_against_a_plain_choice(seed):
    rng, days = np.random.default_rng(seed), pd.bdate_range("2024-04-15", periods=15).strftime("%F")
    table = pd.concat(
        make_bars(days, seed=i, level=5000 + 50 * i).assign(symbol=name, volume=rng.random(900))
        for i, name in enumerate(["ESM4", "ESU4", "ESZ4"])
    ).sample(frac=0.9, random_state=seed)
    day = table["timestamp"].dt.normalize()
    leaders = table.groupby([day, "symbol"])["volume"].sum().unstack().idxmax(axis=1).shift()
    expected = table[table["symbol"] == day.map(leaders)].sort_values("timestamp")
    assert expected["symbol"].nunique() == 3
    assert_bars(read(table, asset="ES")[0].isel(day=slice(1, None)), expected)


def test_inspect_shows_the_chosen_contract(tmp_path):
    shown = describe(str(save(BOTH, tmp_path / "a.csv")), timezone=NY, asset="ES")
    first_bars = shown[shown.index("First bars") :]
    assert str(FRONT["close"][4]) in first_bars and str(BACK["close"][0]) not in first_bars


def test_an_expired_leader_gives_way():
    table = pd.concat([FRONT[:60], BACK])
    assert_bars(read(table, asset="ES")[0], pd.concat([FRONT[:60], BACK[60:]]))


@pytest.mark.parametrize("name", ["ESM4-ESU4", "ES:BF M4-U4-Z4", "42"])
@pytest.mark.parametrize("level", [-60.0, 60.0])
def test_a_busy_spread_is_never_the_asset(name, level):
    spread = make_bars(DAYS, level=level).assign(symbol=name, volume=10**6)
    assert_bars(read(pd.concat([spread, FRONT]), asset="ES")[0], FRONT)


@pytest.mark.parametrize("names", [("CLJ4-CLK4", "CLJ4-M4"), ("near", "far")])
def test_spreads_do_not_sink_the_outright(names):
    spreads = [make_bars(DAYS, level=-1.5).assign(symbol=name) for name in names]
    bars, notes = read(pd.concat([*spreads, FRONT]))
    assert_bars(bars, FRONT)
    assert sorted(note.split()[1] for note in notes if "spread" in note) == sorted(names)


def test_symbols_choose_among_contracts():
    bars, notes = read(BOTH, asset="ES", symbols=["ESU?"])
    assert_bars(bars, BACK)
    assert notes == []
