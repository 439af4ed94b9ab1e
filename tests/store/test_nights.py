"""Many nights of downloads, accidents and remedies, against a plain model of the store."""

import errno
import itertools
import os
import shutil
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from mqdist.ingestion.load.rows import Pieces
from mqdist.ingestion.load.undo import Selection, remove, restore
from mqdist.schema.errors import StoreError
from mqdist.schema.rows import DAY, MINUTE
from mqdist.schema.session import Session, block_of
from mqdist.store.bars import BarStore
from mqdist.store.bars.ledger import load_ledger
from mqdist.store.location import Location
from tests.store.support import DAMAGES, Project

MINUTES = 20
SESSION = Session.parse({"start": "10:00", "end": "10:20"}, "")
DAYS = [str(day) for day in np.busday_offset("2024-01-02", 12 * np.arange(12))]  # three blocks
MISDATED = ("1970-01-01", "2042-02-06")
STORED = [
    *("bars/pieces/*", "bars/tiles/*/*/c.0.0.0") * 2,
    *("bars/*.json", "bars/ledgers/*", "bars/spares/*", "bars/tiles/*/*/*", "*.json"),
]
ASSETS, FILES = ("CL", "ES"), ("a", "b")
# A row is (asset, day, minute), and a file maps its rows to their closes.


@dataclass
class Held:
    """What the store should hold of one file."""

    version: dict = field(default_factory=dict)
    history: dict = field(default_factory=dict)
    finished: bool = True

    def overwrite(self, new, finished):
        old, self.finished = self.history | self.version, finished and bool(new)
        self.version, self.history = new, {row: c for row, c in old.items() if row not in new}


@contextmanager
def failing(number):
    """One of the store's reads, listings, writes and deletes fails."""
    explained, calls = Location.explained, itertools.count()

    @contextmanager
    def flaky(place, action):
        with explained(place, action):
            if next(calls) == number:
                raise OSError(errno.EIO, "Input/output error")
            yield

    with mock.patch.object(Location, "explained", flaky):
        yield


class Nights(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.scratch = Path(tempfile.mkdtemp())
        self.project, self.clock = Project(self.scratch / "project"), itertools.count(1)
        self.patch = mock.patch("mqdist.ingestion.load.growth.LEAST_BYTES", 0)
        self.patch.start()
        self.disk, self.held, self.today, self.shown = {}, {}, 2, {}
        self.absent_rows, self.fault = "keep", None
        # It keeps the pattern matched.
        self.write("steady", self.rows(["US"], [DAYS[0], DAYS[-1]]))
        self.night()

    def teardown(self):
        self.patch.stop()
        shutil.rmtree(self.scratch)

    def rows(self, assets, days):
        """In the order of time, and with prices that no earlier download had."""
        close = 100 + next(self.clock) / 100
        return {(a, day, m): close for day in days for m in range(MINUTES) for a in assets}

    def write(self, name, rows, cut=0):
        """`cut` is the number of bytes that the last line lacks."""
        lines = [
            f"{a},{day} 10:{m:02}:00,{c},{c + 1},{c - 1},{c}\n" for (a, day, m), c in rows.items()
        ]
        path = self.project.files / f"{name}.csv"
        path.parent.mkdir(parents=True, exist_ok=True)
        text = "symbol,timestamp,open,high,low,close\n" + "".join(lines)
        cut *= name in self.held and len(rows) > 1
        path.write_text(text[: len(text) - cut])
        os.utime(path, (next(self.clock),) * 2)
        self.disk[name] = rows = dict(list(rows.items())[: len(rows) - bool(cut)])
        self.held.setdefault(name, Held()).overwrite(rows, not cut)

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

    def ingest(self, full):
        """Do as the errors say."""
        self.project.keys = {"bar_seconds": 60, "absent_rows": self.absent_rows}
        catalog, fault, self.fault = str(self.scratch / "catalog.toml"), self.fault, None
        try:
            with failing(fault):
                return self.project.ingest(SESSION, full=full, catalog=catalog)
        except StoreError as error:
            if "then run again" in str(error):
                assert fault is not None and self.stored() == self.shown
            elif "Delete it" in str(error):
                (self.project.path / "mqdist.json").unlink()
            else:
                assert "`mqdist ingest --full`" in str(error) and not full
                full = True
        return self.ingest(full)

    def night(self, full=False):
        for name in self.disk if self.absent_rows == "remove" else ():
            if self.held[name].finished:
                self.held[name].history = {}
        report, now = self.ingest(full), self.expected()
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
        cut=st.sampled_from([0, 0, 0, 3, 25]),
        fault=st.none() | st.integers(0, 120),
    )
    def download(self, name, days, assets, skipped, stray, moved, cut, fault):
        self.today = min(self.today + 1, len(DAYS))
        if stray == "stored":
            stray = min((day for asset, day, _ in self.shown if asset == "ES"), default=None)
        rows = self.rows(assets, DAYS[max(self.today - days, 0) : self.today])
        rows = dict(list(rows.items())[skipped:]) | ({("ES", stray, 7): 105.0} if stray else {})
        if moved:
            self.move_one(moved)
        self.write(name, rows, cut)
        self.fault = fault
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

    @rule()
    def change_what_absent_rows_mean(self):
        self.absent_rows = "keep" if self.absent_rows == "remove" else "remove"
        self.night()

    @rule(
        folder=st.sampled_from(STORED),
        which=st.integers(0, 999),
        how=st.sampled_from(list(DAMAGES)),
        then=st.none() | files,
    )
    def damage(self, folder, which, how, then):
        self.night(full=True)  # which renews a spare that a failed write left behind
        files = sorted(self.project.path.glob(folder))
        DAMAGES[how](files[(which + next(self.clock)) % len(files)])
        if then and self.absent_rows == "keep":
            self.write(then, self.rows(ASSETS, DAYS[self.today - 1 : self.today]))
            self.night()
        self.night(full=True)
        self.forget_lost_rows_that_were_overruled()

    def forget_lost_rows_that_were_overruled(self):
        """They were in no bar, so a damaged piece had their only copy."""
        manifest, shown = BarStore.open(self.project.store).manifest, self.expected()
        pieces, left = (
            Pieces(self.project.store, manifest.assets, manifest.session.block_days),
            set(),
        )
        for key, record in load_ledger(self.project.store, manifest.ledger).items():
            for asset, time, *_ in zip(*pieces.stamps(record.pieces), strict=True):
                day, minute = np.datetime64(int(time // DAY), "D"), time // MINUTE % 60
                left.add((Path(key).stem, manifest.assets[asset], str(day), minute))
        for name, held in self.held.items():
            for rows in (held.version, held.history):
                for row in [r for r, c in rows.items() if shown[r] != c and (name, *r) not in left]:
                    del rows[row]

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
