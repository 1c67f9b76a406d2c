"""One mean that a run's statistics need: an estimator of means, and its ledger."""

from dataclasses import dataclass, replace
from functools import cached_property

from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Ledger, asks_for_more, spent
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.terms import Series
from mlmc_dist.estimators.adaptive import HOPELESS_COST, Adaptive
from mlmc_dist.estimators.estimate import total
from mlmc_dist.estimators.levels import Level, read_levels, tagged

_APPROACH = ((4, 2.5), (1.8, 1.25))
"""From a standard error of so many times the target, the next round aims at so many times it."""


@dataclass(frozen=True)
class Task:
    estimator: Adaptive
    ledger: Ledger
    least: int = 0
    """The samples that the first term needs, before its error means anything."""

    @cached_property
    def levels(self) -> list[Level]:
        return read_levels(tagged(self.ledger, ""), self.estimator.rule.hierarchy)

    @cached_property
    def rmse(self) -> float:
        return self.estimator.targets(self.ledger)[PRICE]

    @property
    def is_early(self) -> bool:
        return self.levels[0].samples < self.least

    def plan(self) -> Plan:
        """From afar it first aims short, since a density or a rare event's variance is rough."""
        if self.is_early:
            return {Series(self.levels[0].term): self.least}
        distance = total(self.levels).std_error / self.rmse
        for factor in (factor for far, factor in _APPROACH if distance > far):
            target = self.estimator.target.loosened(factor)
            plan = replace(self.estimator, target=target).plan(self.ledger)
            if asks_for_more(plan, self.ledger):
                return plan
        return self.estimator.plan(self.ledger)

    def need(self) -> float:
        if self.is_early:
            return spent(self.ledger) + self.least * self.levels[0].sample_cost
        return replace(self.estimator, max_cost=None).forecast(self.ledger)

    def is_hopeless(self) -> bool:
        if self.is_early and self.estimator.max_cost is None:
            return self.need() > HOPELESS_COST * self.estimator.cost_unit
        return self.estimator.is_hopeless(self.ledger)
