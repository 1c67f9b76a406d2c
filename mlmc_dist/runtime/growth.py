"""Showing an adaptive cluster how much work there is.

Dask asks for a thread for each `target-duration` of the tasks that it holds, and a run has only
one task on each worker. So the rest of its work is stood for by tasks that no worker can take.
"""

import math
import uuid
from typing import Any

import dask.config
from dask.delayed import delayed
from dask.utils import parse_timedelta
from distributed import Future

from mlmc_dist.runtime.backlog import Backlog
from mlmc_dist.runtime.clusters import Capacity, Cluster

_GROWTH = 2  # times the present slots, at each step
_MOST_THREADS = 1000  # the scheduler holds ten tasks for each
_MOST_AT_ONCE = 500


class Growth:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._stand_ins: list[Future[Any]] = []

    def ask(self, backlog: Backlog, capacity: Capacity) -> None:
        """Called about once a second."""
        wanted = _tasks(backlog, capacity.slots) if capacity.may_grow else 0
        self._keep(wanted)
        if more := min(wanted - len(self._stand_ins), _MOST_AT_ONCE):
            names = (f"mlmc-waiting-{uuid.uuid4().hex}" for _ in range(more))
            calls = [delayed(int)(dask_key_name=name) for name in names]
            self._stand_ins += self._cluster.client.compute(
                calls, optimize_graph=False, workers=["no worker"]
            )

    def close(self) -> None:
        self._keep(0)

    def _keep(self, count: int) -> None:
        while len(self._stand_ins) > count:
            self._stand_ins.pop().release()


def _tasks(backlog: Backlog, slots: int) -> int:
    if not slots:
        return min(backlog.units, 1)
    target, each = (
        parse_timedelta(dask.config.get(f"distributed.{key}"))
        for key in ("adaptive.target-duration", "scheduler.unknown-task-duration")
    )
    useful = min(backlog.seconds() / target, slots + backlog.units)
    threads = min(useful, _GROWTH * slots, _MOST_THREADS)
    return math.ceil(threads * target / each) if threads > slots else 0
