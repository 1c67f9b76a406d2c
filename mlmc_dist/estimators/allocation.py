"""How to share samples among levels, in proportion to √(V/C), and within a limit on the cost."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Ledger
from mlmc_dist.core.terms import Series, Term

Counts = dict[Term, int]
"""How many samples each term should have in all."""

GROWTH, WARY_GROWTH = 64, 8
"""The most that N_l grows in one round, so that a poor V_l wastes little; and at high kurtosis."""

_Key = TypeVar("_Key", Term, Series)


def series_of(counts: Mapping[Term, int], tag: str = "") -> dict[Series, int]:
    return {Series(term, tag): samples for term, samples in counts.items()}


def most_of(plans: Iterable[Mapping[_Key, int]]) -> dict[_Key, int]:
    """Quantities that share their samples get the most that any of them asks for."""
    most: dict[_Key, int] = {}
    for plan in plans:
        most |= {key: max(samples, most.get(key, 0)) for key, samples in plan.items()}
    return most


def difficulty(variances: Sequence[float], costs: Sequence[float]) -> float:
    """Σ √(V C). Its square is the least possible product of an estimator's variance and cost."""
    return math.fsum(math.sqrt(v * c) for v, c in zip(variances, costs, strict=True))


def for_variance(
    variances: Sequence[float], costs: Sequence[float], target: float, bounds: Sequence[float] = ()
) -> list[float]:
    """Cheap sample counts N for which Σ (V + U/N) / N is `target`, with √U/N the zero-count bound.

    Without U it is Inui's eq. (7). With it that is iterated, and each step halves the error
    in log N at least.
    """
    bounds = bounds or [0.0] * len(variances)
    counts = [1.0] * len(variances)
    for _ in range(20):
        whole = [v + u / n for v, u, n in zip(variances, bounds, counts, strict=True)]
        total = difficulty(whole, costs)
        best = [math.sqrt(v / c) * total / target for v, c in zip(whole, costs, strict=True)]
        counts = [math.sqrt(a * b) or 1.0 for a, b in zip(counts, best, strict=True)]
    return best


def on_top(
    variances: Sequence[float],
    costs: Sequence[float],
    target: float,
    bounds: Sequence[float],
    have: Sequence[int],
    spared: Collection[int] = (),
) -> list[float]:
    """Likewise, with no fewer than the levels `have`, and no more on those that are `spared`.

    The counts are infinite where that cannot be done.
    """
    counts, free = list(map(float, have)), [k for k in range(len(have)) if k not in spared]
    while free:
        fixed = (k for k in range(len(have)) if k not in free)
        left = target - sum((variances[k] + bounds[k] / have[k]) / have[k] for k in fixed)
        if not left > 0:
            return [math.inf] * len(have)
        v, c, u = ([column[k] for k in free] for column in (variances, costs, bounds))
        best = dict(zip(free, for_variance(v, c, left, u), strict=True))
        if free == (free := [k for k in best if best[k] > have[k]]):
            return [best.get(k, n) for k, n in enumerate(counts)]
    return counts


def for_budget(variances: Sequence[float], costs: Sequence[float], budget: float) -> list[int]:
    """The sample counts of least variance that cost `budget` (Inui, eq. 8); at least 2 each."""
    total = difficulty(variances, costs)
    if not total > 0:  # no variance was seen, so no level deserves more than another
        return [max(2, math.ceil(budget / len(costs) / cost)) for cost in costs]
    shares = (math.sqrt(v / c) / total for v, c in zip(variances, costs, strict=True))
    return [max(2, math.ceil(budget * share)) for share in shares]


def within(counts: list[float], costs: Iterable[float], limit: float) -> list[float]:
    """In the same proportions, at a cost of no more than `limit`."""
    cost = sum(n * c for n, c in zip(counts, costs, strict=True))
    return [n * limit / cost for n in counts] if cost > limit else counts


@dataclass(frozen=True)
class BudgetCap:
    """Cuts a plan down to the cost that `max_cost` has left."""

    room: float
    cost: Callable[[Term], float]
    granule: int
    """The fewest samples of a level, and what a count that is cut short is a multiple of."""

    def pilot(self, wanted: Plan) -> Plan:
        """At most a quarter of the room, so that most is shared out with the variances known."""
        each = self.room / sum(self.cost(series.term) for series in wanted)
        if each / 4 >= max(wanted.values()):
            return wanted
        most = self._whole(each / 4) or self.granule
        return {series: min(n, most) for series, n in wanted.items()} if most <= each else {}

    def round(self, wanted: Plan, ledger: Ledger) -> Plan:
        """New levels come first, whole, while they leave half the room. The others share that."""
        have = {series: ledger[series].samples if series in ledger else 0 for series in wanted}
        costs = {s: (n - have[s]) * self._sample_cost(s, ledger) for s, n in wanted.items()}
        if sum(costs.values()) <= self.room:
            return wanted
        plan, left = {}, self.room
        for series in (s for s in wanted if not have[s]):
            if left - costs[series] < self.room / 2:
                break
            plan[series], left = wanted[series], left - costs[series]
        known = [series for series in wanted if have[series]]
        share = min(1.0, left / (sum(costs[series] for series in known) or 1))
        return plan | {s: have[s] + self._whole(share * (wanted[s] - have[s])) for s in known}

    def _sample_cost(self, series: Series, ledger: Ledger) -> float:
        """Samples that count their own cost may pass the forecast. For each level beyond the known
        ones, that excess is taken to grow by as much as it ever has from one level to the next."""
        known = {series: ledger[series]} if series in ledger else ledger
        excess = {
            one.term.fine: max(1.0, entry.mean_cost / entry.sample_cost)
            for one, entry in known.items()
            if entry.sample_cost
        }
        ratios = [1.0, *(excess[level] for level in sorted(excess))]
        growth = max((finer / coarser for coarser, finer in pairwise(ratios)), default=1.0)
        beyond = max(0, series.term.fine - max(excess, default=0))
        return self.cost(series.term) * max(ratios) * growth**beyond

    def _whole(self, samples: float) -> int:
        return int(samples // self.granule) * self.granule
