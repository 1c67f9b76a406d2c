"""One figure of an adaptive run beside its target: which samples and levels it still needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from mlmc_dist.core.terms import Term, telescope
from mlmc_dist.estimators.allocation import difficulty, for_variance
from mlmc_dist.estimators.estimate import estimate_bias
from mlmc_dist.estimators.levels import Level, corrections
from mlmc_dist.estimators.rules import Rule
from mlmc_dist.estimators.tails import heavy_level
from mlmc_dist.estimators.unseen import tail_error, tail_of

GROWTH, THIN_GROWTH = 64, 8
"""The most that a level's samples grow in one round, so that a poor variance wastes little."""

_BLIND_COST = 2**24  # to spend on a level in search of any variance at all
_MANY_SAMPLES = 2**20
_MOST_DOUBLINGS = 200
_CHECK_SHARE = 8  # pilots' samples for one of the check's, which are far longer
_CHECKED_BIAS = 0.5  # of the rmse


@dataclass(frozen=True)
class Aim:
    """Corrections that agree show only that their grids see the same. So where no order is known,
    a few samples of one correction, to a much finer grid, must show that the bias is small. If
    they do not, every level up to that grid joins the sum."""

    patience: ClassVar[int] = 2**22
    """The samples of a level after which a tail may be found too heavy."""

    rule: Rule
    levels: Sequence[Level]
    check: Level | None
    """The correction from the finest level to the grid of the check, if it has been sampled."""
    rmse: float
    pilot: int
    granule: int
    max_level: int
    max_cost: float | None
    known_bias: float | None
    is_leading: bool = True
    """False for a vector's components, except as the one that stands for it."""

    @property
    def finest(self) -> int:
        return self.levels[-1].term.fine

    @property
    def can_refine(self) -> bool:
        return self.finest < self.max_level and not self.rule.hierarchy.is_exact(self.finest)

    @property
    def is_unchecked(self) -> bool:
        return self.check is None and self.finest < self.rule.check_level and self._extrapolates

    @property
    def has_diverged(self) -> bool:
        """Whether the run has given up on corrections that do not fall."""
        return False

    @property
    def heavy_level(self) -> Level | None:
        return heavy_level(self.levels, self.rule.hierarchy, self.rmse, self.patience)

    @property
    def rounding(self) -> float:
        """The least rmse that rounding cannot spoil."""
        return self.rule.hierarchy.precision * math.sqrt(self.levels[-1].moments.fine.variance)

    def wanted(self) -> dict[Term, int]:
        """The samples of each term of the sum after the next round."""
        if any(math.isnan(level.variance) for level in self.levels):
            if self.is_unchecked:  # the finer grid may show what these miss
                return {}
            blind = (x for x in self.levels if x.samples * x.sample_cost < _BLIND_COST)
            return {level.term: THIN_GROWTH * level.samples for level in blind}
        if self.can_refine and self._has_failed_check:
            return self.pilots(self._terms_to(min(self.rule.check_level, self.max_level)))
        if self._has_vague_check:
            return {}
        wanted = self._top_up()
        if self.can_refine:
            bias = self.rule.sure_bias(self.levels) if wanted else self._tested_bias
            if not bias <= self._tolerance:
                wanted |= self._refine()
        return wanted

    def wanted_check(self) -> dict[Term, int]:
        if self.check and self._has_vague_check:
            return {self.check.term: THIN_GROWTH * self.check.samples}
        samples = self.granule * math.ceil(self.pilot / _CHECK_SHARE / self.granule)
        return {Term(self.rule.check_level, self.finest): samples} if self.is_unchecked else {}

    def pilots(self, terms: Sequence[Term]) -> dict[Term, int]:
        known = self.rule.hierarchy
        return {
            term: self.granule if known.is_certain(term) else known.pilot(term, self.pilot)
            for term in terms
        }

    def stated_bias(self, std_error: float) -> float:
        """With what the noise may hide, as far as the target has room: beyond that, the noise may
        as well explain it, and the tested bias stands."""
        if not self._extrapolates:
            return self._bias
        left = 0.999 * math.sqrt(max(0.0, self.rmse**2 - std_error**2))
        wary = self.rule.hidden_bias(self.levels)
        return max(self._bias, min(wary, max(left, self._tolerance)))

    def need(self) -> float:
        """A hopeful estimate of the cost of its levels, with those that are surely to come."""
        variances = [level.observed for level in self.rule.weighted(self.levels)]
        costs, have = [x.sample_cost for x in self.levels], [x.samples for x in self.levels]
        if coming := self.coming():
            beta, hierarchy = self.rule.rates(self.levels).beta, self.rule.hierarchy
            for fine in coming:
                variances.append(variances[-1] / hierarchy.refinement ** (beta if beta > 1 else 1))
                costs.append(hierarchy.cost(Term(fine, fine - 1)))
                have.append(hierarchy.pilot(Term(fine, fine - 1), self.pilot))
        further = sum(map(self._further_need, self.levels))
        return self._cost_to_reach(variances, costs, have) + max(further, self._tail_need())

    def coming(self) -> range:
        """The levels that the bias will surely call for."""
        if not self._extrapolates:
            return range(0)
        hierarchy = self.rule.hierarchy
        excess = max(1.0, self.rule.sure_bias(self.levels) / self._tolerance)
        alpha = max(hierarchy.weak_order or 2, self.rule.rates(self.levels).alpha)
        more = math.ceil(math.log(excess, hierarchy.refinement) / alpha)
        return range(self.finest + 1, min(self.finest + more, self.max_level) + 1)

    @property
    def _extrapolates(self) -> bool:
        """Whether the bias is judged from the corrections."""
        is_exact = self.rule.hierarchy.is_exact(self.finest)
        return self.known_bias is None and not is_exact and bool(corrections(self.levels))

    @cached_property
    def _tested_bias(self) -> float:
        if self._extrapolates:
            return self.rule.tested_bias(self.levels)
        return estimate_bias(self.levels, self.rule) if self.known_bias is None else self.known_bias

    @cached_property
    def _checked_bias(self) -> float:
        return self.rule.checked_bias(self.levels, self.check) if self.check else 0.0

    @property
    def _has_failed_check(self) -> bool:
        return self._checked_bias > _CHECKED_BIAS * max(self.rmse, self._affordable)

    @property
    def _has_vague_check(self) -> bool:
        """Whether it may have failed by its noise. That matters where no level can be added."""
        noise = self.check.std_error if self.check else 0.0
        return self._has_failed_check and 2 * noise > self._tolerance

    @property
    def _bias(self) -> float:
        """Where no level can be added, a check's measurement replaces the wary extrapolation."""
        if self.check and not self.can_refine:
            return self._checked_bias
        return max(self._tested_bias, self._checked_bias)

    @cached_property
    def _affordable(self) -> float:
        """The least standard error that `max_cost` can buy. To aim far below it would spread the
        cost badly, over the wrong levels and over finer ones than it can resolve."""
        variances = [level.observed for level in self.rule.weighted(self.levels)]
        costs = [level.sample_cost for level in self.levels]
        return difficulty(variances, costs) / math.sqrt(self.max_cost or math.inf)

    @cached_property
    def _tolerance(self) -> float:
        return math.sqrt(self.rule.bias_share(self.levels)) * max(self.rmse, self._affordable)

    @cached_property
    def _variance_target(self) -> float:
        """What the bias leaves of the mean square error."""
        share = self.rule.bias_share(self.levels)
        if math.isnan(self._bias) or self.rule.hierarchy.is_exact(self.finest):
            share = 0.0
        elif (self.check or not self.can_refine) and self._bias < 0.85 * self.rmse:
            share = max(share, (self._bias / self.rmse) ** 2)
        return (1 - share) * self.rmse**2

    def _terms_to(self, last: int) -> Sequence[Term]:
        return telescope(range(self.finest, last + 1))[1:]

    def _refine(self) -> dict[Term, int]:
        """The first samples of the next level, and of any more that are sure to follow."""
        return self.pilots(self._terms_to(max([self.finest + 1, *self.coming()[:-1]])))

    def _top_up(self) -> dict[Term, int]:
        levels, terms = self.levels, self.rule.weighted(self.levels)
        variances, have = self.rule.planning_variances(terms), [x.samples for x in levels]
        unseen = [term.allowance * term.samples for term in terms]
        target = self._variance_target
        if sum((v + u / n) / n for v, u, n in zip(variances, unseen, have, strict=True)) < target:
            return {}
        # A hundredth to spare saves most last rounds.
        optimal = for_variance(variances, self.rule.costs(levels), 0.99 * target, unseen)
        cost = sum(n * level.sample_cost for n, level in zip(optimal, levels, strict=True))
        if self.max_cost and cost > self.max_cost:  # or the limit on growth would even them out
            optimal = [n * self.max_cost / cost for n in optimal]
        short = [(level, n) for level, n in zip(levels, optimal, strict=True) if n > level.samples]
        growth = THIN_GROWTH if any(level.is_thin for level, _ in short) else GROWTH
        return {one.term: math.ceil(min(n, growth * one.samples)) for one, n in short}

    def _further_need(self, level: Level) -> float:
        """A level needs samples until an unseen event would not matter. Until it has many, they
        may yet show that such events are small."""
        if level.samples < _MANY_SAMPLES:
            return 0.0
        return math.sqrt(level.allowance * level.samples) / self.rmse * level.sample_cost

    def _tail_need(self) -> float:
        """Where σ²T is large, most of a price lies in paths that very many samples still miss."""
        first = self.levels[0]
        tail = tail_of(self.rule.hierarchy, first.moments.fine)
        counts = (first.samples * 2**doublings for doublings in range(_MOST_DOUBLINGS))
        enough = (n for n in counts if tail_error(tail, n) <= self.rmse)
        samples = next(enough, first.samples * 2**_MOST_DOUBLINGS)
        return float(samples - first.samples) * first.sample_cost / 2

    def _cost_to_reach(
        self, variances: Sequence[float], costs: Sequence[float], have: Sequence[int]
    ) -> float:
        return difficulty(variances, costs) ** 2 / self._variance_target
