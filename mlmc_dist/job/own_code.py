"""Running a job that has users' functions: with the checks that built-in parts do not need."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.problem import Model
from mlmc_dist.job.invocation import Invocation
from mlmc_dist.job.study import Study
from mlmc_dist.runtime.agenda import Agenda
from mlmc_dist.runtime.checks.copies import check_copies
from mlmc_dist.runtime.checks.examiner import Examiner
from mlmc_dist.runtime.checks.notes import CHANGED, UNREPEATABLE, is_noted, note
from mlmc_dist.runtime.checks.replay import Replay, witnesses_of
from mlmc_dist.runtime.checks.watched import held_by
from mlmc_dist.runtime.clusters import Cluster
from mlmc_dist.runtime.clusters.base import Attached
from mlmc_dist.runtime.driver import Progress, drive
from mlmc_dist.runtime.peers import ask_workers
from mlmc_dist.samplers.children import Owner
from mlmc_dist.samplers.function import release
from mlmc_dist.version import __version__

_CHECKING = "checking your functions"
_PATIENCE = 5.0  # seconds


class Supervisor:
    """Runs one study's work on one cluster."""

    def __init__(
        self,
        study: Study,
        model: Model,
        state: RunState,
        cluster: Cluster,
        report: Callable[[Progress], None],
        invocation: Invocation | None = None,
    ) -> None:
        self._study, self._model, self._state = study, model, state
        self._cluster, self._report = cluster, report
        self._functions = list({id(one): one for one in study.functions}.values())
        check_copies(self._functions)
        self._examiner = Examiner(study.lanes, self._functions, state, model)
        samplers = [lane.sampler for lane in study.lanes if model.is_expensive]
        self._owners = held_by(samplers, self._functions, Owner)
        for owner in self._owners:
            owner.is_running, owner.everywhere = True, ask_workers
        if invocation:
            invocation.keep_in(state)

    def replay(self, versions: Mapping[str, str], where: object, is_edited: bool = False) -> None:
        """Raise a JobError unless the functions still give the samples that the state holds.

        Expensive ones are tried on their cheapest level alone, unless they are known to be edited.
        """
        lanes, state = self._study.lanes, self._state
        if is_noted(state, CHANGED):
            raise JobError(
                f"The store {where} mixes two problems: your functions changed while it was being "
                "written. Give another store."
            )
        # A release may draw other numbers for its paths, but hands a sampler the same generator.
        witnessed = any(state.ledger(witnesses_of(lane.name)) for lane in lanes)
        same_noise = witnessed and versions.get("mlmc_dist") == __version__
        exact = not is_noted(state, UNREPEATABLE) and (same_noise or not self._model.takes_noise)
        replay = Replay(
            lanes, state, exact=exact, sparing=self._model.is_expensive and not is_edited
        )
        with self._ending_programs():
            if len(replay.trials) > 1:  # which may then run side by side
                self._prepare()
            outcomes = self._run(replay.trials, "replaying stored samples")
        if not all(outcome.repeats for outcome in outcomes):
            note(state, UNREPEATABLE)
        if objection := replay.objection(outcomes, repeatable=not is_noted(state, UNREPEATABLE)):
            raise JobError(
                f"The store {where} holds a different problem. A little of its work was replayed, "
                f"and {objection}. Your function has changed, or a module, a file or a program "
                "that it uses. Undo that change, or give another store."
            )
        replay.renew_witnesses(outcomes)

    def sample(self, agenda: Agenda, save: Callable[[RunState], None]) -> None:
        if agenda.is_done:
            return
        with self._ending_programs():
            self._prepare()
            self._examiner.attend(agenda)
            self._drive(agenda, save, self._report)
            for findings in self._run(self._examiner.closing(), _CHECKING):
                self._examiner.conclude(findings)

    def _prepare(self) -> None:
        for report in self._run(self._examiner.preliminaries(), _CHECKING):
            self._examiner.admit(report)

    def _run(self, tasks: Sequence[Callable[[], Any]], doing: str) -> list[Any]:
        """The results of tasks that add nothing to the state."""
        results: list[Any] = []
        spent = self._state.spent()

        def report(now: Progress) -> None:
            self._report(Progress(spent, spent, now.note or doing, now.dashboard))

        if tasks:
            (errands := Agenda([], RunState())).gather(tasks, results.extend)
            self._drive(errands, lambda _: None, report)
        return results

    def _drive(
        self, agenda: Agenda, save: Callable[[RunState], None], report: Callable[[Progress], None]
    ) -> None:
        drive(agenda, self._cluster, save, report, self._functions, self._examiner.opening)

    @contextlib.contextmanager
    def _ending_programs(self) -> Iterator[None]:
        is_stopped = True
        try:
            yield
            is_stopped = False
        finally:
            if self._owners:
                self._everywhere(partial(release, {one.name for one in self._owners}, is_stopped))

    def _everywhere(self, errand: Callable[[], None]) -> None:
        """Here, and on workers that outlast the run. One that does not answer holds up nothing."""

        def on_workers() -> None:
            with contextlib.suppress(Exception):
                self._cluster.client.run(errand, on_error="ignore")

        errand()
        if isinstance(self._cluster, Attached):
            (thread := threading.Thread(target=on_workers, daemon=True)).start()
            thread.join(_PATIENCE)
