"""The task that the driver sends to a worker, and the queues that this process keeps for it."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from distributed import get_worker

from mlmc_dist.runtime.payloads import unpack
from mlmc_dist.runtime.pieces import Work
from mlmc_dist.runtime.threads import Place, work_for
from mlmc_dist.runtime.work_queue import LOST, Report, Timing, WorkQueue

_FORGOTTEN = 3600.0  # seconds without a poll, after which a queue's driver is taken to be dead

_QUEUES: dict[str, WorkQueue] = {}
_LOCK = threading.Lock()


@dataclass(frozen=True)
class Poll:
    queue: str
    number: int
    worker: str
    threads: int
    opening: Sequence[Callable[[], Any]]
    """To run before any piece."""
    pieces: Mapping[int, Work]
    timing: Timing
    is_last: bool = False
    """The run has failed, and wants only the units that have begun."""
    is_packed: bool = False
    """Its pieces have payloads in place of what they share."""

    def __call__(self) -> tuple[list[Any], Report]:
        work_for(Place(_name(), self.threads))
        opened = [step() for step in self.opening]
        queue = _queue(self.queue, self.worker)
        if self.is_last:
            queue.stop()
        pieces = unpack(self.pieces, queue.kept) if self.is_packed else self.pieces
        return opened, LOST if pieces is None else queue.poll(self.number, pieces, self.timing)


def dismiss(run: str) -> None:
    """End the queues whose names begin with the run's."""
    with _LOCK:
        for name in [name for name in _QUEUES if name.startswith(run)]:
            _QUEUES.pop(name).dismiss()


def _queue(name: str, worker: str) -> WorkQueue:
    with _LOCK:
        if name not in _QUEUES:
            for old in [k for k, x in _QUEUES.items() if time.monotonic() - x.left_at > _FORGOTTEN]:
                del _QUEUES[old]
            _QUEUES[name] = WorkQueue(worker)
        return _QUEUES[name]


def _name() -> str:
    try:
        return str(get_worker().name)
    except ValueError:
        return "driver"
