"""Every figure of one ledger beside its target. Planning and judging share this one reading."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from mlmc_dist.core.ledger import Entry, Ledger, spent
from mlmc_dist.core.moments import PRICE, Component, Figure
from mlmc_dist.core.terms import Term
from mlmc_dist.estimators.aim import Aim
from mlmc_dist.estimators.estimate import Total, total
from mlmc_dist.estimators.levels import Level, outputs_of, read_levels
from mlmc_dist.estimators.rules import Rule
from mlmc_dist.estimators.target import Target
from mlmc_dist.estimators.vectors import components, largest, leading, vector_sizes

_MOST_CHANCE = 2.5  # standard errors: with more, a true bias could pass for noise


class Outcome(NamedTuple):
    value: float
    std_error: float
    bias: float
    is_met: bool

    @classmethod
    def of(cls, aim: Aim) -> "Outcome":
        value, std_error = total(aim.rule.cautious(aim.rule.weighted(aim.levels)))
        bias = aim.stated_bias(std_error)
        error = math.hypot(std_error, 0.0 if math.isnan(bias) else bias)
        is_met = max(error, aim.rounding) <= aim.rmse and not aim.is_unchecked
        return cls(value, std_error, bias, is_met)


@dataclass(frozen=True)
class Aims:
    ledger: Ledger
    entries: list[tuple[Term, Entry]]
    """Of the terms of the sum."""
    checks: list[tuple[Term, Entry]]
    rule: Rule
    target: Target
    known_biases: Mapping[Figure, float]
    make: Callable[..., Aim]
    """An aim with the run's limits."""
    _outcomes: dict[Figure, Outcome] = field(default_factory=dict)

    def reads(self, ledger: Ledger) -> bool:
        same = (self.ledger.get(series) is entry for series, entry in ledger.items())
        return len(ledger) == len(self.ledger) and all(same)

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
    def steering(self) -> dict[Figure, Aim]:
        """Of the figures that have a target, the price first. Of a long vector, only of the
        components that are likely to need the most."""
        return {figure: self.of(figure) for figure in self._figures(every=False)}

    @cached_property
    def need(self) -> float:
        """A hopeful estimate of the whole cost."""
        if not (aims := self.steering):
            return math.nan
        cost = spent(self.ledger)
        elsewhere = cost - sum(x.samples * x.sample_cost for x in aims[PRICE].levels)
        return max(elsewhere + max(aim.need() for aim in aims.values()), cost)

    def of(self, figure: Figure) -> Aim:
        rmse = self.targets.get(_output(figure), math.inf)
        is_leading, figure = not isinstance(figure, Component), leading(self._sampled, figure)
        levels, check = self._levels(figure)
        chance_means = self.rule.chance_means
        if isinstance(figure, Component):  # among many, some mean always stands out of its noise
            count = self.vector_sizes.get(figure.output, 1)
            chance_means = min(_MOST_CHANCE, math.sqrt(1 + math.log(count)))
        rule, bias = replace(self.rule, chance_means=chance_means), self.known_biases.get(figure)
        return self.make(rule, levels, check, rmse, known_bias=bias, is_leading=is_leading)

    def every(self) -> Iterator[Aim]:
        """Of each figure that has a target. A long vector's aims are too large to keep, and slow
        to make again, so their outcomes are noted on the way."""
        for figure in self._figures(every=True):
            aim = self.steering.get(figure) or self.of(figure)
            self._outcomes[figure] = Outcome.of(aim)
            yield aim

    def outcome(self, figure: Figure) -> Outcome:
        if figure not in self._outcomes:
            self._outcomes[figure] = Outcome.of(self.steering.get(figure) or self.of(figure))
        return self._outcomes[figure]

    def first_missed(self) -> Figure | None:
        return next((x for x in self._figures(every=True) if not self.outcome(x).is_met), None)

    @cached_property
    def _sampled(self) -> list[tuple[Term, Entry]]:
        return [pair for pair in self.entries if pair[1].samples > 1]

    def _levels(self, figure: Figure) -> tuple[list[Level], Level | None]:
        """Those of the sum, and the check of its finest."""
        finest = max((term.fine for term, _ in self._sampled), default=None)
        checks = [pair for pair in self.checks if pair[0].coarse == finest]
        read = read_levels([*self._sampled, *checks], self.rule.hierarchy, figure)
        return read[: len(self._sampled)], next(iter(read[len(self._sampled) :]), None)

    def _figures(self, *, every: bool) -> Iterator[Figure]:
        if self.targets:
            yield PRICE
        for name in self.targets:
            yield from (x for x in components(self.entries, name, every=every) if x != PRICE)


def _output(figure: Figure) -> str:
    return figure.output if isinstance(figure, Component) else figure
