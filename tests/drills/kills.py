"""Kill the driver or a worker at random moments, night after night.

Each process is forked from this one, which has the imports and the compiled code loaded. So a
kill falls within the job, and not within Python's start.
"""

import asyncio
import multiprocessing
import os
import random
import signal
import sys
import time
from collections import Counter

import dask
from distributed import Scheduler, Worker

from mqdist.cli.main import main
from tests.drills.twins import Twins
from tests.execution.support import LOOPBACK, PATIENCE

ADDRESS = f"tcp://{LOOPBACK}:8786"
MOST_ATTEMPTS = 8  # in one night, after which the job is left to finish


def forked(log, function, *arguments):
    def run():
        for stream in (1, 2):
            os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT), stream)
        dask.config.set(scheduler=None)
        sys.exit(function(*arguments))

    process = multiprocessing.get_context("fork").Process(target=run, daemon=True)
    process.start()
    return process


def serve(kind, *arguments, **options):
    async def until_killed():
        quiet = {"host": LOOPBACK, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
        async with kind(*arguments, **quiet, **options) as server:
            await server.finished()

    asyncio.run(until_killed())


class Nights:
    def __init__(self, folder, seed):
        self.folder, self.random, self.twins = folder, random.Random(seed), Twins(folder)
        self.counts, self.seconds = Counter(), {}
        forked(folder / "scheduler.log", lambda: serve(Scheduler, port=8786))
        self.workers = [self.new_worker(), self.new_worker()]

    def new_worker(self):
        options = {"nthreads": 1, "local_directory": self.folder}
        return forked(self.folder / "workers.log", lambda: serve(Worker, ADDRESS, **options))

    def attempt(self, on_cluster, victims):
        """Run the job and kill the victims in turn. Whether it ran to its end."""
        options = ["--scheduler", ADDRESS] * on_cluster
        arguments = ["run", str(self.twins.struck.catalog), *options]
        start, driver = time.monotonic(), forked(self.folder / "driver.log", main, arguments)
        moments = sorted(self.random.uniform(0, self.seconds[on_cluster]) for _ in victims)
        for victim, moment in zip(victims, moments, strict=True):
            driver.join(max(start + moment - time.monotonic(), 0))
            if not driver.is_alive():
                break
            if victim == "driver":
                driver.kill()
            else:
                self.workers[which := self.random.randrange(2)].kill()
                self.workers[which] = self.new_worker()
                self.counts["worker"] += 1
        driver.join(PATIENCE)
        if driver.exitcode == -signal.SIGKILL:
            self.counts["driver on a cluster" if on_cluster else "driver with threads"] += 1
            return False
        assert driver.exitcode == 0, f"exit {driver.exitcode}: see {self.folder}/driver.log"
        return True

    def time_a_night(self, on_cluster):
        """The kills are spread over the length of an undisturbed job, under the present load."""
        self.twins.next_night(correct=0, stretch=self.random.uniform(0.8, 1.2))
        start = time.monotonic()
        self.attempt(on_cluster, [])
        self.seconds[on_cluster] = time.monotonic() - start
        self.twins.assert_caught_up()

    def night(self, most_kills):
        correcting = self.random.random() < 0.5
        correct = self.random.randrange(len(self.twins.delivered)) if correcting else None
        self.twins.next_night(correct=correct, stretch=self.random.uniform(0.8, 1.2))
        on_cluster = self.random.random() < 0.75
        plans = [["driver"], ["worker", "driver"], ["worker", "worker"]] if on_cluster else []
        for attempt in range(MOST_ATTEMPTS + 1):
            victims = self.random.choice([["driver"], *plans])[: most_kills - self.counts.total()]
            if self.attempt(on_cluster, victims if attempt < MOST_ATTEMPTS else []):
                break
            self.twins.assert_whole()
        self.twins.assert_caught_up()
        return correcting


def drill(folder, args):
    with dask.config.set(
        scheduler="synchronous"
    ):  # Dask's pool of threads would not survive a fork
        nights, corrections = Nights(folder, args.seed), []
        assert nights.attempt(True, [])
        while nights.counts.total() < args.kills:
            if len(corrections) % 20 == 0:
                nights.time_a_night(True)
                nights.time_a_night(False)
            corrections.append(nights.night(args.kills))
            if len(corrections) % 10 == 0 or nights.counts.total() == args.kills:
                yield (
                    f"{nights.counts.total()} kills {dict(nights.counts)} in {len(corrections)} "
                    f"nights, {sum(corrections)} with a correction: all whole and equal"
                )
