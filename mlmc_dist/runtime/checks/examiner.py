"""Every worker process examines the users' functions before it samples, and all must agree.

The findings come back before its first samples, so that nothing is merged from a worker whose
files or modules differ from the others'. Expensive functions are examined once, before the run.
"""

import functools
import socket
import threading
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from mlmc_dist.core.agreement import same_samples
from mlmc_dist.core.errors import SamplingError
from mlmc_dist.core.lanes import Fitted, FittedByTerm, Lane
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.problem import Model
from mlmc_dist.core.terms import Batch
from mlmc_dist.runtime.agenda import Agenda
from mlmc_dist.runtime.checks.notes import CHANGED, UNREPEATABLE, is_noted, note, noted
from mlmc_dist.runtime.checks.randomness import Finding, Subject, examine, examine_solver
from mlmc_dist.runtime.checks.watched import Functions, used_by
from mlmc_dist.runtime.dispatcher import Opening
from mlmc_dist.runtime.tasks import here, sample_batch

_OPENING = "opening"

_MOST_SAMPLERS = 16
_PATHS = 160  # more than an SDE has components, so that the axis of paths can be told
_DRAWS = 512
_CHEAP = 32  # samples in a batch, from which a second term is worth examining
_RECOUNTS = 8  # of an expensive batch that has changed, since so few samples may repeat by chance
_STARTING = threading.Lock()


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
    check: Callable[[Subject, bool], Finding]
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self) -> _Report:
        with _STARTING:
            visit = _visit(self.name)
        with visit.lock:
            if visit.report is None:
                worker = here()
                findings: list[Finding] = []
                for subject in self.subjects:
                    findings.append(self.check(subject, worker.threads > 1))
                    if findings[-1].is_partial:
                        break
                where = f"{worker.name} on {socket.gethostname()}"
                visit.report = _Report(uuid.uuid4().hex, where, findings)
            return visit.report


@dataclass(frozen=True)
class Recount:
    """The subjects' batches once more, after the run's last sample."""

    subjects: Sequence[Subject]
    before: Sequence[Finding]
    is_expensive: bool

    def __call__(self) -> list[Finding]:
        return [self._again(*pair) for pair in zip(self.subjects, self.before, strict=False)]

    def _again(self, subject: Subject, before: Finding) -> Finding:
        again = functools.partial(sample_batch, subject.sampler, subject.batch)
        try:
            if same_samples(before.stats, stats := again()):
                return before
            tries = range(_RECOUNTS if self.is_expensive else 1)
            return Finding(stats, repeats=all(same_samples(stats, again()) for _ in tries))
        except SamplingError:
            if self.is_expensive:  # one more failure says nothing against the samples that are in
                return before
            raise


class Examiner:
    """The driver's side. What it learns goes into the state, and so into the store."""

    def __init__(
        self, lanes: Sequence[Lane], functions: Functions, state: RunState, model: Model
    ) -> None:
        self._subjects = _subjects(lanes, functions, model)
        self._state, self._is_expensive = state, model.is_expensive
        self._reports: dict[str, _Report] = {}
        self._openings = set(filter(None, [noted(state, _OPENING)]))
        self._agenda: Agenda | None = None
        check = examine_solver if model.takes_noise and model.is_expensive else examine
        self._whole = Examination(self._subjects, check)
        hurried = Examination(self._subjects, functools.partial(examine, hurried=True))
        self.opening = [] if model.is_expensive else [Opening(hurried, self.admit)]
        """To run first on every worker."""

    def preliminaries(self) -> list[Examination]:
        """To run before anything else. Their results are for `admit`."""
        return [self._whole] if self._is_expensive and not self._reports else []

    def attend(self, agenda: Agenda) -> None:
        """What the opening leaves out of a slow function's checks joins this agenda as one task."""
        self._agenda = agenda
        self._complete()

    def closing(self) -> list[Recount]:
        """To run after the last sample. Their results are for `conclude`."""
        if is_noted(self._state, UNREPEATABLE) or not self._reports:
            return []
        return [Recount(self._subjects, self._first().findings, self._is_expensive)]

    def conclude(self, findings: list[Finding]) -> None:
        if self._differs(findings):
            note(self._state, CHANGED)
            raise SamplingError(
                "Your functions give other samples now than when the run began, so it has mixed "
                "two problems. A file or a program that they use may have been edited. Run the "
                "job again, with a new store if it had one."
            )

    def admit(self, report: _Report) -> None:
        if report.identity in self._reports:
            return
        for subject, finding in zip(self._subjects, report.findings, strict=False):
            if finding.opening in self._openings:
                raise subject.repetition(
                    "draws from a generator that starts alike in every process"
                )
        for opening in filter(None, (finding.opening for finding in report.findings)):
            self._openings.add(opening)
            note(self._state, _OPENING, opening)
        if self._differs(report.findings):
            raise SamplingError(
                f"Your functions give other samples on the worker {report.worker} than on "
                f"{self._first().worker}. A module, a file or a program that they use differs "
                "between the two, or was edited. Make them the same, and start the workers again."
            )
        self._reports[report.identity] = report
        self._complete()

    def _complete(self) -> None:
        findings = (finding for report in self._reports.values() for finding in report.findings)
        if self._agenda and any(finding.is_partial for finding in findings):
            self._agenda.gather([self._whole], lambda _: None)
            self._agenda = None

    def _differs(self, findings: Sequence[Finding]) -> bool:
        if not all(finding.repeats for finding in findings):
            note(self._state, UNREPEATABLE)
        if is_noted(self._state, UNREPEATABLE) or not self._reports:
            return False
        pairs = zip(self._first().findings, findings, strict=False)
        return not all(same_samples(a.stats, b.stats) for a, b in pairs)

    def _first(self) -> _Report:
        return next(iter(self._reports.values()))


def _subjects(lanes: Sequence[Lane], functions: Functions, model: Model) -> list[Subject]:
    """The two cheapest terms of each sampler that brings a function which no earlier one has.

    Of an expensive one, just the cheapest term, on the inputs that the run starts with.
    """
    by_path = model.takes_contract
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
            if k == 0 or (size >= _CHEAP and not model.is_expensive):
                samples = min(size, plan[series], _PATHS if by_path else _DRAWS)
                batch = Batch(
                    lane.seed,
                    lane.stream if model.is_expensive else "examination",
                    series,
                    0,
                    samples,
                )
                subjects.append(Subject(sampler, batch, own, by_path))
    return subjects
