"""Later runs reuse earlier work, and give what a run from scratch would."""

import shutil
from datetime import date

import numpy as np
import pytest

import mqdist
from mqdist.jobs.job import Job
from mqdist.results.opening import open_run
from mqdist.schema.catalog import load_catalog
from mqdist.schema.session import block_of
from mqdist.store.runs import Runs
from tests.stores import catalog, simulated_bars
from tests.support import assert_same

FACTOR = {"layout": "factor", "factors": ["A"]}
NEVER_REFIT = {"drift": 10}


@pytest.fixture(scope="module")
def bars():
    bars = simulated_bars(18, days=900, correlation=0.3)
    for prices in bars.data_vars.values():
        prices[1, 300:600] = prices[2, 500:] = prices[17, :400] = np.nan
    return bars


def calibrated(path, client=None, **options):
    with Job(load_catalog(path), client=client).holding() as job:
        run, _ = job.calibrate(**options)
    return open_run(Runs.open(job.store), run), job.work


def add(path, bars):
    mqdist.write_bars(bars, path.parent / "store")


def from_scratch(path):
    """The same bars and frozen constants, with no stored work, and on threads."""
    copy = path.parent.with_name("copy")
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(path.parent, copy, ignore=shutil.ignore_patterns("cache"))
    kernels, work = calibrated(copy / path.name)
    assert work.sums_reused == 0
    return kernels


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [{}, FACTOR, {"rolling_days": 1000}], ids=["pairs", "factor", "rolling"]
)
def test_incremental_equals_from_scratch(tmp_path, client, bars, model):
    held_back = bars.isel(asset=slice(17), day=slice(880)).drop_isel(day=[40])
    path = catalog(tmp_path / "main", held_back, model=model, run=NEVER_REFIT)
    first, _ = calibrated(path, client)
    changes = {
        "a day": bars.isel(asset=slice(17), day=[880]),
        "a correction before a gap": bars.isel(asset=[1], day=[295]) ** 1.5,
        "a back-filled day": bars.isel(asset=slice(17), day=[40]),
        "a new asset": bars.isel(asset=[17], day=slice(881)),
        "more days": bars.isel(day=slice(881, None)),
    }
    for name, change in changes.items():
        add(path, change)
        expected = from_scratch(path)
        kernels, work = calibrated(path, client)
        assert_same(expected, kernels)
        assert work.sums_reused > 0, name
        assert work.refitted == (["R"] if name == "a new asset" else []), name
    np.testing.assert_array_equal(kernels["profile"][:17], first["profile"])
    assert kernels["frozen_on"][0] == first.attrs["last_day"]


@pytest.mark.slow
def test_one_day_recomputes_one_block_and_ten_stay_near_a_full_refit(tmp_path, bars):
    path = catalog(tmp_path, bars.isel(asset=[0, 3, 4], day=slice(885)), prepare={"window": 100})
    calibrated(path)
    for day in range(885, 895):
        add(path, bars.isel(asset=[0, 3, 4], day=[day]))
        kernels, work = calibrated(path)
        if day == 885:
            assert (work.sums_computed, work.refitted) == (2, [])  # the pairs, and the assets alone
    full, work = calibrated(path, full=True)
    assert work.sums_reused == 0 and len(work.refitted) == 3
    assert np.abs(kernels.mq.change(full)["change"]).max() < 0.01


@pytest.mark.slow
def test_constants_are_refitted_on_drift_and_on_a_changed_setting(tmp_path, bars):
    # The paper's profile is the constant that one wild bar can move.
    path = catalog(
        tmp_path, bars.isel(asset=[0, 3], day=slice(880)), prepare={"seasonality": "paper"}
    )
    calibrated(path)
    wild = bars.isel(asset=[0, 3], day=[880]).copy(deep=True)
    wild["high"][1, 0, 30] *= 1.05
    add(path, wild)
    assert calibrated(path)[1].refitted == ["D"]
    assert calibrated(catalog(tmp_path, prepare={"seasonality": "paper", "max_gap": 3}))[
        1
    ].refitted == ["A", "D"]


def test_nothing_new_returns_the_same_run(tmp_path, bars):
    path = catalog(tmp_path, bars.isel(asset=[0], day=slice(50)))
    runs = [mqdist.calibrate(path, full=full).attrs["run"] for full in (False, False, True)]
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.parametrize("model", [{}, FACTOR], ids=["pairs", "factor"])
def test_until_uses_no_later_data(tmp_path, bars, model):
    chosen = bars.isel(asset=[0, 3, 17])
    path = catalog(tmp_path / "all", chosen, model=model)
    mqdist.calibrate(path)
    kernels = mqdist.calibrate(path, until="2014-02-14")
    cut = chosen.isel(asset=[0, 1]).sel(day=slice("2014-02-14"))
    assert_same(mqdist.calibrate(catalog(tmp_path / "cut", cut, model=model)), kernels)


