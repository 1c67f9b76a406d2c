"""One ledger, read as quantities of interest: the price, other outputs, and a vector's components.

Each has an error budget of its own, on the same samples. Planning and judging share this reading.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mlmc_dist.core.arrays import Indices
from mlmc_dist.core.ledger import Entry, Ledger, spent
from mlmc_dist.core.moments import PRICE, Component, QoI
from mlmc_dist.core.terms import Term
from mlmc_dist.estimators.bias import Rule
from mlmc_dist.estimators.error_budget import Outcome, Target
from mlmc_dist.estimators.estimate import Total, shared_readings, total
from mlmc_dist.estimators.loop import Multilevel
from mlmc_dist.estimators.variance import SURE, Level, outputs_of, read_levels
from mlmc_dist.estimators.vectors import LONG, components, largest, leading, vector_sizes

HOPELESS_COST = 1e13
"""Without a `max_cost`, a job that would cost more steps than this is refused."""


@dataclass(frozen=True)
class Quantities:
    ledger: Ledger
    entries: list[tuple[Term, Entry]]
    """Of the terms of the sum."""
    checks: list[tuple[Term, Entry]]
    rule: Rule
    target: Target
    known_biases: Mapping[QoI, float]
    budget: Callable[..., Multilevel]
    """An error budget with the run's limits."""
    _outcomes: dict[QoI, Outcome] = field(default_factory=dict)

    @cached_property
    def size(self) -> Total:
        """The estimate of which `relative_rmse` is a share: a vector's largest component."""
        levels = read_levels(self.entries, self.rule.hierarchy, largest(self.entries, PRICE))
        return total(self.rule.weighted(levels))

    @cached_property
    def targets(self) -> dict[str, float]:
        """The rmse to reach for each output that has one; none before the first samples."""
        if not self._sampled:
            return {}
        targets = {PRICE: self.target.of(*self.size if self.target.relative_rmse else (0.0,))}
        if (rmse := self.target.output_rmse) is None:
            return targets
        names = (*outputs_of(self.entries), *self.vector_sizes)
        return targets | {x: rmse for x in names if x not in (PRICE, *self.target.exempt)}

    @cached_property
    def vector_sizes(self) -> dict[str, int]:
        return vector_sizes(self.entries)

    @cached_property
    def standing_for(self) -> dict[str, Indices]:
        if self.known_biases:  # each has its own
            return {name: np.arange(size) for name, size in self.vector_sizes.items()}
        return shared_readings(self._sampled, self.rule, self.checks)

    @cached_property
    def steering(self) -> dict[QoI, Multilevel]:
        """Of the quantities that have a target, the price first. Of a long vector, only of the
        components that are likely to need the most."""
        return {quantity: self.of(quantity) for quantity in self._targeted(every=False)}

    @cached_property
    def need(self) -> float:
        """A hopeful estimate of the whole cost."""
        if not (budgets := self.steering):
            return math.nan
        cost = spent(self.ledger)
        elsewhere = cost - sum(x.spent for x in budgets[PRICE].levels)
        return max(elsewhere + max(budget.need() for budget in budgets.values()), cost)

    @property
    def foreseen_level(self) -> int:
        return max(max(x.coming(), default=x.finest) for x in self.steering.values())

    @cached_property
    def is_hopeless(self) -> bool:
        """Whether to refuse to go on. A job that gives `max_cost` is never refused."""
        if not (price := self.steering.get(PRICE)) or price.max_cost is not None:
            return False
        if any(x.rmse < x.rounding or x.heavy_level for x in self.steering.values()):
            return True
        return self.need > HOPELESS_COST * price.cost_unit or self.is_lost_in_noise

    @property
    def is_lost_in_noise(self) -> bool:
        steps = spent(self.ledger) / self.steering[PRICE].cost_unit
        return not self.target.rmse and self.target.is_lost_in_noise(*self.size, steps)

    def of(self, quantity: QoI) -> Multilevel:
        rmse = self.targets.get(_output(quantity), math.inf)
        is_leading, quantity = not isinstance(quantity, Component), leading(self._sampled, quantity)
        levels, check = self._levels(quantity)
        chance_means = self.rule.chance_means
        if isinstance(quantity, Component):  # among many, some mean always stands out of its noise
            count = self.vector_sizes.get(quantity.output, 1)
            chance_means = min(SURE, math.sqrt(1 + math.log(count)))  # or a bias passes for noise
        rule, bias = replace(self.rule, chance_means=chance_means), self.known_biases.get(quantity)
        return self.budget(rule, levels, check, rmse, known_bias=bias, is_leading=is_leading)

    def every(self) -> Iterator[Multilevel]:
        """Of each quantity that has a target, but for those of a long vector that have met it.
        They are too large to keep, and slow to make again, so outcomes are noted on the way."""
        for quantity in self._targeted(every=True):
            budget = self.steering.get(quantity) or self.of(quantity)
            self._outcomes[quantity] = outcome = budget.outcome()
            if not (outcome.is_met and self.vector_sizes.get(_output(quantity), 0) > LONG):
                yield budget

    def outcome(self, quantity: QoI) -> Outcome:
        if quantity not in self._outcomes:
            self._outcomes[quantity] = (self.steering.get(quantity) or self.of(quantity)).outcome()
        return self._outcomes[quantity]

    def first_missed(self) -> QoI | None:
        return next((x for x in self._targeted(every=True) if not self.outcome(x).is_met), None)

    @cached_property
    def _sampled(self) -> list[tuple[Term, Entry]]:
        return [pair for pair in self.entries if pair[1].samples > 1]

    def _levels(self, quantity: QoI) -> tuple[list[Level], Level | None]:
        """Those of the sum, and the check of its finest."""
        finest = max((term.fine for term, _ in self._sampled), default=None)
        checks = [pair for pair in self.checks if pair[0].coarse == finest]
        read = read_levels([*self._sampled, *checks], self.rule.hierarchy, quantity)
        return read[: len(self._sampled)], next(iter(read[len(self._sampled) :]), None)

    def _targeted(self, *, every: bool) -> Iterator[QoI]:
        if self.targets:
            yield PRICE
        for name in self.targets:
            if every and name in self.standing_for:
                yield from (Component(name, k) for k in np.unique(self.standing_for[name]).tolist())
            else:
                yield from (x for x in components(self.entries, name) if x != PRICE)


def _output(quantity: QoI) -> str:
    return quantity.output if isinstance(quantity, Component) else quantity
