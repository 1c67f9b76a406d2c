"""A cluster on this machine that starts only once the run has shown itself to be worth one."""

import contextlib
import time

from distributed import Client
from distributed.threadpoolexecutor import ThreadPoolExecutor

from mlmc_dist.runtime.clusters import local
from mlmc_dist.runtime.clusters.base import Capacity
from mlmc_dist.runtime.clusters.scheduler import Hosted

_ALONE_SECONDS = 2.0  # a cluster of one process adds nothing but its dashboard
_BEFORE_PROCESSES = 0.3  # seconds; a process takes several times as long to start


class Deferred:
    """Until then Dask's threaded scheduler runs the tasks, on a pool of this process.

    The cluster's first worker takes that pool over, so no work moves, and no core is used twice.
    """

    def __init__(self, cores: int, processes: int) -> None:
        self._cores, self._processes = cores, min(processes, cores)
        self._threads = local.own_threads(cores, processes)
        # Dask's pool has daemon threads, so an evaluation that hangs cannot keep Python alive.
        self._pool = ThreadPoolExecutor(self._threads, thread_name_prefix="mlmc-batches")
        wait = _ALONE_SECONDS if self._processes == 1 else _BEFORE_PROCESSES
        self._due = time.monotonic() + wait
        self._stack = contextlib.ExitStack()
        self._stack.callback(self._pool.shutdown, wait=False)
        self._cluster: Hosted | None = None

    @property
    def client(self) -> Client:
        return self._started().client

    def tend(self) -> Capacity:
        if self._cluster is None and time.monotonic() < self._due:
            return Capacity({"driver": self._threads}, pool=self._pool)
        return self._started().tend()

    def close(self) -> None:
        self._stack.close()

    def _started(self) -> Hosted:
        if self._cluster is None:
            starting = local.start(self._cores, self._processes, {}, pool=self._pool)
            self._cluster = self._stack.enter_context(starting)
        return self._cluster
