"""Adaptive MLMC for samples that take seconds or hours.

It starts with a handful, and approaches the target in rounds, leaning on the coarser levels for
what few samples cannot show (Collier et al. 2015). A round lasts as long as its dearest sample, so
cheap work is held back to run beside the dear, and a last round spares the dearest levels.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import ClassVar

from mlmc_dist.core.replicates import REPLICATES
from mlmc_dist.core.terms import Term, telescope
from mlmc_dist.estimators.adaptive import Adaptive
from mlmc_dist.estimators.aim import Aim
from mlmc_dist.estimators.allocation import difficulty, for_variance, on_top
from mlmc_dist.estimators.levels import FEWEST_POINTS, Level, corrections
from mlmc_dist.estimators.rules import Robust

FEWEST = 4
"""The first samples of the dearest level."""

_MOST_FIRST = 32  # the first samples of the cheapest
_GROWTH, _THIN_GROWTH = 64, 8  # of a level's samples in one round
_BLIND_SAMPLES = 2048  # of the coarsest level, in search of any variance at all
_EARLY, _WITH_FINEST = 0.15, 0.4  # of the foreseen samples, before the finest level and beside it
_SPARE = 0.96  # of the variance target, which saves most last rounds
_KNOWN = 0.15  # a cost that is this uncertain is gone for in one round
_DETOUR = 0.05  # of the cost so far, which a last round may waste to spare the dearest levels
_MOST_BIAS = 0.7  # of the rmse
_LEAST_STEPS = 2**12  # that one sample of the coarsest level is taken to be worth


class Continuation(Robust):
    """The robust rule for a few samples of a few levels."""

    def first_corrections(self) -> int:
        return 2

    def noise(self, level: Level) -> float:
        return level.std_error if level.std_error >= 0 else super().noise(level)

    def order(self, levels: Sequence[Level]) -> float:
        """Two corrections cannot show a second order, since the first is often far too large."""
        fitted, is_given = super().order(levels), not math.isnan(self.given.alpha)
        return fitted if is_given or len(corrections(levels)) > 2 else min(fitted, 1.0)

    def unclear_order(self, levels: Sequence[Level]) -> float:
        """A mean is no larger than the root of the mean square, which falls at about β/2."""
        half = self.rates(levels).beta / 2
        return min(half, 1.0) if half > 0.5 else 0.5


class _Approach(Aim):
    @property
    def is_unchecked(self) -> bool:
        """Levels that are listed need not converge, so nothing foretells the finest of them."""
        return self.can_refine and self._is_listed

    def wanted_check(self) -> dict[Term, int]:
        return {}

    def wanted(self) -> dict[Term, int]:
        if any(math.isnan(level.variance) for level in self.levels):
            first = self.levels[0]
            more = {first.term: min(_THIN_GROWTH * first.samples, _BLIND_SAMPLES)}
            more = more if first.samples < _BLIND_SAMPLES else {}
            return more | self.pilots(self._next_terms() if self.is_unchecked else [])
        if self.coming():
            return self._refine()
        return self._top_up()

    def pilots(self, terms: Sequence[Term]) -> dict[Term, int]:
        """Fewer as the root of the cost, as they will be in the end."""
        hierarchy = self.rule.hierarchy
        base = self.levels[0].term if self.levels else terms[0]
        counts = (
            _MOST_FIRST * math.sqrt(hierarchy.cost(base) / hierarchy.cost(term)) for term in terms
        )
        return {
            term: max(self.pilot, min(_MOST_FIRST, math.ceil(n)))
            for term, n in zip(terms, counts, strict=True)
        }

    def coming(self) -> range:
        return range(self.finest + 1, self._foreseen_level + 1)

    def need(self) -> float:
        variances, costs, _ = self._foreseen()
        return difficulty(variances, costs) ** 2 / self._variance_target

    @property
    def _is_listed(self) -> bool:
        return self.rule.hierarchy.exact_level is not None

    @cached_property
    def _foreseen_level(self) -> int:
        """A level is added where the bias surely makes that the cheaper way, or leaves no other."""
        if not self.can_refine or self.known_bias is not None:
            return self.finest
        if self._is_listed:
            return min(self.rule.hierarchy.exact_level or 0, self.max_level)
        if len(corrections(self.levels)) < self.rule.first_corrections():
            return self.finest + 1
        if not self.rule.sure_bias(self.levels) > self._break_even:
            is_forced = self._tested_bias > _MOST_BIAS * self._reachable
            return self.finest + (is_forced and self._is_met(_MOST_BIAS))
        excess = math.log(self.rule.sure_bias(self.levels) / self._break_even)
        alpha = max(1.0, self.rule.order(self.levels), self.rule.rates(self.levels).alpha)
        more = math.ceil(excess / math.log(self.rule.hierarchy.refinement) / alpha)
        return min(self.finest + more, self.max_level)

    @property
    def _reachable(self) -> float:
        return max(self.rmse, self._affordable)

    @cached_property
    def _break_even(self) -> float:
        """The bias at which one more level costs as much as the room that it makes saves."""
        variances, costs, _ = self._with([Term(self.finest + 1, self.finest)])
        now = difficulty(variances[:-1], costs[:-1])
        dearer = (difficulty(variances, costs) / now) ** 2 if now > 0 else 1.0
        dearer += FEWEST * costs[-1] / self._least_cost(now)
        left = math.pow(self.rule.hierarchy.refinement, -2 * self.rule.order(self.levels))
        return min(math.sqrt((dearer - 1) / (dearer - left)), _MOST_BIAS) * self._reachable

    def _least_cost(self, size: float) -> float:
        spent = sum(level.samples * level.sample_cost for level in self.levels)
        return max(spent, (size / self._reachable) ** 2)

    @cached_property
    def _tolerance(self) -> float:
        """The bias that room is left for: the tested one, and some that the noise may hide."""
        if math.isnan(self._bias) or not self._extrapolates:
            return self._bias if self._bias > 0 else 0.0
        return max(self._bias, min(self.rule.hidden_bias(self.levels), self.rmse / 2))

    @cached_property
    def _variance_target(self) -> float:
        if self.coming():
            return (1.0 if self._is_listed else 0.9) * self.rmse**2
        most = _MOST_BIAS if self.can_refine or self._tolerance > 0.85 * self.rmse else 0.85
        return self.rmse**2 - min(self._tolerance, most * self.rmse) ** 2

    def _is_met(self, bias: float) -> bool:
        """Whether the samples are enough, beside a bias of this share of the rmse."""
        return self._variance <= (1 - bias**2) * self._reachable**2

    @cached_property
    def _variance(self) -> float:
        return sum(term.variance / term.samples for term in self.rule.weighted(self.levels))

    def _next_terms(self) -> list[Term]:
        """The next level, and any others to come that take hardly longer."""
        cost, terms = self.rule.hierarchy.cost, self._terms_to(self._foreseen_level)
        return [*takewhile(lambda x: cost(x) <= 2 * cost(terms[0]), terms)]

    def _foreseen(self) -> tuple[list[float], list[float], list[float]]:
        return self._with(self._terms_to(self._foreseen_level))

    def _with(self, further: Sequence[Term]) -> tuple[list[float], list[float], list[float]]:
        """The variances, costs and allowances of the levels and of these terms after them.

        A further variance falls as the last did. Before that has been seen it is hoped to be 0.
        """
        terms = self.rule.weighted(self.levels)
        variances, costs = [x.observed for x in terms], self.rule.costs(self.levels)
        last = [x.moments.correction.variance for x in corrections(terms)[-2:]]
        fall = min(1.0, last[1] / last[0]) if len(last) == 2 and last[0] > 0 else 0.0
        variances += [variances[-1] * fall ** (k + 1) for k in range(len(further))]
        cost, finest = self.rule.hierarchy.cost, self.levels[-1].term
        costs += [costs[len(terms) - 1] * cost(term) / cost(finest) for term in further]
        unseen = [x.allowance * x.samples for x in terms] + [0.0] * len(further)
        return variances, costs, unseen

    def _refine(self) -> dict[Term, int]:
        new, (variances, costs, unseen) = self._next_terms(), self._foreseen()
        # The allowances of few samples soon fall, and are no reason to commit to more.
        best = for_variance(variances, costs, self._variance_target, [0.0] * len(unseen))
        share = _WITH_FINEST if new[-1].fine == self._foreseen_level else _EARLY
        counts = self._affordable_counts([share * n for n in best])
        foreseen = zip(self.pilots(new).items(), counts[len(self.levels) :], strict=False)
        first = {term: max(n, min(int(more), 2 * _MOST_FIRST)) for (term, n), more in foreseen}
        return self._grown(counts, is_last=False) | first

    def _top_up(self) -> dict[Term, int]:
        if self._variance <= self._variance_target:
            return {}
        variances, costs, unseen = self._foreseen()
        have, target = [x.samples for x in self.levels], _SPARE * self._variance_target

        def cost(counts: Sequence[float]) -> float:
            return math.fsum(n * c for n, c in zip(counts, costs, strict=True))

        counts = on_top(variances, costs, target, unseen, have)
        share = max(1 - 1.5 * self._doubt(counts, costs), 1.6 * cost(have) / cost(counts))
        if share < 1 - 1.5 * _KNOWN and (part := self._part(counts, share)):
            return part
        limit = cost(counts) + _DETOUR * cost(have)
        dearest = sorted(range(len(costs)), key=lambda k: -costs[k])
        for spared in range(1, len(costs)):
            other = on_top(variances, costs, target, unseen, have, dearest[:spared])
            if not cost(other) <= limit:
                break
            counts = other
        return self._grown(self._affordable_counts(counts), is_last=True)

    def _part(self, counts: Sequence[float], share: float) -> dict[Term, int]:
        return self._grown(self._affordable_counts([share * n for n in counts]), is_last=False)

    def _doubt(self, counts: Sequence[float], costs: Sequence[float]) -> float:
        """The standard error of the cost of these counts, as a share of it."""
        parts = [n * c for n, c in zip(counts, costs, strict=True)]
        kurtoses = (x.moments.correction.kurtosis for x in self.levels)
        doubts = (
            math.sqrt(max(2.0, k - 1) / x.samples) if k > 0 else 1.0
            for k, x in zip(kurtoses, self.levels, strict=True)
        )
        return math.hypot(*(a * b for a, b in zip(parts, doubts, strict=True))) / sum(parts)

    def _affordable_counts(self, counts: list[float]) -> list[float]:
        """Within `max_cost`, in the same proportions."""
        cost = self.rule.hierarchy.cost
        terms = [*(x.term for x in self.levels), *self._terms_to(self._foreseen_level)]
        whole = sum(n * cost(term) for n, term in zip(counts, terms, strict=True))
        limit = (self.max_cost or math.inf) * (_WITH_FINEST if self.coming() else 1)
        return [n * limit / whole for n in counts] if whole > limit else counts

    def _grown(self, counts: Sequence[float], *, is_last: bool) -> dict[Term, int]:
        """Those of the counts that are more than the levels have, within the limits on growth."""
        wanted = {}
        for level, n in zip(self.levels, counts, strict=False):
            is_thin = not 0 < 4 * level.moments.correction.kurtosis < level.samples
            most = (_THIN_GROWTH if is_thin else _GROWTH) * level.samples
            if (samples := _in_points(level, min(n, most), is_last=is_last)) > level.samples:
                wanted[level.term] = samples
        return wanted


def _in_points(level: Level, samples: float, *, is_last: bool) -> int:
    """Sobol points show their gain in powers of two. A level that has shown none is spared that."""
    if not level.moments.replicates or samples <= max(FEWEST_POINTS, level.samples):
        return math.ceil(samples)
    if is_last and not level.is_quasi_random:
        return REPLICATES * math.ceil(samples / REPLICATES)
    return int(2 ** (math.ceil if is_last else math.floor)(math.log2(samples)))


@dataclass(frozen=True)
class Thrifty(Adaptive):
    aim: ClassVar[type[Aim]] = _Approach

    def least_cost(self) -> float:
        hierarchy, (*first, last) = self.rule.hierarchy, self.first_levels
        finest = max(last, min(hierarchy.exact_level or 0, self.max_level))
        terms = telescope([*first, *range(last, finest + 1)])
        return 4 * FEWEST * sum(map(hierarchy.cost, terms))

    @property
    def cost_unit(self) -> float:
        return self.rule.hierarchy.cost(Term(0)) / _LEAST_STEPS
