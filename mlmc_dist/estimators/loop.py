"""Giles' (2015) adaptive algorithm, which every run to an accuracy follows.

Level l has N_l samples of its correction, each of variance V_l and cost C_l. The mean square error
of their sum is Σ V_l / N_l + bias². It must end below ε², of which the bias may take a share θ.

The runtime samples what a round asks for, and then asks for the next, until one asks for nothing.
`Multilevel` takes the four steps as the paper does. A variant takes some of them otherwise:

    sobol.py                   Sobol points, which are doubled
    continuation.py            expensive samples, which approach ε in several rounds
    unbiased.py                randomised levels, which leave no bias
    job/exercise/refining.py   early exercise, where a finer level is a finer fit

`statistics/` runs the loop on each statistic's influence function, and `pilot.py` runs it once to
design a second run.
"""

import math
from collections.abc import Sequence
from typing import Protocol

from mlmc_dist.core.terms import Term
from mlmc_dist.estimators.allocation import GROWTH, WARY_GROWTH, Counts, for_variance, within
from mlmc_dist.estimators.error_budget import ErrorBudget

_BLIND_COST = 2**24  # steps to spend on a level in search of any variance at all
_BEYOND_CHECK = 64  # times the check's steps, up to which a variance that does not fall is followed


def next_round(steps: "Steps") -> Counts:
    """The samples N_l that each level should have after one more round."""
    # 1. Estimate the variances V_l.
    if (N := steps.explore()) is not None:
        return N
    # 2. Allocate N_l = √(V_l / C_l) Σ √(V C) / ((1 − θ) ε²).
    N = steps.allocate()
    # 3. Test whether the bias is above √θ ε. While samples are to come, noise must not pass for it.
    if steps.is_biased(beyond_doubt=bool(N)):
        # 4. Add level L + 1.
        N |= steps.add_levels()
    return N


class Steps(Protocol):
    """For one quantity of interest, as its samples stand."""

    def explore(self) -> Counts | None:
        """The samples to take before V_l and the bias can be trusted; None once they can."""

    def allocate(self) -> Counts:
        """Those N_l that must rise."""

    def is_biased(self, *, beyond_doubt: bool) -> bool:
        """Whether the bias calls for a finer level."""

    def add_levels(self) -> Counts:
        """The first samples of level L + 1, and of any more that are sure to follow."""


class Multilevel(ErrorBudget):
    """The steps for random samples. V_l is from `variance.py`, and the bias from `bias.py`."""

    def explore(self) -> Counts | None:
        if self.lacks_variance:
            if self.awaits_check:  # the finer grid may show what these miss
                return {}
            blind = (x for x in self.levels if x.spent < _BLIND_COST)
            return {level.term: WARY_GROWTH * level.samples for level in blind}
        if self.can_refine and self.has_failed_check:
            return self.pilots(self.terms_to(min(self.rule.check_level, self.max_level)))
        return {} if self.has_vague_check else None

    def allocate(self) -> Counts:
        levels, terms = self.levels, self.rule.weighted(self.levels)
        V, C = self.rule.planning_variances(terms), self.rule.costs(levels)
        U, N = [x.bound for x in terms], [x.samples for x in terms]
        if sum((v + u / n) / n for v, u, n in zip(V, U, N, strict=True)) < self.variance_budget:
            return {}
        best = for_variance(V, C, 0.99 * self.variance_budget, U)  # to spare most last rounds
        # Within max_cost already, or the limit on growth would even the levels out.
        best = within(best, (x.sample_cost for x in levels), self.max_cost or math.inf)
        short = [(level, n) for level, n in zip(levels, best, strict=True) if n > level.samples]
        growth = WARY_GROWTH if any(level.has_high_kurtosis for level, _ in short) else GROWTH
        return {level.term: math.ceil(min(n, growth * level.samples)) for level, n in short}

    def is_biased(self, *, beyond_doubt: bool) -> bool:
        bias = self.bias.sure if beyond_doubt else self.bias.tested
        is_hidden = not beyond_doubt and self.is_unresolved and not self.has_diverged
        return self.can_refine and (is_hidden or not bias <= self.bias_budget)

    @property
    def has_diverged(self) -> bool:
        """A job that gives a limit of its own goes on to that."""
        hierarchy, beyond = self.rule.hierarchy, self.finest - self.rule.check_level
        is_limited = self.max_cost or self.max_level < hierarchy.last_level
        is_far = hierarchy.refinement**beyond >= _BEYOND_CHECK and not is_limited
        return self.is_unresolved and (is_far or not self.can_refine)

    def add_levels(self) -> Counts:
        return self.pilots(self.terms_to(max([self.finest + 1, *self.coming()[:-1]])))

    def pilots(self, terms: Sequence[Term]) -> Counts:
        """The first samples of some terms."""
        known = self.rule.hierarchy
        return {
            x: self.granule if known.is_certain(x) else known.pilot(x, self.pilot) for x in terms
        }
