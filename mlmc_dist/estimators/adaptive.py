"""The adaptive loop as an estimator: a pilot, and then rounds for every quantity of interest."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from mlmc_dist.core.lanes import Estimator, Plan
from mlmc_dist.core.ledger import Ledger, is_same, spent
from mlmc_dist.core.moments import PRICE, QoI
from mlmc_dist.core.terms import telescope
from mlmc_dist.estimators.allocation import BudgetCap, Counts, most_of, series_of
from mlmc_dist.estimators.bias import Rule
from mlmc_dist.estimators.error_budget import Target
from mlmc_dist.estimators.estimate import Estimate
from mlmc_dist.estimators.level_choice import first_stable_level, stability_pilot
from mlmc_dist.estimators.loop import Multilevel, next_round
from mlmc_dist.estimators.quantities import Quantities
from mlmc_dist.estimators.variance import tagged
from mlmc_dist.estimators.verdict import verdict


class Judge(Estimator, Protocol):
    """An estimator of one price."""

    def judge(self, ledger: Ledger) -> Estimate: ...


@dataclass(frozen=True)
class Adaptive:
    rule: Rule
    target: Target
    pilot: int
    first_levels: tuple[int, ...]
    """The levels to start with. Further ones follow the last, one by one."""
    max_level: int
    max_cost: float | None = None
    """A cost to spend in full if need be, and never to pass."""
    steps: type[Multilevel] = Multilevel
    tag: str = ""
    known_biases: Mapping[QoI, float] = field(default_factory=dict)
    """Of each output on the finest level, if they were measured elsewhere."""
    seeks_stable_level: bool = False
    """Whether the first levels move up to the coarsest that samples show to be stable."""
    _last_read: list[Quantities] = field(
        default_factory=list, init=False, repr=False, compare=False
    )

    def plan(self, ledger: Ledger) -> Plan:
        cap = self.cap(ledger)
        if not (quantities := self.read(ledger)).steering:
            return self._pilot(ledger, cap)
        if quantities.is_hopeless:
            return {}
        wanted = self._round(quantities.steering.values())
        if not wanted and quantities.vector_sizes:
            wanted = self._round(quantities.every())
        return cap.round(wanted, ledger)

    def forecast(self, ledger: Ledger) -> float:
        return min(self.read(ledger).need, self.max_cost or math.inf)

    def judge(self, ledger: Ledger) -> Estimate:
        return verdict(self.read(ledger))

    def read(self, ledger: Ledger) -> Quantities:
        """The last is kept, since the ledger that ends a run is both planned on and judged."""
        for known in self._last_read[:]:
            if is_same(known.ledger, ledger):
                return known
        entries, checks = tagged(ledger, self.tag), tagged(ledger, self._check_tag)
        budget = partial(self.steps, self.pilot, self.max_level, self.max_cost)
        self._last_read[:] = [
            found := Quantities(
                dict(ledger), entries, checks, self.rule, self.target, self.known_biases, budget
            )
        ]
        return found

    def cap(self, ledger: Ledger) -> BudgetCap:
        room = max(0.0, (self.max_cost or math.inf) - spent(ledger))
        return BudgetCap(room, self.rule.hierarchy.cost, self.steps.granule)

    def least_cost(self) -> float:
        """Of the smallest run that gives a variance."""
        return self.read({}).of(PRICE).least_cost(self.first_levels)

    @property
    def _check_tag(self) -> str:
        return f"{self.tag} check"

    def _round(self, budgets: Iterable[Multilevel]) -> Plan:
        """The most that any quantity asks of each level. A check of the bias comes last of all."""
        terms, checks = Counts(), Counts()
        for budget in budgets:
            terms = most_of([terms, next_round(budget)])
            checks = most_of([checks, budget.check_samples()])
        return series_of(terms, self.tag) or series_of(checks, self._check_tag)

    def _pilot(self, ledger: Ledger, cap: BudgetCap) -> Plan:
        hierarchy, levels = self.rule.hierarchy, self.first_levels
        if self.seeks_stable_level:
            if (
                not ledger
                and cap.pilot(search := stability_pilot(hierarchy, self.max_level)) == search
            ):
                return search
            if (first := first_stable_level(ledger, hierarchy)) > levels[0]:
                last = min(first + self.rule.first_corrections(), self.max_level)
                levels = tuple(range(first, max(last, levels[-1]) + 1))
        counts = self.read(ledger).of(PRICE).pilots(telescope(levels))
        return cap.pilot(series_of(counts, self.tag))
