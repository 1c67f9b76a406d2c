"""Adaptive MLMC for samples that take seconds or hours: which levels to add, and when.

It starts with a handful, and approaches the target in rounds, leaning on the coarser levels for
what few samples cannot show (Collier et al. 2015).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import ClassVar

from mlmc_dist.core.terms import Term, telescope
from mlmc_dist.estimators.adaptive import Adaptive
from mlmc_dist.estimators.aim import THIN_GROWTH, Aim
from mlmc_dist.estimators.allocation import difficulty
from mlmc_dist.estimators.levels import corrections
from mlmc_dist.estimators.rounds import DETOUR, Forecast, Round
from mlmc_dist.estimators.trend import Trend

FEWEST = 4
"""The first samples of the dearest level."""

_MOST_FIRST = 32  # the first samples of the cheapest
_BLIND_SAMPLES = 2048  # of the coarsest level, in search of any variance at all
_UNDECIDED = 1.25  # the variance, in mean square errors, at which a doubtful level is decided on
_MOST_FORESEEN = 2  # levels, since a few samples give α too roughly for more
_LEAST_BIAS, _LIKELY_BIAS = 0.2, 0.7  # the range of the break-even bias, as a share of the rmse
_MOST_BIAS = 0.8  # of the rmse, with its doubt
_PROBE = 0.6  # of a level's cost, to spend on telling whether it is needed
_CLEAR = 8  # standard errors, at which a mean is known well enough to tell that it has not fallen
_LEAST_STEPS = 2**12  # that one sample of the coarsest level is taken to be worth


class _Approach(Aim):
    patience: ClassVar[int] = 2**15

    @property
    def is_unchecked(self) -> bool:
        """Levels that are listed need not converge, so nothing foretells the finest of them.
        Nor do corrections that have yet to fall."""
        if self._is_listed:
            return self.can_refine
        return self._is_flat or self._is_growing or self._is_open

    @property
    def has_diverged(self) -> bool:
        is_last = self._is_stalled or (self._is_growing and not self.can_refine)
        return is_last and not self.wanted()

    def wanted_check(self) -> dict[Term, int]:
        return {}

    def wanted(self) -> dict[Term, int]:
        if any(math.isnan(level.variance) for level in self.levels):
            first = self.levels[0]
            more = {first.term: min(THIN_GROWTH * first.samples, _BLIND_SAMPLES)}
            more = more if first.samples < _BLIND_SAMPLES else {}
            return more | self.pilots(self._next_terms() if self.is_unchecked else [])
        last = self.levels[-1]
        if self._is_flat and not self._trend.has_grown and abs(last.mean) < _CLEAR * last.std_error:
            return {last.term: 2 * last.samples}
        if self._is_stalled:
            return {}
        if self._is_open and len(self._trend.corrections) > self.rule.first_corrections():
            return self._trend.wanted()  # or levels that never fall would be added for ever
        return self._refine() if self.coming() else self._top_up()

    def pilots(self, terms: Sequence[Term]) -> dict[Term, int]:
        """Fewer as the root of the cost, as they will be in the end."""
        cost = self.rule.hierarchy.cost
        base = cost(self.levels[0].term if self.levels else terms[0])
        counts = {term: math.ceil(_MOST_FIRST * math.sqrt(base / cost(term))) for term in terms}
        return {term: max(self.pilot, min(_MOST_FIRST, n)) for term, n in counts.items()}

    def coming(self) -> range:
        return range(self.finest + 1, self._foreseen_level + 1)

    def need(self) -> float:
        variances, costs, _ = self._forecast(self._terms_to(self._foreseen_level))
        return difficulty(variances, costs) ** 2 / self._variance_target

    @property
    def _is_listed(self) -> bool:
        return self.rule.hierarchy.listed_level is not None

    @cached_property
    def _trend(self) -> Trend:
        is_judged = self._extrapolates and not self._is_listed
        return Trend(corrections(self.levels) if is_judged else [], self._reachable)

    @property
    def _is_flat(self) -> bool:
        """Among the components of a vector, some correction is always small by accident."""
        is_alone = self.rule.chance_means == 1
        return self._is_stalled or (is_alone and self.can_refine and self._trend.is_flat)

    @property
    def _is_growing(self) -> bool:
        return self.is_leading and self._trend.is_growing

    @property
    def _is_open(self) -> bool:
        return self.is_leading and self._trend.is_open

    @cached_property
    def _is_stalled(self) -> bool:
        """A job that limits its levels or its cost may go on to that limit."""
        is_limited = self.max_cost or self.max_level < self.rule.hierarchy.last_level
        return not is_limited and self._trend.is_stalled

    @cached_property
    def _foreseen_level(self) -> int:
        """A level is added where the bias makes that the cheaper way, or leaves no other."""
        if not self.can_refine or self.known_bias is not None or self._is_stalled:
            return self.finest
        if self._is_listed:
            return min(self.rule.hierarchy.exact_level or 0, self.max_level)
        if len(corrections(self.levels)) < self.rule.first_corrections():
            return self.finest + 1
        if (excess := self.rule.sure_bias(self.levels) / self._break_even) > 1:
            alpha = max(1.0, self.rule.order(self.levels))
            more = math.ceil(math.log(excess, self.rule.hierarchy.refinement) / alpha)
            return min(self.finest + min(more, _MOST_FORESEEN), self.max_level)
        if self._is_flat or self._is_growing:
            return self.finest + 1
        if not self._is_doubtful:
            return self.finest
        now, then = self._costs_of_refining
        is_time = self._variance <= _UNDECIDED * self._reachable**2 and not self._probe()
        return self.finest + (is_time or then < (1 + 2 * DETOUR) * now)

    @property
    def _reachable(self) -> float:
        return max(self.rmse, self._affordable)

    @cached_property
    def _is_doubtful(self) -> bool:
        """Whether the bias may call for another level, though it does not surely."""
        if not (self.can_refine and self._extrapolates):
            return False
        is_likely = self.rule.likely_bias(self.levels) > self._break_even
        return is_likely or self._bias > _MOST_BIAS * self._reachable

    def _probe(self) -> dict[Term, int]:
        """Twice the samples of the last corrections, while that is far cheaper than a level."""
        last, (now, then) = corrections(self.levels)[-2:], self._costs_of_refining
        if sum(level.samples * level.sample_cost for level in last) > _PROBE * (then - now):
            return {}
        return {level.term: 2 * level.samples for level in last}

    @cached_property
    def _break_even(self) -> float:
        """The bias at which one more level costs as much as the room that it makes saves."""
        now, then = self._costs_of_refining
        left = math.pow(self.rule.hierarchy.refinement, -2 * self.rule.order(self.levels))
        share = math.sqrt(max(0.0, then - now) / (then - left * now))
        return min(max(share, _LEAST_BIAS), _LIKELY_BIAS) * self._reachable

    @cached_property
    def _costs_of_refining(self) -> tuple[float, float]:
        """The run's cost without one more level and with it, if there were no bias."""
        now, then = self._forecast([]), self._forecast(self._terms_to(self.finest + 1))
        *_, before, last = then.variances
        then.unseen[-1] = now.unseen[-1] * (last / before if before else 1.0)
        have, target = [level.samples for level in self.levels], self._reachable**2
        return now.cost(now.counts(target, have)), then.cost(then.counts(target, [*have, FEWEST]))

    @cached_property
    def _tolerance(self) -> float:
        """The bias that room is left for."""
        return self._bias if self._bias > 0 else 0.0

    @cached_property
    def _variance_target(self) -> float:
        if self.coming():
            return (1.0 if self._is_listed else 0.9) * self.rmse**2
        if self._is_doubtful:
            return _UNDECIDED * self.rmse**2
        return self.rmse**2 - (self._tolerance**2 if self._tolerance < 0.9 * self.rmse else 0.0)

    @cached_property
    def _variance(self) -> float:
        return sum(term.variance / term.samples for term in self.rule.weighted(self.levels))

    def _next_terms(self) -> list[Term]:
        """The next level, and any others to come that take hardly longer."""
        cost, terms = self.rule.hierarchy.cost, self._terms_to(self._foreseen_level)
        return [*takewhile(lambda x: cost(x) <= 2 * cost(terms[0]), terms)]

    def _forecast(self, further: Sequence[Term]) -> Forecast:
        """A further variance falls as the last did. Before that is seen it is hoped to be 0."""
        terms = self.rule.weighted(self.levels)
        variances, costs = [x.observed for x in terms], self.rule.costs(self.levels)
        last = [x.moments.correction.variance for x in corrections(terms)[-2:]]
        fall = min(1.0, last[1] / last[0]) if len(last) == 2 and last[0] > 0 else 0.0
        variances += [variances[-1] * fall ** (k + 1) for k in range(len(further))]
        cost, finest = self.rule.hierarchy.cost, self.levels[-1].term
        costs += [costs[len(terms) - 1] * cost(term) / cost(finest) for term in further]
        unseen = [x.allowance * x.samples for x in terms] + [0.0] * len(further)
        return Forecast(variances, costs, unseen)

    def _round(self) -> Round:
        further, limit = self._terms_to(self._foreseen_level), self.max_cost or math.inf
        costs = [*map(self.rule.hierarchy.cost, [*(x.term for x in self.levels), *further])]
        return Round(self.levels, self._forecast(further), self._variance_target, costs, limit)

    def _refine(self) -> dict[Term, int]:
        wanted = self._round().beside(new := self._next_terms())
        pilots = self.pilots(new).items()
        return wanted | {term: max(n, min(wanted[term], 2 * _MOST_FIRST)) for term, n in pilots}

    def _top_up(self) -> dict[Term, int]:
        if self._variance > self._variance_target:
            return self._round().towards_target()
        if self._is_doubtful:
            return self._probe()
        return self._trend.wanted() if self._is_open else {}


@dataclass(frozen=True)
class Thrifty(Adaptive):
    aim: ClassVar[type[Aim]] = _Approach
    cost_name: ClassVar[str] = ""

    def least_cost(self) -> float:
        hierarchy, (*first, last) = self.rule.hierarchy, self.first_levels
        finest = max(last, min(hierarchy.exact_level or 0, self.max_level))
        terms = telescope([*first, *range(last, finest + 1)])
        return 4 * FEWEST * sum(map(hierarchy.cost, terms))

    @property
    def cost_unit(self) -> float:
        return self.rule.hierarchy.cost(Term(0)) / _LEAST_STEPS
