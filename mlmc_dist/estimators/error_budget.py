"""One quantity of interest beside its target ε: how ε² is shared between the variance and the bias,
whether the target is met, and what that will cost."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

from mlmc_dist.core.terms import Term, telescope
from mlmc_dist.estimators.allocation import WARY_GROWTH, Counts, difficulty
from mlmc_dist.estimators.bias import Bias, Rule, fit
from mlmc_dist.estimators.estimate import total
from mlmc_dist.estimators.variance import Level, corrections, heavy_level, tail_error, tail_of

_LEAST_RMSE = 1e-100  # so that an estimate of exactly 0 still has a target that can be squared
_ZERO_COST = 2**28  # steps to spend on telling a price from 0, or a relative target has no end
_MANY_SAMPLES = 2**20  # before a zero-count bound may make a run hopeless: it often shrinks
_CHECK_SHARE = 8  # pilots' samples for one of the check's, which are far longer
_CHECKED_BIAS = 0.5  # of ε: a check's own noise counts in it, so √θ would fail good grids
_LEAST_BETA = 0.25  # halfway from no fall to the slowest of paths that converge: a jump's
_FITTED = 7  # corrections: over fewer, the noise in β is as large as that


@dataclass(frozen=True)
class Target:
    rmse: float = 0.0
    relative_rmse: float = 0.0
    """A share of the price's size. The looser of the two governs."""
    output_rmse: float | None = None
    """For each output beside the price."""
    exempt: tuple[str, ...] = ()
    """Outputs that take whatever samples the rest need."""

    def of(self, price: float, std_error: float = 0.0) -> float:
        """The rmse to reach for this estimate, which is taken to be no less than its error."""
        return max(_LEAST_RMSE, self.rmse, self.relative_rmse * max(abs(price), std_error))

    def is_lost_in_noise(self, price: float, std_error: float, cost: float) -> bool:
        """Whether to give up on a share of an estimate that may be 0."""
        return not self.rmse and cost >= _ZERO_COST and abs(price) < 3 * std_error

    def loosened(self, factor: float) -> Self:
        return replace(
            self,
            rmse=factor * self.rmse,
            relative_rmse=factor * self.relative_rmse,
            output_rmse=self.output_rmse and factor * self.output_rmse,
        )


class Outcome(NamedTuple):
    value: float
    std_error: float
    bias: float
    is_met: bool


