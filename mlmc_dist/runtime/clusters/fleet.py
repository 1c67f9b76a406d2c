"""Keeping a number of worker jobs alive, and telling a slow start from a hopeless one."""

import contextlib
import itertools
import threading
import time
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

from distributed import Scheduler, SchedulerPlugin

from mlmc_dist.core.errors import ClusterError

_PAUSE_SECONDS = (0.5, 10.0)  # between looks at the queue: just after a change, and at most
_MOST_FAILURES = 3  # jobs in a row that end without having connected
_RETRY_SECONDS = 60.0  # after that, or after a refusal, while other jobs live
_RETURN_SECONDS = 30.0  # for a job whose workers have all left to bring one back
_OUTAGE_SECONDS = 300.0  # without a worker, while the queue refuses or does not answer


class Phase(Enum):
    QUEUED = auto()
    BARRED = auto()
    """Queued, for a reason that waiting does not usually cure."""
    RUNNING = auto()
    SPENT = auto()
    """Still in the queue, but to be cancelled and replaced."""
    ENDED = auto()


_PENDING = (Phase.QUEUED, Phase.BARRED)


class Status(NamedTuple):
    phase: Phase
    detail: str = ""
    """Why it is queued, or how it ended."""


class Refused(ClusterError):
    """The queue said no, or nothing. It may do better later."""


class Unanswered(Refused):
    """The queue was too busy to answer, which says nothing against the request."""


class Launcher(Protocol):
    def submit(self, name: str) -> str:
        """Start a job whose workers are called `name`, or `name-0` and so on. Returns its id."""

    def survey(self, jobs: Collection[str]) -> Mapping[str, Status]: ...

    def cancel(self, jobs: Collection[str]) -> None: ...

    def explain(self, job: str) -> str:
        """Where its log is, and how that ends."""


@dataclass
class _Job:
    name: str
    status: Status = field(default=Status(Phase.QUEUED))
    deserted: float | None = None
    """Since when it has been running without a worker."""


class _Roll(SchedulerPlugin):
    """Hears of every worker, however briefly it stays."""

    def __init__(self) -> None:
        self.present: dict[str, str] = {}
        self.seen: set[str] = set()
        self.changed = threading.Event()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.present[worker] = name = str(scheduler.workers[worker].name).partition("-")[0]
        self.seen.add(name)
        self.changed.set()

    def remove_worker(self, scheduler: Scheduler, worker: str, **details: Any) -> None:
        self.present.pop(worker, None)
        self.changed.set()


