"""A project that suffers faults, beside one that gets the same files and suffers none."""

import subprocess
import time

import xarray as xr

from tests.execution.support import HISTORY, Project, assert_same_kernels

SETTINGS = "run = {keep = 2}"


def sh(*words, **options):
    """Run a command. Text is split into words, and paths stay whole."""
    command = [w for part in words for w in (part.split() if isinstance(part, str) else [part])]
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE, **options).stdout


class Twins:
    def __init__(self, folder):
        self.calm, self.struck = Project.create(folder / "calm"), Project.create(folder / "struck")
        for project in (self.calm, self.struck):
            project.configure(SETTINGS)
        self.delivered, self.before, self.after = [HISTORY], None, None
        self._run_calm()

    def _run_calm(self):
        start = time.monotonic()
        outcome = self.calm.run()
        self.seconds = time.monotonic() - start
        assert outcome.code == 0, outcome.err
        self.before, self.after = self.after, (self.calm.kernels(), self.calm.bars())

    def next_night(self, days=1, correct=None, stretch=1.2):
        """Deliver more days, and perhaps the delivery numbered `correct` again with new prices."""
        start = self.delivered[-1].stop
        self.delivered.append(slice(start, start + days))
        for project in (self.calm, self.struck):
            project.deliver(self.delivered[-1])
            if correct is not None:
                project.deliver(self.delivered[correct], stretch)
        self._run_calm()

    def assert_whole(self):
        """The latest run and the bars are each last night's or tonight's, to the last chunk."""
        kernels, bars = self.struck.kernels(), self.struck.bars()
        done = kernels.attrs["last_day"] == self.after[0].attrs["last_day"]
        assert_same_kernels(kernels, (self.after if done else self.before)[0])
        assert bars.equals(self.after[1]) or (not done and bars.equals(self.before[1]))

    def assert_caught_up(self):
        assert_same_kernels(self.struck.kernels(), self.after[0])
        xr.testing.assert_equal(self.struck.bars(), self.after[1])
