"""Both bounds from the same paths, with the martingale of the fitted value function V.

    M(k) − M(k − 1) = V(k, X(k)) − Ê[V(k, X(k)) | X(k − 1)]

is a martingale whatever V is, because the inner estimate Ê is unbiased. So gain(τ) − M(τ) has the
mean of the policy τ, a lower bound, and the largest gain(k) − M(k) has a mean above the price
(Rogers 2002; Jain, eq. 4.8). If V were exact, both would be the price on every path. That leaves
so little variance that coarser levels have none to take away, and there is only one level.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.problem import Greek
from mlmc_dist.core.reductions import SufficientStats
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Batch, Term
from mlmc_dist.finance.exercise.european import european_now
from mlmc_dist.finance.exercise.expectation import rule_size
from mlmc_dist.finance.exercise.loops import WIDTH, Counter, LoopTile
from mlmc_dist.finance.exercise.sensitivities import FirstStep, MovedPaths
from mlmc_dist.finance.exercise.stopping import COARSENING, HALVING, UPPER, Stopping, check_of
from mlmc_dist.finance.exercise.value import Valuation, ValueFunction
from mlmc_dist.noise.arithmetic import weighted_sum
from mlmc_dist.noise.outputs import measure

_PATH_POINTS = 2**11  # where dates are few, inner samples make up for the longer steps
_BATCH_NUMBERS = 2**22


@dataclass(frozen=True)
class Nesting:
    """The size of the inner estimate, and what follows from it before anything is fitted."""

    stopping: Stopping
    inner_samples: int | None = None
    greeks: tuple[Greek, ...] = ()
    doublings: int = 0
    """Of the inner samples, unless they are given."""

    def rules(self) -> int:
        points = self.inner_samples or _PATH_POINTS / self.stopping.steps
        rules: int = math.ceil(points / rule_size(self.stopping.factors))
        return rules if self.inner_samples else rules << self.doublings

    def points(self) -> int:
        """The inner samples in use."""
        return self.rules() * rule_size(self.stopping.factors)

    def cost(self, term: Term) -> float:
        """The path's own steps and every inner step, with those that measure a scheme's bias."""
        steps = self.stopping.steps * (1 if self.stopping.is_exact else 1.5)
        return steps * (1.0 + self.stopping.inner_points(self.rules()))

    def hierarchy(self) -> Hierarchy:
        scale = self.stopping.scale()
        if self.stopping.is_lognormal:
            scale = min(scale, self.stopping.carry() if self.stopping.steps > 1 else 0.0)
        return Hierarchy(self.cost, last_level=0, exact_level=0, scale=scale)


@dataclass(frozen=True)
class BoundsSampler:
    """Its price is the lower bound."""

    nesting: Nesting
    function: ValueFunction

    def cost(self, term: Term) -> float:
        return self.nesting.cost(term)

    def batch_size(self, term: Term) -> int:
        paths = _BATCH_NUMBERS / (self.cost(term) * self.function.stopping.factors)
        return WIDTH * round(paths / WIDTH) or WIDTH // 2

    def sample(self, batch: Batch) -> SufficientStats:
        tile, stopping = LoopTile(batch, min(WIDTH, batch.samples)), self.function.stopping
        strides = (1, 2) if stopping.is_american else (1,)
        lower, upper = self._bounds(tile, self.function, strides)
        outputs = {name: policies[0] for name, policies in lower.items()} | {UPPER: upper}
        if stopping.is_american:
            for name, (every, other) in lower.items():
                outputs[check_of(name, HALVING)] = weighted_sum(tile, [(1, every), (-1, other)])
        if not stopping.is_exact:  # the same dates and policy, on steps twice as long
            for name, (coarse,) in self._bounds(tile, self.function.coarsened(), (1,))[0].items():
                move = weighted_sum(tile, [(1, lower[name][-1]), (-1, coarse)])
                outputs[check_of(name, COARSENING)] = move
        return measure(tile, outputs)

    def _bounds(
        self, tile: LoopTile, function: ValueFunction, strides: Sequence[int]
    ) -> tuple[dict[str, list[Doubles]], Doubles]:
        """Record the lower bound and its Greeks for each stride of dates, and the upper bound."""
        stopping = function.stopping
        state, greeks = stopping.chain.started(tile), self.nesting.greeks
        control = european_now(stopping)
        martingale = tile.reset(tile.doubles(), -control)
        upper = tile.reset(tile.doubles(), -math.inf)
        policies = [_Policy(tile, function.dates(stride)) for stride in strides]
        first = FirstStep(tile, function)
        moved = {x.name: MovedPaths(tile, function, x) for x in greeks if x.kind != "delta"}
        with tile.over(range(1, stopping.steps + 1)) as date:
            expected = function.expected(tile, state, date, self.nesting.rules())
            shocks = tile.normals(stopping.factors)
            jumps = stopping.chain.draw_jumps(tile, date)
            tile.copy(stopping.chain.advance(tile, state, shocks, date, jumps), state)
            slopes = {name: one.advance(shocks, jumps, date) for name, one in moved.items()}
            if len(moved) < len(greeks):
                first.watch(date, shocks, state, expected)
            now = function.at(tile, state, date)
            tile.do(_hedge, now.value, expected, martingale)
            tile.do(_foresee, function.dates(), date, now.gain, martingale, upper)
            for policy in policies:
                policy.decide(date, now, martingale, slopes)
        paid = [policy.paid for policy in policies]
        found = {
            x.name: [policy.slopes[x.name] for policy in policies]
            if x.name in moved
            else first.deltas(paid, control, x.asset)
            for x in greeks
        }
        return {PRICE: paid, **found}, upper


class _Policy:
    """Stops at the first of its dates where the gain beats the fitted continuation value."""

    def __init__(self, tile: LoopTile, dates: Doubles) -> None:
        self._tile = tile
        self._alive = tile.reset(tile.doubles(), 1.0)
        self._dates = dates
        self.paid = tile.doubles()
        self.slopes: dict[str, Doubles] = {}
        """The derivatives of the gain, where it stopped."""

    def decide(
        self, date: Counter, now: Valuation, martingale: Doubles, slopes: Mapping[str, Doubles]
    ) -> None:
        for name, slope in slopes.items():
            self.slopes[name] = self._tile.doubles()
            self._tile.do(_while_alive, self._alive, slope, self.slopes[name])
        choice = now.gain, now.continuation, martingale
        self._tile.do(_stop, self._dates, date, *choice, self._alive, self.paid)


@kernel
def _hedge(value: Doubles, expected: Doubles, martingale: Doubles) -> None:
    for i in range(value.size):
        martingale[i] += value[i] - expected[i]


@kernel
def _while_alive(alive: Doubles, values: Doubles, kept: Doubles) -> None:
    for i in range(kept.size):
        now, before = values[i], kept[i]
        kept[i] = now if alive[i] else before


@kernel
def _foresee(
    dates: Doubles, date: Counter, gain: Doubles, martingale: Doubles, best: Doubles
) -> None:
    """Waiting is worth at least 0, so a date before maturity counts only with a gain above that."""
    if dates[date[0]]:
        floor = -math.inf if date[0] == len(dates) - 1 else 0.0
        for i in range(best.size):
            hedged, so_far = gain[i] - martingale[i], best[i]
            best[i] = so_far if (gain[i] <= floor) | (hedged <= so_far) else hedged


@kernel
def _stop(
    dates: Doubles,
    date: Counter,
    gain: Doubles,
    continuation: Doubles,
    martingale: Doubles,
    alive: Doubles,
    paid: Doubles,
) -> None:
    if dates[date[0]]:
        for i in range(paid.size):
            living, hedged, before = alive[i], gain[i] - martingale[i], paid[i]
            paid[i] = hedged if living else before
            alive[i] = 0.0 if gain[i] > continuation[i] else living
