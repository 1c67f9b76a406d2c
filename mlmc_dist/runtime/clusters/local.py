"""A cluster on this machine: threads of this process, and further processes where they pay."""

import contextlib
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any

from mlmc_dist.runtime.clusters import worker
from mlmc_dist.runtime.clusters.fleet import Fleet, Phase, Refused, Status, last_lines
from mlmc_dist.runtime.clusters.scheduler import LOOPBACK, Hosted, host

_MOST_THREADS = 8  # in a process: kernels run without the GIL, but setting up a batch does not
_MOST_PROCESSES = 64
_DASHBOARD_AFTER = 2.0  # seconds
_PATIENCE = 300.0

_SCHEDULER = {"host": LOOPBACK, "protocol": "tcp", "dashboard_address": f"{LOOPBACK}:0"}
_SETTINGS = {
    "distributed": {
        "scheduler": {"worker-ttl": None},  # a laptop may sleep
        "comm": {"require-encryption": False},
    }
}


def process_count(cores: int, interpreted: bool) -> int:
    """Users' functions may hold the GIL, so that each thread needs a process."""
    return min(cores if interpreted else math.ceil(cores / _MOST_THREADS), _MOST_PROCESSES)


def own_threads(cores: int, processes: int) -> int:
    """Of the driver's process, which takes what does not divide among them all."""
    processes = min(processes, cores)
    return cores // processes + cores % processes


@contextlib.contextmanager
def start(
    cores: int,
    processes: int,
    settings: Mapping[str, Any],
    own: str | None = "driver",
    pool: Executor | None = None,
) -> Iterator[Hosted]:
    """This process is the first of them, under the name `own`, so that the work begins at once.

    Its worker uses the threads of `pool`, if there is one.
    """
    processes = min(processes, cores)
    options = {"nthreads": own_threads(cores, processes), "host": LOOPBACK, "protocol": "tcp"}
    workers = {own: {"cls": worker.Worker, "options": {**options, "executor": pool}}} if own else {}
    with (
        host(_SCHEDULER, [_SETTINGS, settings], _DASHBOARD_AFTER, workers) as cluster,
        contextlib.ExitStack() as stack,
    ):
        if others := processes - len(workers):
            launcher = _Processes(cluster.scheduler.address, cores // processes, stack)
            fleet = Fleet(launcher, others, _PATIENCE)
            cluster.fleet = stack.enter_context(fleet.serving(cluster.scheduler))
        yield cluster


class _Processes:
    """Fresh interpreters. Those of `multiprocessing` would run the user's script again."""

    def __init__(self, scheduler: str, threads: int, stack: contextlib.ExitStack) -> None:
        self._scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="mlmc-dist-"))
        self._command = [
            *(sys.executable, "-P", "-m", "distributed.cli.dask_worker", scheduler),
            *("--host", LOOPBACK, "--no-nanny", "--nthreads", str(threads)),
            *("--death-timeout", "60", "--local-directory", self._scratch, *worker.ARGUMENTS),
        ]
        self._environment = {
            **os.environ,
            **worker.ONE_THREAD,
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "False",
        }
        self._processes: dict[str, subprocess.Popen[bytes]] = {}

    def submit(self, name: str) -> str:
        try:
            with open(os.path.join(self._scratch, name), "wb") as log:
                self._processes[name] = subprocess.Popen(
                    [*self._command, "--name", name],
                    env=self._environment,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,  # Ctrl-C is for the driver, which then ends them
                )
        except OSError as error:
            raise Refused(f"A worker process cannot start: {error}. Use fewer workers.") from error
        return name

    def survey(self, jobs: Collection[str]) -> Mapping[str, Status]:
        codes = {job: self._processes[job].poll() for job in jobs}
        return {
            job: Status(Phase.RUNNING if code is None else Phase.ENDED, f"exit status {code}")
            for job, code in codes.items()
        }

    def cancel(self, jobs: Collection[str]) -> None:
        for job in jobs:
            self._processes[job].kill()
        for job in jobs:
            self._processes[job].wait()

    def explain(self, job: str) -> str:
        with open(os.path.join(self._scratch, job), errors="replace") as log:
            return f"Its output ends:{last_lines(log.read())}"
