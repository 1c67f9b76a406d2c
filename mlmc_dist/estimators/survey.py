"""Estimators in two stages: a survey of the levels, and then a run that is designed on it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Ledger, asks_for_more
from mlmc_dist.core.terms import Series
from mlmc_dist.estimators.adaptive import Adaptive
from mlmc_dist.estimators.estimate import UNRESOLVED, Estimate
from mlmc_dist.estimators.levels import tagged
from mlmc_dist.estimators.scouting import SCOUT

SURVEY = "survey"

ROUGHNESS = 5  # so that a survey costs a twenty-fifth of the run


@dataclass(frozen=True)
class Surveyed(ABC):
    """The survey closes once anything else is sampled, so that a resume to a smaller error keeps
    the design, and with it every sample."""

    main: Adaptive
    """The target and the limits."""

    @abstractmethod
    def plan_after_survey(self, ledger: Ledger) -> Plan: ...

    @abstractmethod
    def judge(self, ledger: Ledger) -> Estimate: ...

    @cached_property
    def on_survey(self) -> Adaptive:
        """The ordinary estimator with the run's own target, on the survey's samples."""
        return replace(self.main, tag=SURVEY)

    def plan(self, ledger: Ledger) -> Plan:
        if self.is_surveying(ledger):
            if self.on_survey.is_hopeless(ledger):
                return {}
            main = self.main
            limit = main.max_cost and max(main.max_cost / 4, main.least_cost())
            rough = replace(self.on_survey, target=main.target.loosened(ROUGHNESS), max_cost=limit)
            if asks_for_more(plan := rough.plan(ledger), ledger):
                return plan
            if self.on_survey.judge(ledger).status == UNRESOLVED:
                return {}
        return self.plan_after_survey(ledger)

    def forecast(self, ledger: Ledger) -> float:
        return self.on_survey.forecast({s: e for s, e in ledger.items() if _is_of_survey(s)})

    def is_surveying(self, ledger: Ledger) -> bool:
        return all(map(_is_of_survey, ledger))

    def has_begun(self, ledger: Ledger) -> bool:
        return bool(tagged(ledger, self.main.tag))


def _is_of_survey(series: Series) -> bool:
    return series.tag.startswith((SURVEY, SCOUT))