class Fleet:
    """It works on a thread of its own, so that a slow queue does not hold up the sampling."""

    def __init__(self, launcher: Launcher, wanted: int, patience: float) -> None:
        """`patience` is the seconds that a running job may take to connect."""
        self._launcher = launcher
        self._wanted = wanted
        self._patience = patience
        self._names = (f"job{k}" for k in itertools.count())
        self._jobs: dict[str, _Job] = {}
        self._roll = _Roll()
        self._stop = threading.Event()
        self._arrivals = self._failures = 0
        self._failure = self._refusal = ""
        self._retry_at = 0.0
        self._well_at = time.monotonic()
        self._note = "starting workers"
        self._error: Exception | None = None

    @contextlib.contextmanager
    def serving(self, scheduler: Scheduler) -> Iterator["Fleet"]:
        scheduler.add_plugin(self._roll)
        thread = threading.Thread(target=self._serve, name="mlmc-fleet", daemon=True)
        thread.start()
        try:
            yield self
        finally:
            self._stop.set()
            self._roll.changed.set()
            thread.join()  # so that a job being submitted is known, and cancelled too

    def check(self) -> str:
        """What is being waited for. Raises a ClusterError if no worker will ever come."""
        if self._error is not None:
            raise self._error
        return self._note

    def _serve(self) -> None:
        (least, most), pause = _PAUSE_SECONDS, 0.0
        try:
            while not self._stop.is_set():
                before = set(self._jobs)
                self._round()
                pause = min(1.5 * pause, most) if pause and before == set(self._jobs) else least
                if not self._stop.wait(least) and self._roll.changed.wait(pause - least):
                    self._roll.changed.clear()
                    pause = least
        except Exception as error:
            self._error = error
        finally:
            with contextlib.suppress(Refused):  # they end by themselves once the scheduler has
                self._launcher.cancel(list(self._jobs))

    def _round(self) -> None:
        now = time.monotonic()
        if len(self._roll.seen) > self._arrivals:
            self._arrivals, self._failures = len(self._roll.seen), 0
        answered = False
        try:
            self._review(now)
            answered = True
            self._replenish(now)
        except Refused as refusal:
            self._refusal = str(refusal)
            self._retry_at = now + (_RETRY_SECONDS if self._jobs else _PAUSE_SECONDS[1])
            has_hope = self._jobs or self._arrivals or isinstance(refusal, Unanswered)
            if not has_hope or now - self._well_at > _OUTAGE_SECONDS:
                raise
        is_barred = {job.status.phase for job in self._jobs.values()} == {Phase.BARRED}
        if self._roll.present or (self._jobs and answered and not is_barred):
            self._well_at = now
        elif is_barred and (not self._arrivals or now - self._well_at > _OUTAGE_SECONDS):
            # Jobs like these have run if there were arrivals, so the cause may be a drained node.
            key, job = next(iter(self._jobs.items()))
            raise ClusterError(
                f"SLURM will never start job {key}, for the reason {job.status.detail}. "
                "Change the cluster file to ask for what the partition and your account allow."
            )
        self._note = self._describe()

    def _review(self, now: float) -> None:
        """Forget the jobs that have ended, and end those that are spent or of no use."""
        statuses = self._launcher.survey(list(self._jobs)) if self._jobs else {}
        present = set(self._roll.present.copy().values())
        for key, job in list(self._jobs.items()):
            job.status, served = statuses[key], job.name in self._roll.seen
            phase, fate = job.status
            if phase in _PENDING or job.name in present:
                job.deserted = None
            elif job.deserted is None:
                job.deserted = now
            patience = _RETURN_SECONDS if served else self._patience
            if phase is not Phase.ENDED:
                if phase is not Phase.SPENT:
                    if job.deserted is None or now - job.deserted <= patience:
                        continue
                    fate = f"cancelled after running for {patience:.0f} s"
                self._launcher.cancel([key])
            del self._jobs[key]
            if not served:
                self._failures += 1
                self._failure = f"The last was {key} ({fate}). {self._launcher.explain(key)}"
                if self._failures >= _MOST_FAILURES:
                    self._retry_at = now + _RETRY_SECONDS

    def _replenish(self, now: float) -> None:
        if not self._jobs and self._failures >= _MOST_FAILURES:
            raise ClusterError(
                f"{self._failures} worker jobs in a row ended before they connected. "
                f"{self._failure}"
            )
        if now >= self._retry_at:
            self._refusal = ""
            while len(self._jobs) < self._wanted and not self._stop.is_set():
                name = next(self._names)
                self._jobs[self._launcher.submit(name)] = _Job(name)

    def _describe(self) -> str:
        present = set(self._roll.present.copy().values())
        absent = [job.status for job in self._jobs.values() if job.name not in present]
        states = Counter(
            f"queued ({detail})" if phase in _PENDING and detail else "starting"
            for phase, detail in absent
        )
        parts = [f"{count} {state}" for state, count in states.items()]
        if self._failures:
            parts.append(f"{self._failures} ended before connecting")
        if self._refusal:
            parts.append(" ".join(self._refusal.split()))
        if not parts:
            return ""
        missing = self._wanted - len(self._jobs) + len(absent)
        return f"waiting for {missing} of {self._wanted} worker jobs: {', '.join(parts)}"


def last_lines(log: str, count: int = 8) -> str:
    return "".join(f"\n    {line[:300]}" for line in log.strip().splitlines()[-count:])
