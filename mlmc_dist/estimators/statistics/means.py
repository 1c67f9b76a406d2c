"""The means that a run's statistics need, each in the adaptive loop on a ledger of its own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Ledger, asks_for_more, spent
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.terms import Series
from mlmc_dist.estimators.adaptive import Adaptive
from mlmc_dist.estimators.bias import Robust
from mlmc_dist.estimators.error_budget import Target
from mlmc_dist.estimators.estimate import HEAVY_TAIL, Estimate, total
from mlmc_dist.estimators.quantities import HOPELESS_COST
from mlmc_dist.estimators.statistics.influence import MOST_BIAS, Influence
from mlmc_dist.estimators.variance import FAR, Level, read_levels, tagged

_APPROACH = ((4, 2.5), (1.8, 1.25))
"""From a standard error of so many times the target, the next round goes for so many times it."""

_LOOSER, _LOOSEST = 3, 0.25  # the guard's target: times the statistics', and in deviations
_PATIENCE = 4, 32  # times the estimator's own, with an unsampled tail that is far, and that is not


@dataclass(frozen=True)
class Mean:
    estimator: Adaptive
    ledger: Ledger
    least: int = 0
    """The samples that the first term needs, before its error is near to normal."""
    is_undecided: bool = False
    """It stands for a quantile that more samples may never place."""
    unsampled: float = 0.0
    """As for an `Influence`. Only more samples of the first term lower it."""

    @cached_property
    def levels(self) -> list[Level]:
        return read_levels(tagged(self.ledger, ""), self.estimator.rule.hierarchy)

    @cached_property
    def rmse(self) -> float:
        return self.estimator.read(self.ledger).targets[PRICE]

    @property
    def is_early(self) -> bool:
        return self.levels[0].samples < self.least

    def plan(self) -> Plan:
        first = self.levels[0]
        if self.is_early:
            return {Series(first.term): self.least}
        plan = dict(self._approach())
        if self.unsampled > MOST_BIAS:
            plan[Series(first.term)] = max(2 * first.samples, plan.get(Series(first.term), 0))
        return plan

    def _approach(self) -> Plan:
        """From afar it goes part of the way, since a density or a rare variance is rough."""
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

    @cached_property
    def estimate(self) -> Estimate:
        return self.estimator.judge(self.ledger)

    @property
    def error(self) -> float:
        """Its rmse, or its standard error if one level alone shows no bias."""
        return self.estimate.std_error if math.isnan(self.estimate.bias) else self.estimate.rmse

    @property
    def doubt(self) -> float:
        """A factor on the statistic's error. Too few samples in a tail understate its length. On
        a lognormal, this power makes up for that down to one sample."""
        return math.pow(max(1.0, self.least / self.levels[0].samples), 1 / 4)

    @cached_property
    def is_given_up(self) -> bool:
        """It takes no more samples, but the other means go on. A `max_cost` overrules that."""
        if self.estimator.max_cost is not None:
            return False
        return self.is_undecided or self.has_heavy_tail

    @cached_property
    def has_heavy_tail(self) -> bool:
        patience = self.estimator.steps.patience * _PATIENCE[self.unsampled < FAR]
        if self.unsampled > MOST_BIAS and self.levels[0].samples >= patience:
            return True
        return self._is_hopeless and self.estimate.status == HEAVY_TAIL

    @property
    def is_too_costly(self) -> bool:
        """Then the whole run is refused."""
        return self._is_hopeless and not self.is_given_up

    @cached_property
    def _is_hopeless(self) -> bool:
        if self.is_early and self.estimator.max_cost is None:
            return (
                self.need() > HOPELESS_COST * self.estimator.read(self.ledger).of(PRICE).cost_unit
            )
        return self.estimator.read(self.ledger).is_hopeless


class _Alarm(Robust):
    """A failed check adds every level up to its grid. For an indicator each costs as much as the
    first, so noise alone must not fail it."""

    def checked_bias(self, levels: Sequence[Level], check: Level) -> float:
        return super().checked_bias(levels, check) if self.sure_size(check) else 0.0


def guard(mean: Adaptive, first: Level, influences: Sequence[Influence]) -> Adaptive:
    """The quantity's own mean, whose `first` term is given, as a guard. Its corrections show a bias
    that an indicator's hide, as where no coarse grid reaches a threshold, and a few samples of it
    can check a much finer grid."""
    spreads = ((x.rmse, math.sqrt(x.terms[0].fine.variance)) for x in influences)
    share = min([_LOOSEST, *(_LOOSER * rmse / spread for rmse, spread in spreads if spread > 0)])
    rule = mean.rule if mean.rule.hierarchy.is_expensive else _Alarm(mean.rule.hierarchy)
    return replace(mean, rule=rule, target=Target(share * math.sqrt(first.variance)))
