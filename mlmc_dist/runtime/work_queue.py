"""A queue: the work that one run has on one worker, whose threads share it out unit by unit.

A task *polls* the queue. It leaves new pieces, waits a little, and takes back what has finished,
merged as far as it goes. So one task feeds a whole worker, the threads do not stop between two
tasks, and a result never waits for a slower unit.
"""

import contextvars
import functools
import math
import threading
import time
import uuid
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from distributed.core import error_message

from mlmc_dist.core.tree import Node, graft
from mlmc_dist.runtime.pieces import Work
from mlmc_dist.runtime.tasks import guarded
from mlmc_dist.runtime.threads import ThreadPool, here, pool_of


class Timing(NamedTuple):
    """A poll ends at once if all is done. Otherwise it waits for at least one result, and:"""

    shortest: float
    """this long if threads are about to run out of work,"""
    longest: float
    """or else this long."""
    patience: float
    """Units that have not begun after this long are handed back, for a worker that is free."""


class Outcome(NamedTuple):
    """What has become of a piece since the last report."""

    nodes: list[Node]
    seconds: float
    """That the finished units took, in all."""
    handed_back: range
    failed: list[range]


class Report(NamedTuple):
    identity: str
    """Of the queue. Another than before means that its work was lost."""
    outcomes: dict[int, Outcome]
    failure: bytes | None
    """The first exception, pickled."""


LOST = Report("", {}, None)


@dataclass
class _Results:
    nodes: dict[int, Node] = field(default_factory=dict)
    seconds: float = 0.0
    handed_back: range = range(0)
    failed: list[range] = field(default_factory=list)


@dataclass
class _Waiting:
    number: int
    work: Work
    units: range
    expiry: float


class WorkQueue:
    def __init__(self, worker: str) -> None:
        self.identity = uuid.uuid4().hex
        self.left_at = math.inf
        """When the last poll ended; infinite during one."""
        self.kept: dict[int, Any] = {}
        """The large payloads that it has been sent."""
        self._pool: ThreadPool = pool_of(worker)
        self._context = contextvars.copy_context()  # as the opening steps have left it
        self._changed = threading.Condition(threading.Lock())
        self._waiting: deque[_Waiting] = deque()
        self._results: dict[int, _Results] = {}
        self._polls: set[int] = set()
        self._latest = self._running = self._engaged = 0
        self._failure: bytes | None = None

    def poll(self, poll: int, pieces: Mapping[int, Work], timing: Timing) -> Report:
        """A later poll relieves this one, since the driver then has more for idle threads."""
        with self._changed:
            if poll in self._polls:  # Dask runs it again, so its first report went astray
                return LOST
            self._polls.add(poll)
            self._latest, self.left_at, start = poll, math.inf, time.monotonic()
            self._changed.notify_all()
            self._accept(pieces, start + timing.patience)
            while self._latest == poll and (left := self._due(start, timing)) > 0:
                self._changed.wait(min(left, threading.TIMEOUT_MAX))
            if self._latest == poll:
                self.left_at = time.monotonic()
            results, self._results = self._results, {}
            outcomes = {
                number: Outcome(list(one.nodes.values()), one.seconds, one.handed_back, one.failed)
                for number, one in results.items()
            }
            return Report(self.identity, outcomes, self._failure)

    def stop(self) -> None:
        """Begin no more units."""
        with self._changed:
            self._hand_back(math.inf)
            self._changed.notify_all()

    def dismiss(self) -> None:
        with self._changed:
            self._waiting.clear()
            self._latest = -1
            self._changed.notify_all()

    def _accept(self, pieces: Mapping[int, Work], expiry: float) -> None:
        self._waiting.extend(_Waiting(k, work, work.units, expiry) for k, work in pieces.items())
        if self._failure:
            self._hand_back(math.inf)
        units = self._running + sum(len(one.units) for one in self._waiting)
        while self._engaged < min(units, here().threads):
            self._pool.engage(functools.partial(self._context.copy().run, self._step))
            self._engaged += 1

    def _due(self, start: float, timing: Timing) -> float:
        """The seconds until the poll should end, if nothing happens."""
        self._hand_back(now := time.monotonic())
        if not (self._waiting or self._running):
            return 0.0
        expiry = self._waiting[0].expiry if self._waiting else math.inf
        wait = timing.longest if self._waiting else timing.shortest
        return min(start + wait if self._results else math.inf, expiry) - now

    def _hand_back(self, now: float) -> None:
        """This also halts the work of a driver that has died."""
        while self._waiting and self._waiting[0].expiry <= now:
            one = self._waiting.popleft()
            self._results_of(one.number).handed_back = one.units

    def _results_of(self, number: int) -> _Results:
        if not self._results:
            self._changed.notify_all()
        return self._results.get(number) or self._results.setdefault(number, _Results())

    def _step(self) -> bool:
        with self._changed:
            self._hand_back(start := time.monotonic())
            if not self._waiting:
                self._engaged -= 1
                if not self._running:
                    self._changed.notify_all()
                return False
            head = self._waiting[0]
            unit, head.units = head.units[0], head.units[1:]
            self._running += 1
            if not head.units:
                self._waiting.popleft()
                if not self._waiting:
                    self._changed.notify_all()
        try:
            leaf = Node(unit, 1, guarded(head.work.run, head.work.shared, unit))
            seconds = time.monotonic() - start
            with self._changed:
                results = self._results_of(head.number)
                graft(results.nodes, leaf, head.work.merge)
                results.seconds += seconds
                self._running -= 1
        except Exception as error:
            failure = _pickled(error)
            with self._changed:
                self._failure = self._failure or failure
                self._results_of(head.number).failed.append(range(unit, unit + 1))
                self._hand_back(math.inf)
                self._running -= 1
                self._changed.notify_all()
        return True


def _pickled(error: Exception) -> bytes:
    """With its causes and its traceback, or as text if it cannot travel."""
    return bytes(error_message(error)["exception"].data)
