"""A cluster on this machine that starts only once the run has shown itself to be worth one."""

import contextlib
import itertools
import time

from distributed import Client

from mlmc_dist.runtime.clusters import local
from mlmc_dist.runtime.clusters.base import Capacity, Limit
from mlmc_dist.runtime.clusters.scheduler import Hosted
from mlmc_dist.runtime.threads import pool_of

_ALONE_SECONDS = 2.0  # a cluster of one process adds nothing but its dashboard
_BEFORE_PROCESSES = 0.3  # seconds; a process takes several times as long to start

_NUMBERS = itertools.count(1)


class Deferred:
    """Until then this process's threads take the tasks directly.

    They go on as the cluster's first worker, under the same name, so no work moves or stops.
    """

    def __init__(self, cores: int, processes: int, *, aloof: bool = False) -> None:
        """`aloof` keeps long units out of this process, where one that holds the GIL would halt
        the scheduler and the checkpoints. It then takes short ones, until another has joined."""
        self._cores, self._processes, self._aloof = cores, min(processes, cores), aloof
        self._name = f"driver-{next(_NUMBERS)}"
        self._pool = pool_of(self._name)
        is_alone = self._processes == 1 and not aloof
        self._due = time.monotonic() + (_ALONE_SECONDS if is_alone else _BEFORE_PROCESSES)
        self._stack = contextlib.ExitStack()
        self._cluster: Hosted | None = None
        self._address = ""

    @property
    def client(self) -> Client:
        return self._started().client

    def tend(self) -> Capacity:
        own = {self._name: local.own_threads(self._cores, self._processes)}
        # Processes could not join a scheduler whose GIL the first unit holds.
        is_early = time.monotonic() < self._due or (self._aloof and not self._pool.steps_taken)
        is_waiting = self._cluster is None and is_early
        capacity = Capacity({}) if is_waiting else self._started().tend()
        if self._aloof:
            limit = Limit(0.0 if capacity.threads else _BEFORE_PROCESSES, probes=is_waiting)
            threads, limits = {**own, **capacity.threads}, {self._name: limit}
            return capacity._replace(threads=threads, here=self._name, limits=limits)
        if is_waiting:
            return Capacity(own, here=self._name)
        named = {self._name if k == self._address else k: n for k, n in capacity.threads.items()}
        return capacity._replace(threads=named)

    def close(self) -> None:
        self._stack.close()

    def _started(self) -> Hosted:
        if self._cluster is None:
            own = None if self._aloof else self._name
            starting = local.start(self._cores, self._processes, {}, own)
            self._cluster = self._stack.enter_context(starting)
            self._address = self._cluster.scheduler.aliases.get(self._name, "")
        return self._cluster
