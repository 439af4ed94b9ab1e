"""Many nights of downloads, accidents and remedies, against a plain model of the store."""

import itertools
import os
import shutil
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from mqdist.ingestion.load.undo import Selection, remove, restore
from mqdist.schema.session import Session, block_of
from mqdist.store.bars import BarStore
from tests.store.support import Project

MINUTES = 20
SESSION = Session.parse({"start": "10:00", "end": "10:20"}, "")
DAYS = [str(day) for day in np.busday_offset("2024-01-02", 12 * np.arange(12))]  # three blocks
MISDATED = ("1970-01-01", "2042-02-06")
ASSETS, FILES = ("CL", "ES"), ("a", "b")
# A row is (asset, day, minute), and a file maps its rows to their closes.


@dataclass
class Held:
    """What the store should hold of one file."""

    version: dict = field(default_factory=dict)
    history: dict = field(default_factory=dict)

    def overwrite(self, new, removing):
        old = {} if removing and new else self.history | self.version
        self.version, self.history = new, {row: c for row, c in old.items() if row not in new}


class Nights(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.scratch = Path(tempfile.mkdtemp())
        self.project, self.clock = Project(self.scratch / "project"), itertools.count(1)
        self.patch = mock.patch("mqdist.ingestion.load.growth.LEAST_BYTES", 0)
        self.patch.start()
        self.disk, self.held, self.today, self.shown = {}, {}, 2, {}
        # It keeps the pattern matched, and settles which dates are plausible.
        self.write("steady", self.rows(["US"], [DAYS[0], DAYS[-1]]))
        self.night()

    def teardown(self):
        self.patch.stop()
        shutil.rmtree(self.scratch)

    def rows(self, assets, days):
        """In the order of time, and with prices that no earlier download had."""
        close = 100 + next(self.clock) / 100
        return {(a, day, m): close for day in days for m in range(MINUTES) for a in assets}

    def write(self, name, rows):
        lines = [
            f"{a},{day} 10:{m:02}:00,{c},{c + 1},{c - 1},{c}\n" for (a, day, m), c in rows.items()
        ]
        path = self.project.files / f"{name}.csv"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("symbol,timestamp,open,high,low,close\n" + "".join(lines))
        os.utime(path, (next(self.clock),) * 2)
        self.disk[name] = rows
        self.held.setdefault(name, Held()).overwrite(rows, False)

    def expected(self):
        files = (self.held[name] for name in sorted(self.held))
        return {row: c for held in files for row, c in (held.history | held.version).items()}

    def stored(self):
        bars, found = BarStore.open(self.project.store), {}
        blocks = block_of(bars.days)
        for block in np.unique(blocks).tolist():
            closes, days = (
                bars.tile(bars.assets, block).read(["close"])["close"],
                bars.days[blocks == block],
            )
            for a, d, m in np.argwhere(np.isfinite(closes)).tolist():
                found[bars.assets[a], str(days[d]), m] = closes[a, d, m]
        return found

    def night(self, full=False):
        self.project.keys, catalog = {"bar_seconds": 60}, str(self.scratch / "catalog.toml")
        report, now = self.project.ingest(SESSION, full=full, catalog=catalog), self.expected()
        gone = self.shown.keys() - now.keys()
        assert report.bars_removed == len(gone)
        assert report.bars_replaced == sum(now.get(r, c) != c for r, c in self.shown.items())
        assert any(f"{len(gone):,} stored bars" in text for text in report.warnings) == bool(gone)
        if gone:
            self.check_restoring({row: self.shown[row] for row in gone})
        self.shown = now

    def check_restoring(self, gone):
        """In a copy, so that the nights go on without them."""
        store = self.project.path
        self.project.path = shutil.copytree(store, self.scratch / f"copy-{next(self.clock)}")
        removals = BarStore.open(self.project.store).manifest.removals
        restore(self.project.store, max(r.number for r in removals if "Removed" in r.what), None)
        assert self.stored() == self.expected() | gone
        self.project.path = store

    @invariant()
    def holds_what_the_model_holds(self):
        assert self.stored() == self.expected()

    files = st.sampled_from(FILES)

    @rule(
        name=files,
        days=st.integers(1, 4),
        assets=st.sampled_from([ASSETS, ASSETS, ASSETS[:1], ASSETS[1:]]),
        skipped=st.sampled_from([0, 0, 14]),
        stray=st.sampled_from([None, None, *MISDATED, DAYS[0], "stored", "stored"]),
        moved=st.sampled_from([None, None, None, "path", "files"]),
    )
    def download(self, name, days, assets, skipped, stray, moved):
        self.today = min(self.today + 1, len(DAYS))
        if stray == "stored":
            stray = min((day for asset, day, _ in self.shown if asset == "ES"), default=None)
        rows = self.rows(assets, DAYS[max(self.today - days, 0) : self.today])
        rows = dict(list(rows.items())[skipped:]) | ({("ES", stray, 7): 105.0} if stray else {})
        if moved:
            self.move_one(moved)
        self.write(name, rows)
        self.night()

    @rule(name=files)
    def append_a_day(self, name):
        self.today = min(self.today + 1, len(DAYS))
        rows = self.disk.get(name, {})
        new = {r: c for r, c in self.rows(ASSETS, [DAYS[self.today - 1]]).items() if r not in rows}
        self.write(name, rows | new)
        self.night()

    @precondition(lambda self: any(self.disk.get(name) for name in FILES))
    @rule(
        data=st.data(),
        edit=st.sampled_from(["correct", "delete", "delete first", "truncate"]),
        where=st.integers(0, 9),
        count=st.sampled_from([1, 6, 45]),
    )
    def edit(self, data, edit, where, count):
        name = data.draw(st.sampled_from([name for name in FILES if self.disk.get(name)]))
        rows = list(self.disk[name].items())
        start = 0 if edit == "delete first" else where * len(rows) // 10
        stop = len(rows) if edit == "truncate" else start + count
        rows[start:stop] = [(row, c + 1 / 64) for row, c in rows[start:stop] if edit == "correct"]
        self.write(name, dict(rows))
        self.night()

    def move_one(self, what):
        target = self.scratch / f"moved-{next(self.clock)}" / what
        target.parent.mkdir()
        setattr(self.project, what, getattr(self.project, what).rename(target))

    @rule(what=st.sampled_from([["path"], ["files"], ["path", "files"], []]), full=st.booleans())
    def move(self, what, full):
        for each in what:
            self.move_one(each)
        self.night(full)

    @precondition(lambda self: any(self.disk.get(name) for name in FILES))
    @rule(data=st.data(), from_store=st.booleans())
    def delete_a_file(self, data, from_store):
        name = data.draw(st.sampled_from([name for name in FILES if self.disk.get(name)]))
        path = self.project.files / f"{name}.csv"
        path.unlink()
        del self.disk[name]
        if from_store:
            selection = Selection(files=[str(path)])
            restore(
                self.project.store, remove(self.project.store, selection, False, None).number, None
            )
            assert self.stored() == self.shown
            removed = remove(self.project.store, selection, False, None)
            del self.held[name]
            assert sum(removed.bars.values()) == len(self.shown) - len(self.expected())
            self.shown = self.expected()
        self.night()


TestNights = seed(0)(Nights).TestCase
TestNights.settings = settings(
    max_examples=10,
    stateful_step_count=20,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
