"""Paths that blow up on a level where the search for a stable one saw none.

An explicit step overshoots wherever a steep drift outruns it, and a path may get there once in a
million. So only the run's own samples can show it. The sum then starts again above that level, and
keeps its finer corrections.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Ledger
from mlmc_dist.core.moments import TermMoments, moments_of
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Series, Term
from mlmc_dist.estimators.adaptive import Adaptive
from mlmc_dist.estimators.estimate import COMPLETE, Estimate
from mlmc_dist.estimators.level_choice import STABILITY, has_overflown
from mlmc_dist.estimators.variance import event_size

_EXPLOSIVE = 1e4  # times the largest payoffs of finer levels; lesser ones bring more samples


def exploded_levels(terms: Iterable[tuple[Term, TermMoments]], hierarchy: Hierarchy) -> list[int]:
    """Those whose payoffs overflow, or dwarf those of every finer level."""
    sizes = dict[int, float]()
    for term, moments in terms:
        if has_overflown(moments):  # on its coarser side, presumably
            sizes[min(term.levels)] = math.inf
            continue
        for level, side in zip(term.levels, moments.sides[1:], strict=False):
            sizes[level] = max(sizes.get(level, 0.0), abs(side.mean) + event_size(side))
    exploded, usual = [], 0.0
    for level, size in sorted(sizes.items(), reverse=True):
        if size == math.inf or (usual and size > _EXPLOSIVE * max(usual, hierarchy.scale or 0)):
            exploded.append(level)
        else:
            usual = max(usual, size)
    return exploded


def with_explosion_noted(estimate: Estimate, hierarchy: Hierarchy) -> Estimate:
    """For a run that could not start again. No other advice would help it."""
    terms = ((level.term, level.moments) for level in estimate.levels)
    if hierarchy.first_is_stable or not (levels := exploded_levels(terms, hierarchy)):
        return estimate
    warning = (
        f"Some paths blew up on level {max(levels)}, whose steps are too long for them, so the "
        'estimate means nothing. For a steep drift, give method.scheme = "tamed". Or start above '
        "that level, with method.coarsest_level."
    )
    others = estimate.warnings if estimate.status == COMPLETE else ()
    return replace(estimate, warnings=(warning, *others))


@dataclass(frozen=True)
class Restarting:
    adaptive: Adaptive

    @property
    def limit(self) -> int:
        """The finest level to start on. If paths overflow even there, the step is not the cause."""
        return min(self.adaptive.rule.hierarchy.check_level, self.adaptive.max_level - 1)

    def plan(self, ledger: Ledger) -> Plan:
        adaptive, stable = self._stable(ledger)
        return adaptive.plan(stable)

    def forecast(self, ledger: Ledger) -> float:
        adaptive, stable = self._stable(ledger)
        return adaptive.forecast(stable)

    def judge(self, ledger: Ledger) -> Estimate:
        adaptive, stable = self._stable(ledger)
        estimate, first = adaptive.judge(stable), adaptive.first_levels[0]
        if adaptive is self.adaptive:
            return estimate
        warning = (
            f"A sample blew up on level {first - 1}, so the sum starts on level {first}. That "
            "assumes that long steps were the cause, and not a fault in a function of yours."
        )
        return replace(estimate, warnings=(*estimate.warnings, warning))

    def _stable(self, ledger: Ledger) -> tuple[Adaptive, Ledger]:
        """The estimator from the first stable level on. Other samples count only in the cost."""
        adaptive, own = self.adaptive, [series for series in ledger if series.tag != STABILITY]
        terms = ((series.term, moments_of(ledger[series].stats)) for series in own)
        starts = [series.term.fine for series in own if series.term.coarse is None]
        starts += [k + 1 for k in exploded_levels(terms, adaptive.rule.hierarchy) if k < self.limit]
        if len(starts) < 2:
            return adaptive, ledger
        first = max(starts)
        has_begun = Series(Term(first), adaptive.tag) in ledger

        def placed(series: Series) -> Series:
            is_kept = has_begun and min(series.term.levels) >= first
            return series if is_kept else series._replace(tag=f"unstable {series.tag}")

        last = min(first + adaptive.rule.first_corrections(), adaptive.max_level)
        levels, stable = tuple(range(first, last + 1)), {placed(x): ledger[x] for x in ledger}
        return replace(adaptive, first_levels=levels, seeks_stable_level=False), stable
