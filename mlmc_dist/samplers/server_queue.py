"""A `timeout` that leaves out the wait in a server's queue.

UM-Bridge's own servers evaluate one request at a time, and do not say when one starts. But it
starts when another is answered. So each answer to one of the others that may be ahead of a request
restarts its clock. The processes of a run compare notes only when a clock has run out.
"""

import array
import bisect
import enum
import functools
import math
import time
import uuid
from dataclasses import dataclass, field
from typing import NamedTuple

from mlmc_dist.samplers.children import GLANCE_SECONDS, Owner

_TURNS = 2  # answers for each other request, since a queue is not strictly in order
_STALL = 10  # time-outs, for which a server may be held up by a request that was given up
_LAST_LOOK = 0.01  # seconds, for an answer that came while notes were compared
_MOST_ANSWERS = 2**14  # that one process tells of
_PROCESS = uuid.uuid4().hex


@dataclass
class _Traffic:
    """This process's evaluations on one server. The times are those of `time.monotonic`."""

    waiting: set["Turn"] = field(default_factory=set)
    most_waiting: int = 0
    answers: "array.array[float]" = field(default_factory=lambda: array.array("d", [-math.inf]))
    given_up: list[float] = field(default_factory=list)
    """Since the last answer."""


_TRAFFIC: dict[str, _Traffic] = {}


class _Notes(NamedTuple):
    """The same in seconds from now, since machines' clocks differ."""

    process: str
    most_waiting: int
    first_sent: float
    answers: list[float]
    last_answer: float
    given_up: list[float]


def _notes(url: str, seconds: float) -> _Notes:
    """With the answers of the last `seconds`."""
    traffic, now = _TRAFFIC.get(url, _Traffic()), time.monotonic()
    first = bisect.bisect(traffic.answers, now - seconds)
    return _Notes(
        _PROCESS,
        traffic.most_waiting,
        min((one.sent for one in traffic.waiting.copy()), default=math.inf) - now,
        [x - now for x in traffic.answers[first : first + _MOST_ANSWERS]],
        traffic.answers[-1] - now,
        [x - now for x in traffic.given_up],
    )


class _Standing(enum.Enum):
    IN_TIME = enum.auto()
    BEHIND = enum.auto()
    """The clocks of a whole queue run out together, and only its head is to blame."""
    STALLED = enum.auto()
    """The server has answered nothing since a request was given up, and may still be at that."""
    OVERDUE = enum.auto()


class Turn:
    """One request's wait for its answer."""

    def __init__(self, url: str, timeout: float | None, owner: Owner) -> None:
        self._url, self._timeout, self._owner = url, timeout or math.inf, owner
        self._traffic = _TRAFFIC.setdefault(url, _Traffic())
        self._standing = _Standing.IN_TIME
        self.sent = self._due = math.inf

    def patience(self) -> float:
        """The seconds until it should be asked again. The first call starts the clock."""
        self._owner.check()
        if self not in (traffic := self._traffic).waiting:
            self.sent = time.monotonic()
            self._due = self.sent + self._timeout
            traffic.waiting.add(self)
            traffic.most_waiting = max(traffic.most_waiting, len(traffic.waiting))
        elif self._standing is _Standing.OVERDUE:
            traffic.given_up.append(time.monotonic())
            raise TimeoutError
        elif time.monotonic() >= self._due:
            self._review()
        return min(max(self._due - time.monotonic(), _LAST_LOOK), GLANCE_SECONDS)

    def is_in_doubt(self) -> bool:
        """Whether its answer came late, for which a stall may or may not be to blame."""
        if self._standing is _Standing.STALLED:
            self._review()
        return self._standing is _Standing.STALLED

    def end(self, is_evaluated: bool) -> None:
        if is_evaluated:
            self._traffic.answers.append(time.monotonic())
            self._traffic.given_up = []
        self._traffic.waiting.discard(self)

    def _review(self) -> None:
        question = functools.partial(_notes, self._url, time.monotonic() - self.sent)
        notes = {x.process: x for x in (*self._owner.everywhere(question), question())}.values()
        sent = self.sent - (now := time.monotonic())
        turns = _TURNS * (sum(one.most_waiting for one in notes) - 1)
        answers = sorted(x for one in notes for x in one.answers)[:turns]
        last_answer = max(one.last_answer for one in notes)
        given_up = [x for one in notes for x in one.given_up if x > last_answer]
        is_behind = len(answers) < turns and any(one.first_sent < sent for one in notes)
        if (left := max([sent, *answers]) + self._timeout) > 0:
            self._standing, self._due = _Standing.IN_TIME, now + left
        elif given_up and -min(given_up) < _STALL * self._timeout:
            self._standing, self._due = _Standing.STALLED, now + self._timeout
        elif is_behind and not given_up:
            self._standing, self._due = _Standing.BEHIND, now + self._timeout
        else:
            self._standing = _Standing.OVERDUE
