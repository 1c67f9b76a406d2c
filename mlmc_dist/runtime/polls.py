"""The task that the driver sends to a worker, and the work queues that this process keeps."""

import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from distributed import get_worker

from mlmc_dist.runtime.payloads import Packed
from mlmc_dist.runtime.pieces import Work
from mlmc_dist.runtime.threads import Place, work_for
from mlmc_dist.runtime.work_queue import LOST, Report, Timing, WorkQueue

KEY_PREFIX = "mlmc-poll"
"""Of the Dask tasks that carry polls."""

_ABANDONED = 3600.0  # seconds without a poll, after which a queue's driver is taken to be dead

_QUEUES: dict[tuple[str, int], WorkQueue] = {}
_ENDED: deque[str] = deque(maxlen=256)  # runs, since a poll may arrive after its run has ended
_LOCK = threading.Lock()


@dataclass(frozen=True)
class Poll:
    """A long poll: it leaves pieces in the run's queue on a worker, and waits for results."""

    run: str
    queue: int
    number: int
    address: str
    threads: int
    opening: Sequence[Callable[[], Any]]
    """To run before any piece."""
    pieces: Mapping[int, Work] | Packed
    timing: Timing
    is_last: bool = False
    """The run has failed, and wants only the units that have begun."""

    def __call__(self) -> tuple[list[Any], Report]:
        work_for(Place(_worker_name(), self.threads))
        opened = [step() for step in self.opening]
        if (queue := self._queue()) is None:
            return opened, LOST
        if self.is_last:
            queue.stop()
        pieces = self.pieces.unpack(queue.kept) if isinstance(self.pieces, Packed) else self.pieces
        if pieces is None:
            return opened, LOST
        free = max(1, self.threads - _others_tasks())
        return opened, queue.poll(self.number, pieces, self.timing, free)

    def _queue(self) -> WorkQueue | None:
        with _LOCK:
            if (key := (self.run, self.queue)) not in _QUEUES and self.run not in _ENDED:
                _close(lambda _, queue: time.monotonic() - queue.polled_at > _ABANDONED)
                _QUEUES[key] = WorkQueue(self.address)
            return _QUEUES.get(key)


def end_run(run: str) -> None:
    """Drop all that this process holds for it."""
    with _LOCK:
        _ENDED.append(run)
        _close(lambda owner, _: owner == run)


def _close(is_over: Callable[[str, WorkQueue], bool]) -> None:
    for key in [key for key, queue in _QUEUES.items() if is_over(key[0], queue)]:
        _QUEUES.pop(key).close()


def _worker_name() -> str:
    try:
        return str(get_worker().name)
    except ValueError:
        return "driver"


def _others_tasks() -> int:
    """Dask counts a poll as one thread, so it gives the rest to other programs on the cluster."""
    try:
        running = tuple(get_worker().state.executing)
    except ValueError:
        return 0
    return sum(not str(task.key).startswith(KEY_PREFIX) for task in running)
