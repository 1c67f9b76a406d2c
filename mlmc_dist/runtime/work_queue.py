"""The work that one run has on one worker, whose threads share it out unit by unit.

A task polls the queue: it leaves new pieces, waits a little, and takes back what has finished,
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

from mlmc_dist.core.tree import Node, graft
from mlmc_dist.runtime.pieces import Work
from mlmc_dist.runtime.tasks import Failure, guarded
from mlmc_dist.runtime.threads import pool_of


class Timing(NamedTuple):
    """A poll ends at once if all is done. Otherwise it waits for at least one result, and:"""

    shortest: float
    """this long if threads are about to run out of work,"""
    longest: float
    """or else this long."""
    patience: float
    """Units that have not begun after this long are handed back, for a worker that is free."""
    renews: bool = False
    """The wait of earlier pieces starts again, since free workers have other work to take. Each
    piece that is handed back leaves a gap, on both sides of which results must be held."""


class Outcome(NamedTuple):
    """What has become of a piece since the last report."""

    nodes: list[Node]
    seconds: float
    """That the finished units took, in all."""
    handed_back: range
    failed: list[range]


class Report(NamedTuple):
    identity: str
    """Of the queue. If it changes, the worker has lost the work that it held."""
    outcomes: dict[int, Outcome]
    failure: Failure | None
    """Of the first unit that failed."""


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
    def __init__(self, address: str) -> None:
        self.identity = uuid.uuid4().hex
        self.polled_at = math.inf
        """When the last poll ended; infinite during one."""
        self.kept: dict[int, Any] = {}
        """The large payloads that it has been sent."""
        self._pool = pool_of(address)
        self._pool.attach()
        self._context = contextvars.copy_context()  # as the opening steps have left it
        self._changed = threading.Condition(threading.Lock())
        self._waiting: deque[_Waiting] = deque()
        self._results: dict[int, _Results] = {}
        self._polls: set[int] = set()
        self._latest = self._running = self._engaged = self._threads = 0
        self._is_closed = False
        self._failure: Failure | None = None

    def poll(self, poll: int, pieces: Mapping[int, Work], timing: Timing, threads: int) -> Report:
        """From now on the queue uses so many `threads`.

        A later poll ends this one, since the driver then has more for idle threads.
        """
        with self._changed:
            # If Dask runs a poll again, its first report went astray.
            if self._is_closed or poll in self._polls:
                return LOST
            self._polls.add(poll)
            self._latest, self.polled_at, start = poll, math.inf, time.monotonic()
            self._changed.notify_all()
            self._threads = threads
            for one in self._waiting if timing.renews else ():
                one.expiry = start + timing.patience
            self._accept(pieces, start + timing.patience)
            while self._latest == poll and (left := self._due(start, timing)) > 0:
                self._changed.wait(min(left, threading.TIMEOUT_MAX))
            if self._latest == poll:
                self.polled_at = time.monotonic()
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

    def close(self) -> None:
        """The units that have begun run to their end, for nobody."""
        with self._changed:
            self._waiting.clear()
            self._latest, self._is_closed = -1, True
            self._changed.notify_all()
        self._pool.detach()

    def _accept(self, pieces: Mapping[int, Work], expiry: float) -> None:
        self._waiting.extend(_Waiting(k, work, work.units, expiry) for k, work in pieces.items())
        if self._failure:
            self._hand_back(math.inf)
        units = self._running + sum(len(one.units) for one in self._waiting)
        while self._engaged < min(units, self._threads):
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
            if not self._waiting or self._engaged > self._threads:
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
            failure = Failure.of(error)
            with self._changed:
                self._failure = self._failure or failure
                self._results_of(head.number).failed.append(range(unit, unit + 1))
                self._hand_back(math.inf)
                self._running -= 1
                self._changed.notify_all()
        return True
