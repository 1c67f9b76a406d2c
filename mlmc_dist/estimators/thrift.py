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
from typing import ClassVar, cast

from mlmc_dist.core.ledger import Ledger
from mlmc_dist.core.moments import Figure
from mlmc_dist.core.replicates import REPLICATES
from mlmc_dist.core.terms import Term, telescope
from mlmc_dist.estimators.adaptive import Adaptive
from mlmc_dist.estimators.aim import Aim
from mlmc_dist.estimators.allocation import difficulty, for_variance, on_top
from mlmc_dist.estimators.levels import FEWEST_POINTS, Level, corrections

FEWEST = 4
"""The first samples of the dearest level."""

_MOST_FIRST = 32  # the first samples of the cheapest
_GROWTH, _THIN_GROWTH = 64, 8  # of a level's samples in one round
_BLIND_SAMPLES = 2048  # of the coarsest level, in search of any variance at all
_EARLY, _WITH_FINEST = 0.15, 0.4  # of the foreseen samples, before the finest level and beside it
_SPARE = 0.96  # of the variance target, which saves most last rounds
_KNOWN = 0.15  # a cost that is this uncertain is gone for in one round
_GUESSED, _STEP = 1.3, 3  # where allowances raise the cost so much, their levels grow by this
_DETOUR = 0.05  # of the cost so far, which a last round may waste to spare the dearest levels
_UNDECIDED = 1.25  # the variance, in mean square errors, at which a doubtful level is decided on
_MOST_FORESEEN = 2  # levels, since a few samples give α too roughly for more
_LEAST_BIAS, _LIKELY_BIAS = 0.2, 0.7  # the range of the break-even bias, as a share of the rmse
_MOST_BIAS = 0.8  # of the rmse, with its doubt
_PROBE = 0.25  # of a level's cost, to spend on telling whether it is needed
_FLAT = 0.85  # of an earlier mean correction: a later one that is as large has not fallen
_CLEAR = 8  # standard errors, at which a mean is known well enough to tell that
_MANY_LEVELS = 16  # over which a correction that does not fall might add up
_STALL_LEVELS, _STALL_COST = 3, 64  # no fall over so many levels, and such a rise in cost, is final
_LEAST_STEPS = 2**12  # that one sample of the coarsest level is taken to be worth


class _Approach(Aim):
    @property
    def is_unchecked(self) -> bool:
        """Levels that are listed need not converge, so nothing foretells the finest of them.
        Nor do corrections that have yet to fall."""
        return self.can_refine and (self._is_listed or self._is_flat)

    @cached_property
    def _is_stalled(self) -> bool:
        """Whether finer levels would only cost more, and the job sets no limit on them."""
        hierarchy, found = self.rule.hierarchy, corrections(self.levels)
        if self.max_cost or self.max_level < hierarchy.last_level or not self._is_flat_since(1):
            return False
        most = hierarchy.cost(found[-1].term) / _STALL_COST
        far = (k for k in range(_STALL_LEVELS, len(found)) if found[-1 - k].sample_cost <= most)
        return self._is_flat_since(next(far, len(found)))

    @property
    def has_given_up(self) -> bool:
        return self._is_stalled and not self.wanted()

    def wanted_check(self) -> dict[Term, int]:
        return {}

    def wanted(self) -> dict[Term, int]:
        if any(math.isnan(level.variance) for level in self.levels):
            first = self.levels[0]
            more = {first.term: min(_THIN_GROWTH * first.samples, _BLIND_SAMPLES)}
            more = more if first.samples < _BLIND_SAMPLES else {}
            return more | self.pilots(self._next_terms() if self.is_unchecked else [])
        if self._is_flat:
            if abs((last := self.levels[-1]).mean) < _CLEAR * last.std_error:
                return {last.term: 2 * last.samples}
            if self._is_stalled:
                return {}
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

    @property
    def _is_flat(self) -> bool:
        """Among the components of a vector, some correction is always small by accident."""
        return self._is_stalled or (self.rule.chance_means == 1 and self._is_flat_since(1))

    def _is_flat_since(self, back: int) -> bool:
        """Whether the last correction matters, and is about the largest of so many before it."""
        found = corrections(self.levels)
        if self._is_listed or not (self.can_refine and self._extrapolates and len(found) > back):
            return False
        last, before = found[-1], max(abs(x.mean) for x in found[-1 - back : -1])
        size, variances = abs(last.mean), [x.moments.correction.variance for x in found[-2:]]
        is_growing = variances[1] > 2 * variances[0]  # which makes a fainter mean suspect
        is_seen = size > (
            2 * math.sqrt(last.observed / last.samples) if is_growing else 3 * last.std_error
        )
        return is_seen and size >= _FLAT * before and _MANY_LEVELS * size > self._reachable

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
        if self._is_flat or not self._is_doubtful:
            return self.finest + self._is_flat
        now, then = self._costs_of_refining
        is_time = self._variance <= _UNDECIDED * self._reachable**2 and not self._probe()
        return self.finest + (is_time or then < (1 + 2 * _DETOUR) * now)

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
        variances, costs, unseen = self._with([Term(self.finest + 1, self.finest)])
        unseen[-1] = unseen[-2] * (variances[-1] / variances[-2] if variances[-1] else 1.0)
        have, target = [*(x.samples for x in self.levels), FEWEST], self._reachable**2

        def cost(k: int) -> float:
            counts = on_top(variances[:k], costs[:k], target, unseen[:k], have[:k])
            return math.fsum(n * c for n, c in zip(counts, costs, strict=False))

        return cost(len(self.levels)), cost(len(have))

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
            return self._probe() if self._is_doubtful else {}
        variances, costs, unseen = self._foreseen()
        have, target = [x.samples for x in self.levels], _SPARE * self._variance_target

        def cost(counts: Sequence[float]) -> float:
            return math.fsum(n * c for n, c in zip(counts, costs, strict=True))

        counts = on_top(variances, costs, target, unseen, have)
        seen = on_top(variances, costs, target, [0.0] * len(unseen), have)
        if cost(counts) > _GUESSED * cost(seen) and (part := self._test_guesses(seen, counts)):
            return part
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

    def _test_guesses(self, seen: Sequence[float], counts: Sequence[float]) -> dict[Term, int]:
        """Where allowances would decide the cost, a few more samples may show them too large."""
        steps = [
            min(n, _STEP * level.samples) if level.allowance > level.observed else 0.0
            for level, n in zip(self.levels, counts, strict=True)
        ]
        if not any(n > 1.5 * level.samples for level, n in zip(self.levels, steps, strict=True)):
            return {}
        return self._part([max(_WITH_FINEST * a, b) for a, b in zip(seen, steps, strict=True)], 1)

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

    def _shortfall(self, ledger: Ledger, name: Figure, aim: Aim) -> tuple[str, str]:
        if not cast(_Approach, aim).has_given_up:
            return super()._shortfall(ledger, name, aim)
        return "max_level", (
            f"The corrections do not fall: that of level {aim.finest} is still "
            f"{aim.levels[-1].mean:.2g}, so the bias may be any size. Check that the levels "
            "converge. To try finer ones, give method.max_level or method.max_cost."
        )
