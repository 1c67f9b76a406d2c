"""Which levels to use, from pilot samples: the best subset, and the level to start on.

An estimator's variance × cost is the square of its difficulty, Σ √(V C) over its terms. So the
least difficult way to reach a level goes through the least difficult way to reach a coarser one,
and the best subset is a shortest path.

With weights, a term is P(fine) − θ P(coarse), and θ multiplies all that lies beneath. A θ below 1
leaves a little more variance on the fine level, and takes much more off the coarse ones.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Entry, Ledger
from mlmc_dist.core.moments import PRICE, Moments, TermMoments, moments_of
from mlmc_dist.core.reductions import SufficientStats
from mlmc_dist.core.sampler import Hierarchy, Sampler
from mlmc_dist.core.terms import Batch, Series, Term, telescope
from mlmc_dist.estimators.allocation import Counts, difficulty
from mlmc_dist.estimators.variance import Level, has_high_kurtosis, read_levels, tagged
from mlmc_dist.estimators.vectors import leading

PILOT, STABILITY = "pilot", "scout"
"""The tags of the samples that choose a subset, and of those that find the first stable level."""

_STABILITY_SAMPLES = 128  # an unstable level shows in a few paths
_WORTHWHILE = 0.85  # of the cost that is left, for a later start: the variances are noisy
_WILD = 4  # times the spread of the payoffs on finer levels, which noise does not reach
_OVERFLOWN = 1e200  # stands for a sum that is not finite, which no ledger may hold


class LevelSubset(NamedTuple):
    difficulty: float
    weights: Mapping[int, float]
    """The factor on each level's payoff, coarsest first. The finest has 1."""


def best_subsets(
    pilots: Iterable[Level], cost: Callable[[Term], float], *, weighted: bool
) -> dict[int, LevelSubset]:
    """The best subset to each level that the piloted terms reach."""
    best: dict[int, LevelSubset] = {}
    for level in sorted(pilots, key=lambda one: one.term.fine):
        fine, coarse = level.term
        if coarse is None or coarse in best:
            below = LevelSubset(0.0, {}) if coarse is None else best[coarse]
            subset = extend(below, level, cost(level.term), weighted=weighted)
            if fine not in best or subset.difficulty < best[fine].difficulty:
                best[fine] = subset
    return best


def extend(below: LevelSubset, level: Level, cost: float, *, weighted: bool) -> LevelSubset:
    theta = _best_weight(level, below.difficulty / math.sqrt(cost)) if weighted else 1.0
    difficulty = math.sqrt(level.weighted(1, theta).variance * cost) + theta * below.difficulty
    weights = {coarser: theta * weight for coarser, weight in below.weights.items()}
    return LevelSubset(difficulty, {**weights, level.term.fine: 1.0})


def _best_weight(level: Level, below: float) -> float:
    """The θ ≥ 0 that minimises sd(P(fine) − θ P(coarse)) + θ × `below`."""
    spread = level.moments.coarse.variance
    if level.has_high_kurtosis or not spread > 0:
        return 1.0
    slope = level.covariance / spread
    if below * below >= spread:
        return 0.0
    residual = max(0.0, level.observed - slope * level.covariance)
    return max(0.0, 1 + slope - below * math.sqrt(residual / spread / (spread - below * below)))


def all_terms(levels: Sequence[int]) -> list[Term]:
    """Every term that ends on one of the levels, and starts on another or on none."""
    return [*map(Term, levels), *(Term(fine, coarse) for coarse, fine in combinations(levels, 2))]


def read_pilots(entries: Mapping[Term, Entry], hierarchy: Hierarchy) -> dict[Term, Level]:
    """A term's fine side also serves as a pilot of that level alone."""
    quantity = leading(entries.items(), PRICE)
    entries = {
        term: entry._replace(stats={PRICE: moments_of(entry.stats, quantity)})
        for term, entry in entries.items()
    }
    pilots = dict(entries)
    for term, entry in sorted(entries.items(), key=lambda pair: (-pair[1].samples, str(pair[0]))):
        sides = moments_of(entry.stats)
        alone = {PRICE: sides._replace(correction=sides.fine)}
        pilots.setdefault(Term(term.fine), entry._replace(stats=alone))
    adjacent = [(term, entry) for term, entry in entries.items() if term.coarse == term.fine - 1]

    def read(term: Term) -> Level:
        """After the corrections beneath it, which tell how large a rare event might be."""
        beneath = [pair for pair in adjacent if pair[0].fine <= (term.coarse or 0)]
        return read_levels([*beneath, (term, pilots[term])], hierarchy)[-1]

    return {term: read(term) for term in pilots}