@pytest.mark.slow
def test_backfill_opens_as_a_history_and_leaves_the_latest_run(tmp_path, bars):
    path = catalog(tmp_path, bars.isel(asset=[0, 17]), model={"rolling_days": 364})
    latest = mqdist.calibrate(path)
    dates = [date(2014, 1, 31), "2015-01-30", np.datetime64("2015-06-30")]
    history = mqdist.backfill(path, dates)
    assert history["as_of"].dt.strftime("%F").values.tolist() == [
        *map(str, dates),
        latest.attrs["last_day"],
    ]
    assert history["days"].sel(target="A", source="A").values.tolist() == [260] * 4
    assert np.isnan(history["phi"].sel(target="R", source="R")).any("lag").values.tolist() == [
        1,
        0,
        0,
        0,
    ]
    assert mqdist.open_kernels(tmp_path / "store").attrs["run"] == latest.attrs["run"]
    assert mqdist.backfill(path, dates)["run"].equals(history["run"])


@pytest.mark.slow
def test_stored_moments_keep_to_their_budget(tmp_path, bars):
    sizes, results = [], []
    for gb in (1, 3e-4, 1e-5):
        path = catalog(tmp_path / str(gb), bars.isel(asset=[0, 3]), run={"moments_gb": gb})
        results.append(mqdist.calibrate(path))
        sizes.append(sum(file.stat().st_size for file in path.parent.rglob("moments-*")))
        assert sizes[-1] <= 1e9 * gb
        assert_same(results[0], results[-1])
    assert sizes[0] > sizes[1] > sizes[2] == 0


@pytest.mark.slow
@pytest.mark.parametrize("model", [{}, {"rolling_days": 700}], ids=["all", "rolling"])
def test_a_tight_budget_keeps_one_sum_that_grows_by_blocks(tmp_path, client, bars, model):
    chosen, budget = bars.isel(asset=[0, 3]), 5e-5
    blocks = block_of(chosen["day"].values)
    turn = np.flatnonzero(np.diff(blocks))[-1]  # the last day of a block
    path = catalog(
        tmp_path / "main",
        chosen.isel(day=slice(turn)),
        model=model,
        run={"moments_gb": budget, **NEVER_REFIT},
    )
    calibrated(path)
    for day in range(turn, turn + 3):
        add(path, chosen.isel(day=[day]))
        expected = from_scratch(path)
        kernels, work = calibrated(path, client)
        assert (work.sums_reused, work.sums_computed) == ((0, 2) if day == turn + 1 else (2, 0))
        assert abs((kernels["phi"] - expected["phi"]) / expected["phi_se"]).max() < 1e-3
        assert (
            0 < sum(file.stat().st_size for file in path.parent.rglob("moments-*")) < 1e9 * budget
        )


@pytest.mark.slow
def test_a_rolling_window_moves_through_a_block_in_which_a_group_has_no_bars(tmp_path, bars):
    path = catalog(
        tmp_path / "main",
        bars.isel(day=slice(470)),
        model={"rolling_days": 250, "assets": ["A", "R"]},
    )
    calibrated(path)
    add(path, bars.isel(day=[470]))
    assert_same(from_scratch(path), calibrated(path)[0])


def test_other_assets_touch_neither_a_selections_window_nor_its_history(tmp_path, bars):
    def chosen(*assets):
        path = catalog(tmp_path, model={"assets": assets, "rolling_days": 60})
        return mqdist.calibrate(path).attrs["run"]

    catalog(tmp_path, bars.isel(asset=[0, 3], day=slice(100)))
    first = chosen("A")
    mqdist.write_bars(bars.isel(asset=[3], day=slice(100, 300)), tmp_path / "store")
    assert chosen("A") == first != chosen("D")
    assert mqdist.open_history(tmp_path / "store", first)["target"].values.tolist() == ["A"]


@pytest.mark.slow
def test_backfills_outlive_retention_and_are_redone_only_for_changed_bars(tmp_path, bars):
    path = catalog(tmp_path, bars.isel(asset=[0], day=slice(200)), run={"keep": 1})
    dates = ["2013-04-30", mqdist.calibrate(path).attrs["last_day"]]
    first = mqdist.backfill(path, dates)["run"].values
    add(path, bars.isel(asset=[0], day=[200]))
    mqdist.calibrate(path)
    assert mqdist.open_history(tmp_path / "store")["run"].values[:2].tolist() == first.tolist()
    assert mqdist.backfill(path, dates)["run"].values[0] == first[0]
    assert len(list(tmp_path.glob("store/runs/*"))) == 3
