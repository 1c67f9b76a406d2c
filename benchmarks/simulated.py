"""Workers that only wait as long as their work would take, so that two cores can stand for 10,000.

A simulated queue works out when each of its threads would end each unit, sleeps, and reports
stand-in results, merged as a real one's would be. Dask and all that the driver does are real.
"""

import asyncio
import contextlib
import copy
import math
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from mlmc_dist.core.tree import Node
from mlmc_dist.runtime import polls
from mlmc_dist.runtime.clusters.base import Attached
from mlmc_dist.runtime.clusters.scheduler import LOOPBACK, host
from mlmc_dist.runtime.clusters.worker import Worker
from mlmc_dist.runtime.process_wide import configured
from mlmc_dist.runtime.tasks import call
from mlmc_dist.runtime.threads import here
from mlmc_dist.runtime.work_queue import Outcome, Report

PROCESSES = 2

_worked = []


class Batches:
    """A piece of a series whose sampler has `seconds(term, samples)` and `tally(term, samples)`."""

    def __init__(self, sampler, cut):
        self._sampler, self._cut, self._term = sampler, cut, cut.stretch.series.term

    def seconds(self, unit):
        return self._sampler.seconds(self._term, self._cut.samples(range(unit, unit + 1)))

    def value(self, first, leaves):
        return self._sampler.tally(self._term, self._cut.samples(range(first, first + leaves)))


class Tasks:
    """A piece of a fit whose tasks have `seconds` and `result`."""

    def __init__(self, tasks):
        self._task = tasks[0]

    def seconds(self, unit):
        return self._task.seconds

    def value(self, first, leaves):
        return [copy.deepcopy(self._task.result)]  # or one pickle would serve for them all


@dataclass
class Timetable:
    stand_in: Batches | Tasks
    first: int
    seconds: float
    ends: np.ndarray
    """Of the units that have not been reported, in order."""


class SimulatedQueue:
    def __init__(self, address):
        self.identity, self.polled_at, self.kept = uuid.uuid4().hex, math.inf, {}
        self._free = np.zeros(here().threads)
        self._tables = {}
        self._latest, self._last_start = 0, 0.0
        self._relieved = threading.Condition()

    def poll(self, poll, pieces, timing, threads):
        with self._relieved:
            self._latest, now = poll, time.monotonic()
            self._relieved.notify_all()
            for number, work in pieces.items():
                self._schedule(number, work, now)
            if self._tables:
                first = min(table.ends[0] for table in self._tables.values())
                due = min(max(self._last_start, now + timing.shortest), now + timing.longest)
                due = min(max(due, first), self._free.max())
                self._relieved.wait_for(lambda: self._latest != poll, due - time.monotonic())
            outcomes = {k: self._outcome(k, time.monotonic()) for k in list(self._tables)}
            return Report(self.identity, {k: x for k, x in outcomes.items() if x.nodes}, None)

    def close(self):
        self._tables.clear()

    def _schedule(self, number, work, now):
        """The threads take the units in turn."""
        stand_in = Tasks(work.shared) if work.run is call else Batches(work.shared, work.run)
        seconds, free = stand_in.seconds(work.units[0]), np.sort(self._free.clip(min=now))
        wave, thread = np.divmod(np.arange(len(work.units)), len(free))
        ends = free[thread] + (wave + 1) * seconds
        free[thread] = ends
        self._free, self._last_start = free, max(self._last_start, ends.max() - seconds)
        self._tables[number] = Timetable(stand_in, work.units[0], seconds, np.sort(ends))

    def _outcome(self, number, now):
        table, nodes = self._tables[number], []
        ended = int(np.searchsorted(table.ends, now, side="right"))
        first, stop = table.first, table.first + ended
        while first < stop:
            leaves = min(first & -first or 1, 2 ** ((stop - first).bit_length() - 1))
            nodes.append(Node(first, leaves, table.stand_in.value(first, leaves)))
            first += leaves
        table.first, table.ends = stop, table.ends[ended:]
        if not table.ends.size:
            del self._tables[number]
        _worked.append(ended * table.seconds)
        return Outcome(nodes, ended * table.seconds, range(0), [])


def worked():
    """The seconds of work that this process has reported since it was last asked."""
    seconds = sum(_worked)
    _worked.clear()
    return seconds


@contextlib.contextmanager
def cluster(workers, threads):
    """A scheduler in this process, as for SLURM, and Dask's workers in a few others."""
    addresses = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0"}
    with host(addresses, [], math.inf) as hosted, contextlib.ExitStack() as stack:
        for k in range(PROCESSES):
            count = len(range(k, workers, PROCESSES))
            arguments = "-m", __name__, hosted.scheduler.address, str(count), str(threads)
            process = subprocess.Popen([sys.executable, *arguments], stderr=subprocess.DEVNULL)
            stack.enter_context(process)
            stack.callback(process.kill)
        hosted.client.wait_for_workers(workers, timeout=120)
        yield Attached(hosted.client)


async def serve(scheduler, count, threads):
    polls.WorkQueue = SimulatedQueue
    with configured({"distributed": {"admin": {"tick": {"interval": "1s", "limit": "1h"}}}}):
        # Dask's own pools would grow to thousands of idle threads in this one process.
        keys = ({"executor": ThreadPoolExecutor(3), "host": LOOPBACK} for _ in range(count))
        workers = [await Worker(scheduler, nthreads=threads, **one) for one in keys]
    await workers[0].finished()


if __name__ == "__main__":
    from benchmarks import driver, simulated  # noqa: F401, by the names that tasks know them by

    asyncio.run(simulated.serve(sys.argv[1], *map(int, sys.argv[2:])))