def later_start(
    sums: Sequence[tuple[Sequence[Level], float]],
    hierarchy: Hierarchy,
    foreseen: int,
    max_level: int,
    most_samples: int,
    room: float,
) -> Counts:
    """The first samples of a better level to start on, and of any that must follow; else nothing.

    A level that resembles the next in its mean may not in its tail, and then the terms up to it
    cost more than they save. The `sums` share their samples, and each has a target.
    """
    levels, exact = sums[0][0], hierarchy.exact_level
    spent, finest = [x.spent for x in levels], levels[-1].term.fine

    def last(start: int, foreseen: int = 0) -> int:
        level = max(finest, levels[start].term.fine + 2, foreseen)  # two corrections show the bias
        return level if exact is None else min(level, max(exact, finest))

    def cost(start: int, own: Sequence[Level], rmse: float) -> float:
        """A level that is still to come is taken to be as hard as the last."""
        V, C = [x.observed for x in own[start:]], [x.sample_cost for x in own[start:]]
        coming = (last(start, foreseen) - finest) * math.sqrt(V[-1] * C[-1])
        if start:
            V[0], term = own[start].moments.fine.variance, own[start].term
            C[0] *= hierarchy.cost(Term(term.fine)) / hierarchy.cost(term)
        return ((difficulty(V, C) + coming) / rmse) ** 2

    def left(start: int) -> float:
        kept = sum(spent[start + 1 :] if start else spent)
        return max(max(cost(start, *x) for x in sums) - kept, spent[start] if start else 0.0)

    hardest, _ = max(sums, key=lambda one: cost(0, *one))
    starts = (k for k in range(1, len(levels)) if not has_high_kurtosis(hardest[k].moments.fine))
    best = min((k for k in starts if last(k) <= max_level), key=left, default=0)
    if not (best and left(best) < _WORTHWHILE * left(0) and 8 * sum(spent) < room):
        return {}
    first, samples = levels[best], min(levels[-1].samples, most_samples)
    new = enumerate(telescope(range(finest, last(best) + 1))[1:], 1)
    return {Term(first.term.fine): first.samples} | {x: max(2, samples >> k) for k, x in new}


# The coarsest stable level, where no theory gives it.


def stability_pilot(hierarchy: Hierarchy, finest: int) -> Plan:
    """Each level alone, as far as the grid of the check."""
    levels = range(hierarchy.first_level, min(hierarchy.check_level, finest) + 1)
    return {Series(Term(level), STABILITY): _STABILITY_SAMPLES for level in levels}


def first_stable_level(ledger: Ledger, hierarchy: Hierarchy) -> int:
    """The level after the last whose payoffs are wild beside those of all the finer ones.

    Long steps are unstable on several levels in a row, whereas one rare payoff makes just one
    level look wild. If even the finest overflows, the step is not the cause.
    """
    entries = sorted(tagged(ledger, STABILITY), key=lambda pair: pair[0].fine)
    smooth = replace(hierarchy, jump=0.0)
    levels = [level for entry in entries for level in read_levels([entry], smooth)]
    if levels and not has_overflown(levels[-1].moments):
        for k in reversed(range(1, len(levels))):
            if has_overflown(levels[k - 1].moments) or all(
                _is_wild(level, levels[k:]) for level in levels[max(0, k - 2) : k]
            ):
                return levels[k].term.fine
    return hierarchy.first_level


def has_overflown(moments: TermMoments) -> bool:
    return moments.fine.m2 >= _OVERFLOWN


def _is_wild(level: Level, finer: list[Level]) -> bool:
    spread = math.sqrt(max(one.variance for one in finer))
    is_far = abs(level.mean - finer[-1].mean) > _WILD * spread + abs(finer[-1].mean) / 2
    return is_far or math.sqrt(level.observed) > _WILD * spread


@dataclass(frozen=True)
class MayOverflow:
    """A sampler that may overflow in that search. It marks the level, and does not end the run."""

    sampler: Sampler
    limit: int = 0
    """So may any term that has a level below this one."""

    def cost(self, term: Term) -> float:
        return self.sampler.cost(term)

    def batch_size(self, term: Term) -> int:
        return self.sampler.batch_size(term)

    def sample(self, batch: Batch) -> SufficientStats:
        stats, (term, tag) = self.sampler.sample(batch), batch.series
        may_overflow = tag == STABILITY or min(term.levels) < self.limit
        if not may_overflow or all(x.is_finite() for x in stats.values()):
            return stats
        broken = (name for name, x in stats.items() if name == PRICE or not x.is_finite())
        return {**stats, **{name: _marked(stats[name], batch) for name in broken}}


def _marked(found: object, batch: Batch) -> TermMoments:
    """In the same shape, so that it merges with the other batches."""
    like = found if isinstance(found, TermMoments) else TermMoments()
    zero: Any = np.zeros(like.size) if like.size else 0.0
    mark = Moments(batch.samples, zero, zero + _OVERFLOWN, zero, zero + _OVERFLOWN)
    sides = 1 if batch.series.term.coarse is None else 3
    return TermMoments.from_sides([mark] * sides, [zero] * len(like.replicates))
