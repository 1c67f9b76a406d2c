"""Finding the first stable level from a few paths on each, where no theory gives it."""

import math
from dataclasses import dataclass, replace

from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Ledger
from mlmc_dist.core.moments import Moments, TermMoments
from mlmc_dist.core.reductions import Tally
from mlmc_dist.core.sampler import Hierarchy, Sampler
from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.estimators.levels import Level, read_levels, tagged

SCOUT = "scout"

_SCOUTS = 128
_WILD = 4  # times the spread of the payoffs on finer levels
_OVERFLOWN = 1e200


def scouts(hierarchy: Hierarchy, finest: int) -> Plan:
    """Each level alone, as far as the grid of the check."""
    levels = range(hierarchy.first_level, min(hierarchy.check_level, finest) + 1)
    return {Series(Term(level), SCOUT): _SCOUTS for level in levels}


def first_stable_level(ledger: Ledger, hierarchy: Hierarchy) -> int:
    """The level after the last whose payoffs are wild beside those of all the finer ones.

    Long steps are unstable on several levels in a row, whereas one rare payoff makes just one
    level look wild. If even the finest overflows, the step is not the cause.
    """
    entries = sorted(tagged(ledger, SCOUT), key=lambda pair: pair[0].fine)
    smooth = replace(hierarchy, jump=0.0)
    levels = [level for entry in entries for level in read_levels([entry], smooth)]
    if levels and not _has_overflown(levels[-1]):
        for k in reversed(range(1, len(levels))):
            if _has_overflown(levels[k - 1]) or all(
                _is_wild(level, levels[k:]) for level in levels[max(0, k - 2) : k]
            ):
                return levels[k].term.fine
    return hierarchy.first_level


def _has_overflown(level: Level) -> bool:
    return level.moments.fine.m2 >= _OVERFLOWN


def _is_wild(level: Level, finer: list[Level]) -> bool:
    spread = math.sqrt(max(one.variance for one in finer))
    is_far = abs(level.mean - finer[-1].mean) > _WILD * spread + abs(finer[-1].mean) / 2
    return is_far or math.sqrt(level.observed) > _WILD * spread


@dataclass(frozen=True)
class Scouting:
    """A sampler whose scouts may overflow. That marks their level, and does not end the run."""

    sampler: Sampler

    def cost(self, term: Term) -> float:
        return self.sampler.cost(term)

    def batch_size(self, term: Term) -> int:
        return self.sampler.batch_size(term)

    def sample(self, batch: Batch) -> Tally:
        tally = self.sampler.sample(batch)
        if batch.series.tag != SCOUT:
            return tally
        mark = Moments(batch.samples, 0.0, _OVERFLOWN, 0.0, _OVERFLOWN)
        return {name: x if x.is_finite() else TermMoments(mark, mark) for name, x in tally.items()}
