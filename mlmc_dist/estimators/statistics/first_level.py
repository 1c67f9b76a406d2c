"""The level to build on. One that resembles the next in its mean may not in its tail, and then the
terms up to it cost more than they save."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mlmc_dist.core.terms import Term, telescope
from mlmc_dist.estimators.allocation import difficulty
from mlmc_dist.estimators.loop import Adaptive
from mlmc_dist.estimators.statistics.task import Task
from mlmc_dist.estimators.variance import has_high_kurtosis

_WORTHWHILE = 0.85  # of the cost that is left, since variances are noisy
_CORRECTIONS = 2  # that must follow the first level, to show the bias


@dataclass(frozen=True)
class FirstLevel:
    """A start is the number of the term whose fine level would be sampled alone."""

    tasks: Sequence[Task]
    estimator: Adaptive
    room: float

    def better(self) -> dict[Term, int]:
        """The first samples of a better start, and of any levels that it lacks; else nothing."""
        levels = self.tasks[0].levels
        if len(levels) < 2 or any(task.is_early for task in self.tasks):
            return {}
        foreseen = max(task.estimator.read(task.ledger).foreseen_level for task in self.tasks)
        hardest = max(self.tasks, key=lambda task: self._cost(task, 0, foreseen))
        spent = [level.samples * level.sample_cost for level in levels]

        def left(start: int) -> float:
            whole = max(self._cost(task, start, foreseen) for task in self.tasks)
            kept = sum(spent[start + 1 :] if start else spent)
            return max(whole - kept, spent[start] if start else 0.0)

        starts = (
            k
            for k in range(1, len(levels))
            if not has_high_kurtosis(hardest.levels[k].moments.fine)
        )
        best = min(filter(self._is_allowed, starts), key=left, default=0)
        if not (best and left(best) < _WORTHWHILE * left(0)):
            return {}
        finest, last = levels[-1], self._last(best, 0)
        new = telescope(range(finest.term.fine, last + 1))[1:]
        samples = min(finest.samples, self.estimator.pilot * 2**4)
        return {Term(levels[best].term.fine): levels[best].samples} | {
            term: max(2, samples >> k) for k, term in enumerate(new, 1)
        }

    def _is_allowed(self, start: int) -> bool:
        """Within `max_level`, and with most of `max_cost` left after it."""
        levels = self.tasks[0].levels
        spent = sum(level.samples * level.sample_cost for level in levels)
        return self._last(start, 0) <= self.estimator.max_level and 8 * spent < self.room

    def _last(self, start: int, foreseen: int) -> int:
        levels, exact = self.tasks[0].levels, self.estimator.rule.hierarchy.exact_level
        last = max(levels[-1].term.fine, levels[start].term.fine + _CORRECTIONS, foreseen)
        return last if exact is None else min(last, max(exact, levels[-1].term.fine))

    def _cost(self, task: Task, start: int, foreseen: int) -> float:
        """Of the whole sum. A level that is still to come is taken to be as hard as the last."""
        levels, cost = task.levels[start:], self.estimator.rule.hierarchy.cost
        variances, costs = [x.observed for x in levels], [x.sample_cost for x in levels]
        further = self._last(start, foreseen) - levels[-1].term.fine
        coming = further * math.sqrt(variances[-1] * costs[-1])
        if start:
            variances[0] = levels[0].moments.fine.variance
            costs[0] *= cost(Term(levels[0].term.fine)) / cost(levels[0].term)
        return ((difficulty(variances, costs) + coming) / task.rmse) ** 2
