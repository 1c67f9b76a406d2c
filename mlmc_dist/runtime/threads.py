"""The threads that sample on one worker: as many as it has, however many runs share it."""

import queue
import sys
import threading
import weakref
from collections.abc import Callable
from contextvars import ContextVar
from typing import NamedTuple

from distributed.utils import thread_state  # type: ignore[attr-defined]

from mlmc_dist.runtime import blas

_IDLE_SECONDS = 5.0  # after which a thread ends, even if its run goes on
_SWITCHES = 3200  # a second, for which the threads that want the GIL may ask in all

Step = Callable[[], bool]
"""Does one unit of work, and says whether to call it again."""


class Place(NamedTuple):
    name: str
    threads: int


_PLACE: ContextVar[Place | None] = ContextVar("place", default=None)


def here() -> Place:
    """The worker that this thread works for. A small job has no Dask worker to ask."""
    return _PLACE.get() or Place("driver", 1)


def work_for(place: Place) -> None:
    _PLACE.set(place)


class _Switching:
    """A thread that waits for the GIL wakes at each switch interval to ask for it. With hundreds
    of threads that alone fills the cores, so the interval grows with them while they live."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._threads = 0
        self._usual: float | None = None

    def count(self, change: int) -> None:
        with self._lock:
            self._threads += change
            usual = self._usual or sys.getswitchinterval()
            if (needed := self._threads / _SWITCHES) > usual or self._usual:
                sys.setswitchinterval(max(needed, usual))
                self._usual = usual if needed > usual else None


_SWITCHING = _Switching()


class ThreadPool:
    """Its threads are daemons, so that an evaluation which hangs cannot keep Python alive."""

    def __init__(self) -> None:
        self.steps_taken = 0
        self._steps: queue.SimpleQueue[Step | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._threads = self._wanted = self._users = 0

    def attach(self) -> None:
        """Keep idle threads for a while, until `detach`."""
        with self._lock:
            self._users += 1

    def detach(self) -> None:
        """Without a user the threads end, or a loop of small runs would gather thousands."""
        with self._lock:
            self._users -= 1
            for _ in range(0 if self._users else self._threads):
                self._steps.put(None)

    def engage(self, step: Step) -> None:
        """Have one more thread take this step, in turn with any others, until it says to stop."""
        with self._lock:
            self._wanted += 1
            if self._threads < min(self._wanted, here().threads):
                context = [dict(vars(thread_state))]
                threading.Thread(None, self._work, "mlmc-batches", context, daemon=True).start()
                self._threads += 1
                _SWITCHING.count(1)
        self._steps.put(step)

    def _work(self, dask_state: dict[str, object]) -> None:
        vars(thread_state).update(dask_state)  # by which a user's function calls `get_worker`
        blas.limit_this_thread()
        while self._take_step():
            pass
        _SWITCHING.count(-1)

    def _take_step(self) -> bool:
        try:
            step = self._steps.get(timeout=_IDLE_SECONDS if self._users else 0.01)
        except queue.Empty:
            step = None
        if step is None:
            with self._lock:
                is_spare = self._threads > self._wanted
                self._threads -= is_spare
                return not is_spare
        is_wanted_again = step()
        self.steps_taken += 1
        if is_wanted_again:
            self._steps.put(step)
        else:
            with self._lock:
                self._wanted -= 1
        return True


_POOLS: weakref.WeakValueDictionary[str, ThreadPool] = weakref.WeakValueDictionary()
_LOCK = threading.Lock()


def pool_of(address: str) -> ThreadPool:
    with _LOCK:
        return _POOLS.setdefault(address, ThreadPool())
