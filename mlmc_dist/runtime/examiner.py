"""Every worker process examines the users' functions before it samples, and all must agree.

The findings come back at the head of each task, so that nothing is merged from a worker whose
files or modules differ from the others'.
"""

import functools
import socket
import threading
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from distributed import get_worker

from mlmc_dist.core.agreement import same_samples
from mlmc_dist.core.errors import SamplingError
from mlmc_dist.core.lanes import Fitted, FittedByTerm, Lane
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.terms import Batch
from mlmc_dist.runtime.agenda import Piece
from mlmc_dist.runtime.randomness import Finding, Subject, examine
from mlmc_dist.runtime.watched import Functions, used_by

NOTES = "own functions"
"""The name among the fits of what is known of the functions: any of the following."""
UNREPEATABLE = "unrepeatable"
CHANGED = "changed"
_OPENING = "opening"

_MOST_SAMPLERS = 16
_PATHS = 160  # more than an SDE has components, so that the axis of paths can be told
_DRAWS = 512
_CHEAP = 32  # samples in a batch, from which a second term is worth examining
_STARTING = threading.Lock()


def note(state: RunState, name: str, content: bytes = b"\1") -> None:
    if name not in (notes := state.fits.get(NOTES, {})):
        state.fits[NOTES] = {**notes, name: np.frombuffer(content, np.uint8)}


def is_noted(state: RunState, name: str) -> bool:
    return name in state.fits.get(NOTES, {})


class _Report(NamedTuple):
    identity: str
    worker: str
    findings: list[Finding]


@dataclass
class _Visit:
    """One examination in one process."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    report: _Report | None = None


@functools.lru_cache(64)
def _visit(examination: str) -> _Visit:
    return _Visit()


@dataclass(frozen=True)
class Examination:
    """Runs once in a process, while the run's other tasks there wait."""

    subjects: Sequence[Subject]
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self) -> _Report:
        with _STARTING:
            visit = _visit(self.name)
        with visit.lock:
            if visit.report is None:
                worker = get_worker()
                findings = [examine(one, worker.state.nthreads > 1) for one in self.subjects]
                where = f"{worker.name} on {socket.gethostname()}"
                visit.report = _Report(uuid.uuid4().hex, where, findings)
            return visit.report


class Examiner:
    """The driver's side. What it learns goes into the state, and so into the store."""

    def __init__(
        self, lanes: Sequence[Lane], functions: Functions, state: RunState, by_path: bool
    ) -> None:
        self._subjects = _subjects(lanes, functions, by_path)
        self._books = state
        self._reports: dict[str, _Report] = {}
        self._openings: set[bytes] = set()
        if is_noted(state, _OPENING):
            self._openings.add(state.fits[NOTES][_OPENING].tobytes())
        self.opening = Piece(Examination(self._subjects), self._admit, 0.0)
        """To run at the head of every task."""

    def closing(self) -> Examination:
        """To run after the last sample. Its result is for `conclude`."""
        return Examination(self._subjects)

    def conclude(self, report: _Report) -> None:
        if self._differs(report):
            note(self._books, CHANGED)
            raise SamplingError(
                "Your functions give other samples now than when the run began, so it has mixed "
                "two problems. A file or a program that they use may have been edited. Run the "
                "job again, with a new store if it had one."
            )

    def _admit(self, report: _Report) -> None:
        if report.identity in self._reports:
            return
        for subject, finding in zip(self._subjects, report.findings, strict=True):
            if finding.opening in self._openings:
                raise subject.repetition(
                    "draws from a generator that starts alike in every process"
                )
        for opening in filter(None, (finding.opening for finding in report.findings)):
            self._openings.add(opening)
            note(self._books, _OPENING, opening)
        if self._differs(report):
            raise SamplingError(
                f"Your functions give other samples on the worker {report.worker} than on "
                f"{self._first().worker}. A module, a file or a program that they use differs "
                "between the two, or was edited. Make them the same, and start the workers again."
            )
        self._reports[report.identity] = report

    def _differs(self, report: _Report) -> bool:
        if not all(finding.repeats for finding in report.findings):
            note(self._books, UNREPEATABLE)
        if is_noted(self._books, UNREPEATABLE) or not self._reports:
            return False
        pairs = zip(self._first().findings, report.findings, strict=True)
        return not all(same_samples(a.tally, b.tally) for a, b in pairs)

    def _first(self) -> _Report:
        return next(iter(self._reports.values()))


def _subjects(lanes: Sequence[Lane], functions: Functions, by_path: bool) -> list[Subject]:
    """The two cheapest terms of each sampler that brings a function which no earlier one has."""
    subjects, seen, samplers = [], set[int](), 0
    first_lanes: dict[int, Lane] = {}
    for lane in lanes:
        first_lanes.setdefault(id(lane.sampler), lane)
    for lane in first_lanes.values():
        if len(seen) == len(functions) or samplers == _MOST_SAMPLERS:
            break
        if isinstance(sampler := lane.sampler, Fitted | FittedByTerm):
            continue
        try:
            own = used_by(sampler, functions)
        except Exception:  # sending it to a worker will fail too, and say why
            continue
        if seen.issuperset(map(id, own)):
            continue
        seen, samplers = seen.union(map(id, own)), samplers + 1
        plan = lane.estimator.plan({})
        for k, series in enumerate(sorted(plan, key=lambda one: sampler.cost(one.term))[:2]):
            size = sampler.batch_size(series.term)
            if k == 0 or size >= _CHEAP:
                samples = min(size, plan[series], _PATHS if by_path else _DRAWS)
                batch = Batch(lane.seed, "examination", series, 0, samples)
                subjects.append(Subject(sampler, batch, own, by_path))
    return subjects
