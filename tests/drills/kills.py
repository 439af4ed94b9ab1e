"""Kill the driver or a worker at random moments, night after night.

Each process is forked from this one, which has the imports and the compiled code loaded. So a
kill falls within the job, and not within Python's start.
"""

import asyncio
import gc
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
MOST_WORKERS = 3  # killed in one attempt: Dask gives up on a task that has lost more


def forked(log, function, *arguments):
    def run():
        for stream in (1, 2):
            os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT), stream)
        dask.config.set(scheduler=None)
        sys.exit(function(*arguments))

    gc.freeze()  # or the child's collector would copy every page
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
        self.counts = Counter()
        forked(folder / "scheduler.log", lambda: serve(Scheduler, port=8786))
        self.workers = [self.new_worker(), self.new_worker()]

    def new_worker(self):
        options = {"nthreads": 1, "local_directory": self.folder}
        return forked(self.folder / "workers.log", lambda: serve(Worker, ADDRESS, **options))

    def plan(self, on_cluster):
        """Moments and victims, in order. The undisturbed job's length sets the scale."""
        last = self.random.uniform(0, 1.2 * self.twins.seconds)
        workers = self.random.randint(0, MOST_WORKERS) * on_cluster
        kills = sorted((self.random.uniform(0, last), "worker") for _ in range(workers))
        spared = workers and self.random.random() < 0.1
        return kills if spared else [*kills, (last, "driver")]

    def attempt(self, on_cluster, kills):
        """Run the job, and kill as planned while it lasts. Whether it ran to its end."""
        options = ["--scheduler", ADDRESS] * on_cluster
        arguments = ["run", str(self.twins.struck.catalog), *options]
        start, driver = time.monotonic(), forked(self.folder / "driver.log", main, arguments)
        for moment, victim in kills:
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

    def night(self, most_kills):
        correcting = self.random.random() < 0.5
        correct = self.random.randrange(len(self.twins.delivered)) if correcting else None
        self.twins.next_night(correct=correct, stretch=self.random.uniform(0.8, 1.2))
        on_cluster = self.random.random() < 0.75
        for attempt in range(MOST_ATTEMPTS + 1):
            kills = self.plan(on_cluster) if attempt < MOST_ATTEMPTS else []
            if self.attempt(on_cluster, kills[: most_kills - self.counts.total()]):
                break
            self.twins.assert_whole()
        self.twins.assert_caught_up()
        return correcting


def drill(folder, args):
    # Dask's own pool of threads would not survive a fork.
    with dask.config.set(scheduler="synchronous"):
        nights, corrections = Nights(folder, args.seed), []
        assert nights.attempt(True, [])
        while nights.counts.total() < args.kills:
            corrections.append(nights.night(args.kills))
            if len(corrections) % 10 == 0 or nights.counts.total() == args.kills:
                yield (
                    f"{nights.counts.total()} kills {dict(nights.counts)} in {len(corrections)} "
                    f"nights, {sum(corrections)} with a correction: all whole and equal"
                )
