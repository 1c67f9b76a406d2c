"""Multilevel quasi-Monte Carlo (Giles and Waterhouse 2009).

A level's error comes from the scatter of its independent randomisations. Points are doubled
where that buys the most variance for its cost, since Sobol sets are even in powers of two.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

from mlmc_dist.core.terms import MOST_POINTS, REPLICATES, Term
from mlmc_dist.estimators.allocation import Counts
from mlmc_dist.estimators.loop import Multilevel
from mlmc_dist.estimators.variance import Level

_HOPED_GAIN, _USUAL_GAIN = 4, 3  # in variance, from one doubling
_MOST_GROWTH = 32  # in one round, unless that costs next to nothing
_MANY_POINTS = 2**16  # before their gain so far is taken for all that there will be
_ROUND_COST = 2**19  # steps that take about as long as a round trip to the workers


class SobolPoints(Multilevel):
    granule: ClassVar[int] = REPLICATES

    def allocate(self) -> Counts:
        """The greedy doublings of several rounds at once: those that even a hopeful gain calls
        for, and then, while they cost less than another round, those that the usual gain does."""
        counts = [level.samples for level in self.levels]
        self._double(counts, _HOPED_GAIN, math.inf)
        self._double(counts, _USUAL_GAIN, _ROUND_COST)
        return {x.term: n for x, n in zip(self.levels, counts, strict=True) if n > x.samples}

    def add_levels(self) -> Counts:
        """Each new level starts with half the cost of the one before."""
        finest, cost = self.levels[-1], self.rule.hierarchy.cost
        wanted, share = {}, finest.spent
        for fine in self.coming() or [self.finest + 1]:
            term, share = Term(fine, fine - 1), share / 2
            doublings = max(0, math.floor(math.log2(share / cost(term) / self.pilot)))
            wanted[term] = self.pilot * 2**doublings
        return wanted

    def _double(self, counts: list[int], gain: float, room: float) -> None:
        """Raise `counts` until they would meet the target, or would cost more than `room`."""
        levels, terms = self.levels, self.rule.weighted(self.levels)

        def part(k: int) -> float:
            """Of the variance. The zero-count bound's is sure to fall like 1/N²."""
            growth, term = counts[k] / terms[k].samples, terms[k]
            observed = term.observed / math.pow(gain, math.log2(growth))
            return (observed + term.allowance / growth**2) / term.samples

        parts = [part(k) for k in range(len(levels))]
        while sum(parts) > self.variance_budget and not self._is_half_spent(counts):
            k = max(range(len(levels)), key=lambda k: parts[k] / counts[k] / levels[k].sample_cost)
            cost = counts[k] * levels[k].sample_cost
            if cost > room or counts[k] >= MOST_POINTS * REPLICATES // 2:
                return
            if counts[k] >= _MOST_GROWTH * levels[k].samples and cost >= _ROUND_COST:
                parts[k] = 0.0  # it may well need more, and the others need not wait for that
            else:
                counts[k], room = 2 * counts[k], room - cost
                parts[k] = part(k)

    def _is_half_spent(self, counts: Sequence[int]) -> bool:
        """Of what `max_cost` has left. The rest is for levels that the bias may yet call for."""
        pairs = zip(self.levels, counts, strict=True)
        halfway = sum((2 * n - level.samples) * level.sample_cost for level, n in pairs)
        asked = counts != [level.samples for level in self.levels]
        return asked and halfway > (self.max_cost or math.inf)

    def _further_need(self, level: Level) -> float:
        """Where many points have gained little over random ones, more will gain no faster."""
        least, random = super()._further_need(level), level.moments.correction.variance
        if level.samples < _MANY_POINTS or not level.observed > 0:
            return least
        gain = math.log(random / level.observed, level.samples / REPLICATES)
        order = 1 + max(gain, 0)
        growth: float = (level.observed / level.samples / self.rmse**2) ** (1 / order)
        return max(least, (growth - 1) * level.spent)

    def _cost_to_reach(self, V: Sequence[float], C: Sequence[float], N: Sequence[int]) -> float:
        """If each level's error falls like 1/N from here on."""
        sizes = (v * n * c * c for v, n, c in zip(V, N, C, strict=True))
        hopeful = math.pow(sum(size ** (1 / 3) for size in sizes), 1.5)
        random = super()._cost_to_reach(V, C, N)
        return min(hopeful / math.sqrt(self.variance_budget), random)
