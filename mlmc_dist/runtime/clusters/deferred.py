"""A cluster on this machine that starts only once the run has shown itself to be worth one."""

import contextlib
import itertools
import time

from distributed import Client

from mlmc_dist.runtime.clusters import local
from mlmc_dist.runtime.clusters.base import Capacity, Cluster

_ALONE_SECONDS = 2.0  # a cluster of one process adds nothing but its dashboard
_BEFORE_PROCESSES = 0.3  # seconds; a process takes several times as long to start

_NUMBERS = itertools.count(1)


class Deferred:
    """Until then this process's threads take the tasks directly.

    They go on as the cluster's first worker, under the same name, so no work moves or stops.
    """

    def __init__(self, cores: int, processes: int) -> None:
        self._cores, self._processes = cores, min(processes, cores)
        self._name = f"driver-{next(_NUMBERS)}"
        self._due = time.monotonic() + (_BEFORE_PROCESSES if processes > 1 else _ALONE_SECONDS)
        self._stack = contextlib.ExitStack()
        self._cluster: Cluster | None = None
        self._address = ""

    @property
    def client(self) -> Client:
        return self._started().client

    def tend(self) -> Capacity:
        if self._cluster is None and time.monotonic() < self._due:
            threads = local.own_threads(self._cores, self._processes)
            return Capacity({self._name: threads}, here=self._name)
        capacity = self._started().tend()
        named = {self._name if k == self._address else k: n for k, n in capacity.threads.items()}
        return capacity._replace(threads=named)

    def close(self) -> None:
        self._stack.close()

    def _started(self) -> Cluster:
        if self._cluster is None:
            starting = local.start(self._cores, self._processes, {}, self._name)
            hosted = self._cluster = self._stack.enter_context(starting)
            self._address = hosted.scheduler.aliases[self._name]
        return self._cluster
