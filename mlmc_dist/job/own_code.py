"""Running a job that has users' functions: with the checks that built-in parts do not need."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.problem import Model
from mlmc_dist.job.study import Study
from mlmc_dist.runtime.agenda import Agenda
from mlmc_dist.runtime.clusters import Cluster
from mlmc_dist.runtime.examiner import CHANGED, UNREPEATABLE, Examiner, is_noted, note
from mlmc_dist.runtime.loop import Progress, drive
from mlmc_dist.runtime.replay import Replay, witnesses_of
from mlmc_dist.version import __version__


class Supervisor:
    """Runs one study's work on one cluster."""

    def __init__(
        self,
        study: Study,
        model: Model,
        state: RunState,
        cluster: Cluster,
        report: Callable[[Progress], None],
    ) -> None:
        self._study, self._model, self._books = study, model, state
        self._cluster, self._report = cluster, report
        self._functions = list({id(one): one for one in study.functions}.values())
        self._examiner = Examiner(study.lanes, self._functions, state, model.takes_contract)

    def replay(self, versions: Mapping[str, str], where: object) -> None:
        """Raise a JobError unless the functions still give the samples that the state holds."""
        lanes, state = self._study.lanes, self._books
        if is_noted(state, CHANGED):
            raise JobError(
                f"The store {where} mixes two problems: your functions changed while it was being "
                "written. Give another store."
            )
        # A release may draw other numbers for its paths, but hands a sampler the same generator.
        witnessed = any(state.ledger(witnesses_of(lane.name)) for lane in lanes)
        same_noise = witnessed and versions.get("mlmc_dist") == __version__
        exact = not is_noted(state, UNREPEATABLE) and (same_noise or not self._model.takes_noise)
        replay = Replay(lanes, state, exact=exact)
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
        opening = [self._examiner.opening]
        drive(agenda, self._cluster, save, self._report, self._functions, opening)
        self._examiner.conclude(*self._run([self._examiner.closing()], "checking your functions"))

    def _run(self, tasks: Sequence[Callable[[], Any]], doing: str) -> list[Any]:
        """The results of tasks that add nothing to the state."""
        results: list[Any] = []
        spent = self._books.spent()

        def report(now: Progress) -> None:
            self._report(Progress(spent, spent, now.note or doing, now.dashboard))

        if tasks:
            (errands := Agenda([], RunState())).gather(tasks, results.extend)
            opening = [self._examiner.opening]
            drive(errands, self._cluster, lambda _: None, report, self._functions, opening)
        return results