@dataclass(frozen=True)
class ErrorBudget:
    granule: ClassVar[int] = 2
    """The fewest samples of a level."""
    patience: ClassVar[int] = 2**22
    """The samples of a level after which a tail may be found too heavy."""
    cost_name: ClassVar[str] = " steps"

    pilot: int
    max_level: int
    max_cost: float | None
    rule: Rule
    levels: Sequence[Level]
    check: Level | None
    """The correction from the finest level to the grid of the check, if it has been sampled."""
    rmse: float
    known_bias: float | None
    is_leading: bool = True
    """False for a vector's components, except as the one that stands for it."""

    # The shares of ε².

    @cached_property
    def bias(self) -> Bias:
        known = self.known_bias
        return self.rule.bias(self.levels) if known is None else Bias.of(known)

    @cached_property
    def bias_budget(self) -> float:
        """√θ ε."""
        return math.sqrt(self.rule.bias_share(self.levels)) * self.reachable

    @cached_property
    def variance_budget(self) -> float:
        """(1 − θ) ε². A bias that is there to stay takes more, if the target can then be met."""
        theta = self.rule.bias_share(self.levels)
        if math.isnan(self.best_bias) or self.rule.hierarchy.is_exact(self.finest):
            theta = 0.0
        elif (self.check or not self.can_refine) and self.best_bias < 0.85 * self.rmse:
            theta = max(theta, (self.best_bias / self.rmse) ** 2)
        return (1 - theta) * self.rmse**2

    @cached_property
    def reachable(self) -> float:
        """ε, or the least standard error that `max_cost` can buy. A target far below that would
        spread the cost over the wrong levels, and over finer ones than it can resolve."""
        V = [level.observed for level in self.rule.weighted(self.levels)]
        C = [level.sample_cost for level in self.levels]
        return max(self.rmse, difficulty(V, C) / math.sqrt(self.max_cost or math.inf))

    def outcome(self) -> Outcome:
        """The bias holds what the noise may hide, as far as the target has room: beyond that, the
        noise may as well explain it, and the tested bias stands."""
        value, std_error = total(self.rule.cautious(self.rule.weighted(self.levels)))
        left = 0.999 * math.sqrt(max(0.0, self.rmse**2 - std_error**2))
        bias = max(self.best_bias, min(self.bias.wary, max(left, self.bias_budget)))
        error = math.hypot(std_error, 0.0 if math.isnan(bias) else bias)
        is_met = max(error, self.rounding) <= self.rmse and not self.is_unconfirmed
        return Outcome(value, std_error, bias, is_met)

    # The check. Corrections that agree show only that their grids see the same. So where no order
    # is known, a few samples of one correction, to a much finer grid, must show that the bias is
    # small. If they do not, every level up to that grid joins the sum.

    @property
    def is_unconfirmed(self) -> bool:
        """Whether the run may not yet end on its estimate of the bias."""
        return self.awaits_check or self.is_unresolved

    @cached_property
    def is_unresolved(self) -> bool:
        """Whether the corrections' variance has yet to fall. Steps that pass over a narrow feature
        agree in their means, the check's included, but they hit it on different paths.

        A sampler with no order may add noise of its own to every level, so its variance must rise.
        Levels that are hardly coupled tell nothing.
        """
        last, hierarchy = self.levels[-1].moments, self.rule.hierarchy
        is_checked = self.finest < self.rule.check_level and not self.can_refine
        if is_checked or not (self.rule.check_level and self.extrapolates and self.is_leading):
            return False
        beta = fit(corrections(self.levels)[-_FITTED:], hierarchy.refinement).beta
        is_telling = self.bias_budget**2 < last.correction.variance < last.fine.variance
        return is_telling and beta < (_LEAST_BETA if hierarchy.weak_order else -_LEAST_BETA)

    @property
    def awaits_check(self) -> bool:
        return self.check is None and self.finest < self.rule.check_level and self.extrapolates

    def check_samples(self) -> Counts:
        if self.check and self.has_vague_check:
            return {self.check.term: WARY_GROWTH * self.check.samples}
        samples = self.granule * math.ceil(self.pilot / _CHECK_SHARE / self.granule)
        return {Term(self.rule.check_level, self.finest): samples} if self.awaits_check else {}

    @property
    def best_bias(self) -> float:
        """Where no level can be added, a check's measurement replaces the extrapolation."""
        if self.check and not self.can_refine:
            return self._checked_bias
        return max(self.bias.tested, self._checked_bias)

    @cached_property
    def _checked_bias(self) -> float:
        return self.rule.checked_bias(self.levels, self.check) if self.check else 0.0

    @property
    def has_failed_check(self) -> bool:
        return self._checked_bias > _CHECKED_BIAS * self.reachable

    @property
    def has_vague_check(self) -> bool:
        """Whether it may have failed by its noise. That matters where no level can be added."""
        noise = self.check.std_error if self.check else 0.0
        return self.has_failed_check and 2 * noise > self.bias_budget

    # The state of the levels.

    @property
    def finest(self) -> int:
        return self.levels[-1].term.fine

    @property
    def can_refine(self) -> bool:
        return self.finest < self.max_level and not self.rule.hierarchy.is_exact(self.finest)

    @property
    def extrapolates(self) -> bool:
        """Whether the bias is judged from the corrections."""
        is_exact = self.rule.hierarchy.is_exact(self.finest)
        return self.known_bias is None and not is_exact and bool(corrections(self.levels))

    @property
    def lacks_variance(self) -> bool:
        """Whether every sample was the same, and nothing tells how large another might be."""
        return any(math.isnan(level.variance) for level in self.levels)

    @property
    def has_diverged(self) -> bool:
        """Whether the run has given up on corrections that do not fall."""
        return False

    @property
    def heavy_level(self) -> Level | None:
        return heavy_level(self.levels, self.rule.hierarchy, self.rmse, self.patience)

    @property
    def rounding(self) -> float:
        """The least rmse that rounding cannot spoil."""
        return self.rule.hierarchy.precision * math.sqrt(self.levels[-1].moments.fine.variance)

    def terms_to(self, last: int) -> Sequence[Term]:
        return telescope(range(self.finest, last + 1))[1:]

    # The forecast.

    @property
    def cost_unit(self) -> float:
        """What counts as one time step, in the limits that make every run end."""
        return 1.0

    def least_cost(self, levels: Sequence[int]) -> float:
        """Of a run that starts with these levels."""
        return self.granule * sum(map(self.rule.hierarchy.cost, telescope(levels)))

    def coming(self) -> range:
        """The levels that the bias will surely call for."""
        alpha = max(self.rule.hierarchy.weak_order or 2, self.rule.rates(self.levels).alpha)
        return range(self.finest + 1, self.level_for(self.bias_budget, alpha) + 1)

    def level_for(self, bias: float, alpha: float) -> int:
        """The first that may have so small a bias, if it falls like h^α."""
        falls = math.log(max(1.0, self.bias.sure / bias), self.rule.hierarchy.refinement)
        return min(self.finest + math.ceil(falls / alpha), self.max_level)

    def need(self) -> float:
        """A hopeful estimate of the cost of its levels, with those that are surely to come."""
        V = [level.observed for level in self.rule.weighted(self.levels)]
        C, N = [x.sample_cost for x in self.levels], [x.samples for x in self.levels]
        beta, hierarchy = self.rule.rates(self.levels).beta, self.rule.hierarchy
        for fine in self.coming():
            V.append(V[-1] / hierarchy.refinement ** (beta if beta > 1 else 1))
            C.append(hierarchy.cost(Term(fine, fine - 1)))
            N.append(hierarchy.pilot(Term(fine, fine - 1), self.pilot))
        further = sum(map(self._further_need, self.levels))
        return self._cost_to_reach(V, C, N) + max(further, self._tail_need())

    def _cost_to_reach(self, V: Sequence[float], C: Sequence[float], N: Sequence[int]) -> float:
        return difficulty(V, C) ** 2 / self.variance_budget

    def _further_need(self, level: Level) -> float:
        """A level needs samples until its zero-count bound would not matter."""
        if level.samples < _MANY_SAMPLES:
            return 0.0
        return math.sqrt(level.bound) / self.rmse * level.sample_cost

    def _tail_need(self) -> float:
        """Where σ²T is large, most of a price lies in paths that very many samples still miss."""
        first = self.levels[0]
        tail = tail_of(self.rule.hierarchy, first.moments.fine)
        for doublings in range(201):  # far beyond any run that could be afforded
            if tail_error(tail, samples := first.samples * 2**doublings) <= self.rmse:
                break
        return float(samples - first.samples) * first.sample_cost / 2
