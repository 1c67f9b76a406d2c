"""How many dear samples to take in the next round.

A round lasts as long as its dearest sample. So cheap work is held back to run beside the dear, and
a last round spares the dearest levels. While few samples leave the cost in doubt, a round goes only
part of the way.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mlmc_dist.core.terms import REPLICATES, Term
from mlmc_dist.estimators.aim import GROWTH, THIN_GROWTH
from mlmc_dist.estimators.allocation import for_variance, on_top
from mlmc_dist.estimators.levels import FEWEST_POINTS, Level

DETOUR = 0.05
"""Of the cost so far, what a run may waste to save a round on its dearest levels."""

_EARLY, _WITH_FINEST = 0.15, 0.4  # of the foreseen samples, before the finest level and beside it
_SPARE = 0.96  # of the variance target, which saves most last rounds
_KNOWN = 0.15  # a cost that is this uncertain is gone for in one round
_GUESSED, _STEP = 1.3, 3  # where allowances raise the cost so much, their levels grow by this


class Forecast(NamedTuple):
    """By term: of those that have samples, and then of those that are to come."""

    variances: list[float]
    costs: list[float]
    unseen: list[float]
    """The allowance for unseen events, times the samples that it was made for."""

    def cost(self, counts: Sequence[float]) -> float:
        return math.fsum(n * c for n, c in zip(counts, self.costs, strict=True))

    def counts(self, target: float, have: Sequence[int], spared: Sequence[int] = ()) -> list[float]:
        return on_top(self.variances, self.costs, target, self.unseen, have, spared)

    def as_seen(self) -> "Forecast":
        return self._replace(unseen=[0.0] * len(self.unseen))


@dataclass(frozen=True)
class Round:
    levels: Sequence[Level]
    forecast: Forecast
    target: float
    """The variance to reach."""
    counted_costs: Sequence[float]
    """Of a sample of each term of the forecast, as `max_cost` counts it."""
    max_cost: float

    def beside(self, new: Sequence[Term]) -> dict[Term, int]:
        """A share of the foreseen samples, for the levels so far and for the next to come."""
        variances, costs, _ = self.forecast
        # The allowances of few samples soon fall, and are no reason to commit to more.
        best = for_variance(variances, costs, self.target)
        share = _WITH_FINEST if len(self.levels) + len(new) == len(costs) else _EARLY
        counts = self._affordable([share * n for n in best], _WITH_FINEST)
        first = zip(new, map(int, counts[len(self.levels) :]), strict=False)
        return self._grown(counts, is_last=False) | dict(first)

    def towards_target(self) -> dict[Term, int]:
        """When no level is to come."""
        forecast, have = self.forecast, [level.samples for level in self.levels]
        cost, target = forecast.cost, _SPARE * self.target
        counts, seen = forecast.counts(target, have), forecast.as_seen().counts(target, have)
        if cost(counts) > _GUESSED * cost(seen) and (part := self._test_guesses(seen, counts)):
            return part
        share = max(1 - 1.5 * self._doubt(counts), 1.6 * cost(have) / cost(counts))
        if share < 1 - 1.5 * _KNOWN and (part := self._part([share * n for n in counts])):
            return part
        limit = cost(counts) + DETOUR * cost(have)
        dearest = sorted(range(len(have)), key=lambda k: -forecast.costs[k])
        for spared in range(1, len(have)):
            if not cost(other := forecast.counts(target, have, dearest[:spared])) <= limit:
                break
            counts = other
        return self._grown(self._affordable(counts), is_last=True)

    def _test_guesses(self, seen: Sequence[float], counts: Sequence[float]) -> dict[Term, int]:
        """Where allowances would decide the cost, a few more samples may show them too large."""
        steps = [
            min(n, _STEP * level.samples) if level.allowance > level.observed else 0.0
            for level, n in zip(self.levels, counts, strict=True)
        ]
        if not any(n > 1.5 * level.samples for level, n in zip(self.levels, steps, strict=True)):
            return {}
        return self._part([max(_WITH_FINEST * a, b) for a, b in zip(seen, steps, strict=True)])

    def _part(self, counts: list[float]) -> dict[Term, int]:
        return self._grown(self._affordable(counts), is_last=False)

    def _doubt(self, counts: Sequence[float]) -> float:
        """The standard error of the cost of these counts, as a share of it."""
        parts = [n * c for n, c in zip(counts, self.forecast.costs, strict=True)]
        kurtoses = (x.moments.correction.kurtosis for x in self.levels)
        doubts = (
            math.sqrt(max(2.0, k - 1) / x.samples) if k > 0 else 1.0
            for k, x in zip(kurtoses, self.levels, strict=True)
        )
        return math.hypot(*(a * b for a, b in zip(parts, doubts, strict=True))) / sum(parts)

    def _affordable(self, counts: list[float], share: float = 1.0) -> list[float]:
        """Within that share of `max_cost`, in the same proportions."""
        whole = sum(n * c for n, c in zip(counts, self.counted_costs, strict=True))
        limit = self.max_cost * share
        return [n * limit / whole for n in counts] if whole > limit else counts

    def _grown(self, counts: Sequence[float], *, is_last: bool) -> dict[Term, int]:
        """Those of the counts that are more than the levels have, within the limits on growth."""
        wanted = {}
        for level, n in zip(self.levels, counts, strict=False):
            is_thin = not 0 < 4 * level.moments.correction.kurtosis < level.samples
            most = (THIN_GROWTH if is_thin else GROWTH) * level.samples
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
