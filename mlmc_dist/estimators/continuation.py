"""Continuation MLMC (Collier et al. 2015): the steps for samples that take seconds or hours.

It starts with a handful, and approaches the target in rounds, leaning on the coarser levels for
what few samples cannot show. A round lasts as long as its most expensive sample. So cheap work is
held back to run beside the expensive, and a last round spares the most expensive levels.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import takewhile
from typing import ClassVar, NamedTuple

from mlmc_dist.core.terms import REPLICATES, Term, telescope
from mlmc_dist.estimators.allocation import (
    GROWTH,
    WARY_GROWTH,
    Counts,
    difficulty,
    for_variance,
    most_of,
    on_top,
    within,
)
from mlmc_dist.estimators.loop import Multilevel, next_round
from mlmc_dist.estimators.trend import CLEAR, Trend
from mlmc_dist.estimators.variance import (
    FEWEST_EVENTS,
    FEWEST_POINTS,
    HEAVY_EVENTS,
    Level,
    corrections,
    event_size,
)

FEWEST = 4
"""The first samples of the costliest level."""

_MOST_FIRST = 32  # the first samples of the cheapest
_BLIND_SAMPLES = 2048  # of the coarsest level, in search of any variance at all
_UNDECIDED = 1.25  # the variance, in mean square errors, at which a doubtful level is decided on
_MOST_FORESEEN = 2  # levels, since a few samples give α too roughly for more
_LEAST_BIAS, _LIKELY_BIAS = 0.2, 0.7  # the range of the break-even bias, as a share of the rmse
_MOST_BIAS = 0.8  # of the rmse, with its doubt
_PROBE = 0.6  # of a level's cost, to spend on telling whether it is needed
_LEAST_STEPS = 2**12  # that one sample of the coarsest level is taken to be worth
_DETOUR = 0.05  # of the cost so far, which may be wasted to save a round on the costliest levels
_EARLY, _WITH_FINEST = 0.15, 0.4  # of the foreseen samples, before the finest level and beside it
_SPARE = 0.96  # of the variance target, which saves most last rounds
_WORTH_A_ROUND = 1.25  # times a level's samples
_REFITS = 30  # of a target to a cost; a few are usually enough
_KNOWN = 0.15  # a cost that is this uncertain is gone for in one round
_GUESSED, _STEP = 1.3, 3  # where zero-count bounds raise the cost so much, levels grow by this


class Forecast(NamedTuple):
    """By term: of those that have samples, and then of those that are to come."""

    variances: list[float]
    costs: list[float]
    bounds: list[float]

    def cost(self, counts: Sequence[float]) -> float:
        return math.fsum(n * c for n, c in zip(counts, self.costs, strict=True))

    def counts(self, target: float, have: Sequence[int], spared: Sequence[int] = ()) -> list[float]:
        return on_top(self.variances, self.costs, target, self.bounds, have, spared)

    def reachable(self, target: float, have: Sequence[int], limit: float) -> float:
        """That variance, or the least that a cost of `limit` can buy. At a target far below that,
        the zero-count bounds would seem not to matter, and their levels would get no samples."""
        target = max(target, difficulty(self.variances, self.costs) ** 2 / limit)
        for _ in range(_REFITS):
            if not (excess := self.cost(self.counts(target, have)) / limit) > 1 + _DETOUR:
                break
            target *= excess
        return target


class ExpensiveSamples(Multilevel):
    patience: ClassVar[int] = 2**15
    cost_name: ClassVar[str] = ""

    def explore(self) -> Counts | None:
        if self.lacks_variance:
            first = self.levels[0]
            more = {first.term: min(WARY_GROWTH * first.samples, _BLIND_SAMPLES)}
            more = more if first.samples < _BLIND_SAMPLES else {}
            return more | self.pilots(self._next_terms() if self.is_unconfirmed else [])
        last = self.levels[-1]
        if self._is_flat and not self._trend.has_grown and abs(last.mean) < CLEAR * last.std_error:
            return {last.term: 2 * last.samples}
        if self._is_stalled:
            return {}
        if self._is_open and len(self._trend.corrections) > self.rule.first_corrections():
            return self._trend.wanted()  # or levels that never fall would be added for ever
        return None

    def allocate(self) -> Counts:
        if self.coming():
            return self._grown(self._share_of_foreseen, is_last=False)
        if self._variance > self.variance_budget:
            wanted = self._towards_target()
        elif self._is_doubtful:
            wanted = self._probe()
        else:
            wanted = self._trend.wanted() if self._is_open else {}
        return most_of([wanted, self._search(wanted)])

    def is_biased(self, *, beyond_doubt: bool) -> bool:
        return bool(self.coming())

    def add_levels(self) -> Counts:
        first = self.pilots(self._next_terms())
        shares = zip(first, self._share_of_foreseen[len(self.levels) :], strict=False)
        return {term: max(first[term], min(int(n), 2 * _MOST_FIRST)) for term, n in shares}

    def pilots(self, terms: Sequence[Term]) -> Counts:
        """Fewer as the root of the cost, as they will be in the end."""
        cost = self.rule.hierarchy.cost
        base = cost(self.levels[0].term if self.levels else terms[0])
        counts = {term: math.ceil(_MOST_FIRST * math.sqrt(base / cost(term))) for term in terms}
        return {term: max(self.pilot, min(_MOST_FIRST, n)) for term, n in counts.items()}

    # Whether the corrections are seen to fall.

    @property
    def is_unconfirmed(self) -> bool:
        """Levels that are listed need not converge, so nothing foretells the finest of them.
        Nor do corrections that have yet to fall."""
        if self._is_listed:
            return self.can_refine
        return self._is_flat or self._is_growing or self._is_open

    @property
    def has_diverged(self) -> bool:
        is_last = self._is_stalled or (self._is_growing and not self.can_refine)
        return is_last and not next_round(self)

    @property
    def _is_listed(self) -> bool:
        return self.rule.hierarchy.listed_level is not None

    @cached_property
    def _trend(self) -> Trend:
        is_judged = self.extrapolates and not self._is_listed
        return Trend(corrections(self.levels) if is_judged else [], self.reachable)

    @property
    def _is_flat(self) -> bool:
        """Among the components of a vector, some correction is always small by accident."""
        trend, is_alone = self._trend, self.rule.chance_means == 1
        is_flat = (is_alone and trend.is_flat) or (self.is_leading and trend.is_steady)
        return self._is_stalled or (is_flat and self.can_refine)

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

    # Whether a finer level pays.

    @cached_property
    def _foreseen_level(self) -> int:
        """A level is added where the bias makes that the cheaper way, or leaves no other."""
        if not self.can_refine or self.known_bias is not None or self._is_stalled:
            return self.finest
        if self._is_listed:
            return min(self.rule.hierarchy.exact_level or 0, self.max_level)
        if len(corrections(self.levels)) < self.rule.first_corrections():
            return self.finest + 1
        if self.bias.sure > self._break_even:
            level = self.level_for(self._break_even, max(1.0, self.rule.order(self.levels)))
            return min(level, self.finest + _MOST_FORESEEN)
        if self._is_flat or self._is_growing:
            return self.finest + 1
        if not self._is_doubtful:
            return self.finest
        now, then = self._costs_of_refining
        is_time = self._variance <= _UNDECIDED * self.reachable**2 and not self._probe()
        return self.finest + (is_time or then < (1 + 2 * _DETOUR) * now)

    @cached_property
    def _is_doubtful(self) -> bool:
        """Whether the bias may call for another level, though it does not surely."""
        if not (self.can_refine and self.extrapolates):
            return False
        is_likely = self.bias.plain > self._break_even
        return is_likely or self.best_bias > _MOST_BIAS * self.reachable

    def _probe(self) -> Counts:
        """Twice the samples of the last corrections, while that is far cheaper than a level."""
        last, (now, then) = corrections(self.levels)[-2:], self._costs_of_refining
        if sum(level.spent for level in last) > _PROBE * (then - now):
            return {}
        return {level.term: 2 * level.samples for level in last}

    def _search(self, wanted: Counts) -> Counts:
        """More of the two cheapest terms, whose events stand for those of all the others.

        The value gets enough samples that several carry its variance, and any that are almost free.

        A kurtosis other than 3 may come from a long tail or from a jump, and moments cannot tell
        which. The first correction shows a jump only by straddling it. So it gets samples for
        plenty of the value's events, while one could matter, at up to the cost of all the rest.
        """
        value, levels, known = self.levels[0].moments.fine, self.levels, self.rule.hierarchy
        if known.zero_count_cap or not self.is_leading or not (value.m2 > 0 or known.scale is None):
            return {}
        kurtosis = value.kurtosis if value.m2 > 0 else math.inf
        costs = [wanted.get(x.term, x.samples) * x.sample_cost for x in levels]
        most = (self.max_cost or math.inf) / 4
        several = min(HEAVY_EVENTS * kurtosis, most / levels[0].sample_cost)
        counts = [min(_BLIND_SAMPLES, max(several, _DETOUR * sum(costs) / levels[0].sample_cost))]
        if len(levels) > 1:
            plenty = 2 * FEWEST_EVENTS * abs(kurtosis - 3)
            affordable = min(sum(costs) - costs[1], most) / levels[1].sample_cost
            counts.append(min(plenty, 2 * event_size(value) / self.reachable, affordable))
        pairs = zip(counts, levels, strict=False)
        return self._grown([n * (n > _WORTH_A_ROUND * x.samples) for n, x in pairs], is_last=False)

    @cached_property
    def _break_even(self) -> float:
        """The bias at which one more level costs as much as the room that it makes saves."""
        now, then = self._costs_of_refining
        left = math.pow(self.rule.hierarchy.refinement, -2 * self.rule.order(self.levels))
        share = math.sqrt(max(0.0, then - now) / (then - left * now))
        return min(max(share, _LEAST_BIAS), _LIKELY_BIAS) * self.reachable

    @cached_property
    def _costs_of_refining(self) -> tuple[float, float]:
        """The run's cost without one more level and with it, if there were no bias."""
        now, then = self._forecast([]), self._forecast(self.terms_to(self.finest + 1))
        *_, before, last = then.variances
        then.bounds[-1] = now.bounds[-1] * (last / before if before else 1.0)
        have, target = [level.samples for level in self.levels], self.reachable**2
        return now.cost(now.counts(target, have)), then.cost(then.counts(target, [*have, FEWEST]))

    @cached_property
    def bias_budget(self) -> float:
        """The bias that room is left for."""
        return self.best_bias if self.best_bias > 0 else 0.0

    @cached_property
    def variance_budget(self) -> float:
        if self.coming():
            return (1.0 if self._is_listed else 0.9) * self.rmse**2
        if self._is_doubtful:
            return _UNDECIDED * self.rmse**2
        return self.rmse**2 - (self.bias_budget**2 if self.bias_budget < 0.9 * self.rmse else 0.0)

    @cached_property
    def _variance(self) -> float:
        return sum(term.variance / term.samples for term in self.rule.weighted(self.levels))

    def _next_terms(self) -> list[Term]:
        """The next level, and any others to come that take hardly longer."""
        cost, terms = self.rule.hierarchy.cost, self.terms_to(self._foreseen_level)
        return [*takewhile(lambda x: cost(x) <= 2 * cost(terms[0]), terms)]

    # The forecast.

    def coming(self) -> range:
        return range(self.finest + 1, self._foreseen_level + 1)

    def need(self) -> float:
        variances, costs, _ = self._forecast(self.terms_to(self._foreseen_level))
        return difficulty(variances, costs) ** 2 / self.variance_budget

    def _forecast(self, further: Sequence[Term]) -> Forecast:
        """A further variance falls as the last did. Before that is seen it is hoped to be 0."""
        terms = self.rule.weighted(self.levels)
        variances, costs = [x.observed for x in terms], self.rule.costs(self.levels)
        last = [x.moments.correction.variance for x in corrections(terms)[-2:]]
        fall = min(1.0, last[1] / last[0]) if len(last) == 2 and last[0] > 0 else 0.0
        variances += [variances[-1] * fall ** (k + 1) for k in range(len(further))]
        cost, finest = self.rule.hierarchy.cost, self.levels[-1].term
        costs += [costs[len(terms) - 1] * cost(term) / cost(finest) for term in further]
        bounds = [x.bound for x in terms] + [0.0] * len(further)
        return Forecast(variances, costs, bounds)

    def least_cost(self, levels: Sequence[int]) -> float:
        hierarchy, (*first, last) = self.rule.hierarchy, levels
        finest = max(last, min(hierarchy.exact_level or 0, self.max_level))
        terms = telescope([*first, *range(last, finest + 1)])
        return 4 * FEWEST * sum(map(hierarchy.cost, terms))

    @property
    def cost_unit(self) -> float:
        return self.rule.hierarchy.cost(Term(0)) / _LEAST_STEPS

    # The rounds.

    @cached_property
    def _share_of_foreseen(self) -> list[float]:
        """While levels are to come. The zero-count bounds will soon fall, and are left out."""
        variances, costs, _ = self._forecast(further := self.terms_to(self._foreseen_level))
        share = _WITH_FINEST if len(self._next_terms()) == len(further) else _EARLY
        best = for_variance(variances, costs, self.variance_budget)
        return self._affordable([share * n for n in best], _WITH_FINEST)

    def _towards_target(self) -> Counts:
        """When no level is to come."""
        forecast, have = self._forecast([]), [level.samples for level in self.levels]
        cost, spent = forecast.cost, sum(x.samples * x.sample_cost for x in self.levels)
        limit = (1 + _DETOUR) * (self.max_cost or math.inf) * cost(have) / spent  # to use it all
        target = forecast.reachable(_SPARE * self.variance_budget, have, limit)
        counts = forecast.counts(target, have)
        seen = forecast._replace(bounds=[0.0] * len(have)).counts(target, have)
        if cost(counts) > _GUESSED * cost(seen) and (part := self._test_guesses(seen, counts)):
            return part
        share = max(1 - 1.5 * self._doubt(counts), 1.6 * cost(have) / cost(counts))
        if share < 1 - 1.5 * _KNOWN and (part := self._part([share * n for n in counts])):
            return part
        most = cost(counts) + _DETOUR * cost(have)
        costliest = sorted(range(len(have)), key=lambda k: -forecast.costs[k])
        for spared in range(1, len(have)):
            if not cost(other := forecast.counts(target, have, costliest[:spared])) <= most:
                break
            counts = other
        return self._grown(self._affordable(counts), is_last=True)

    def _test_guesses(self, seen: Sequence[float], counts: Sequence[float]) -> Counts:
        """Where zero-count bounds would decide the cost, a few more samples may lower them."""
        steps = [
            min(n, _STEP * level.samples) if level.allowance > level.observed else 0.0
            for level, n in zip(self.levels, counts, strict=True)
        ]
        if not any(n > 1.5 * level.samples for level, n in zip(self.levels, steps, strict=True)):
            return {}
        return self._part([max(_WITH_FINEST * a, b) for a, b in zip(seen, steps, strict=True)])

    def _part(self, counts: list[float]) -> Counts:
        return self._grown(self._affordable(counts), is_last=False)

    def _doubt(self, counts: Sequence[float]) -> float:
        """The standard error of the cost of these counts, as a share of it."""
        parts = [n * c for n, c in zip(counts, self._forecast([]).costs, strict=True)]
        kurtoses = (x.moments.correction.kurtosis for x in self.levels)
        doubts = (
            math.sqrt(max(2.0, k - 1) / x.samples) if k > 0 else 1.0
            for k, x in zip(kurtoses, self.levels, strict=True)
        )
        return math.hypot(*(a * b for a, b in zip(parts, doubts, strict=True))) / sum(parts)

    def _affordable(self, counts: list[float], share: float = 1.0) -> list[float]:
        """Within that share of `max_cost`, in the same proportions."""
        terms = [*(x.term for x in self.levels), *self.terms_to(self._foreseen_level)]
        limit = (self.max_cost or math.inf) * share
        return within(counts, map(self.rule.hierarchy.cost, terms), limit)

    def _grown(self, counts: Sequence[float], *, is_last: bool) -> Counts:
        """Those of the counts that are more than the levels have, within the limits on growth."""
        wanted = {}
        for level, n in zip(self.levels, counts, strict=False):
            has_high_kurtosis = not 0 < 4 * level.moments.correction.kurtosis < level.samples
            most = (WARY_GROWTH if has_high_kurtosis else GROWTH) * level.samples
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
