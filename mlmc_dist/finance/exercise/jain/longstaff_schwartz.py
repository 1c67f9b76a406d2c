"""Longstaff and Schwartz's lower bound, on five weighted Laguerre polynomials (Jain, section 4.2).

Unlike Jain's, the basis is in units of the strike, and each level's policy is fitted once and
then priced on fresh paths. So the result is a bound, and the levels telescope.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mlmc_dist.core.arrays import Arrays, Doubles
from mlmc_dist.core.compiled import inline, kernel, summing
from mlmc_dist.core.elementary import exp
from mlmc_dist.core.terms import Batch
from mlmc_dist.finance.exercise.basis.banded import solve
from mlmc_dist.finance.exercise.boundary import BOUNDARY, find_boundary
from mlmc_dist.finance.exercise.fit_batches import add_up, fit_batches, one_pass
from mlmc_dist.finance.exercise.jain.date_levels import (
    DateLevels,
    DateLevelSampler,
    Grid,
    Pairs,
    Side,
)
from mlmc_dist.finance.exercise.loops import LoopTile

_TERMS = 5
_SAMPLES = 50_000
_LARGEST_BATCH = 2**16  # a small one would foresee its own paths, and so overrate waiting
_TRACED_PRICES = 256


@dataclass(frozen=True)
class PolicyFit:
    """One round. Each task regresses the cash flows of its own paths, going back through the
    dates, and returns its normal equations. Their sums give the policy (Jain, eq. 4.6)."""

    date_levels: DateLevels
    levels: tuple[int, ...]
    seed: int
    samples: int | None = None
    """Antithetic pairs on each level."""

    def tasks(self, fitted: Arrays) -> Sequence[Callable[[], Arrays]]:
        return [] if fitted else [functools.partial(self._regress, b) for b in self._batches()]

    def costs(self, fitted: Arrays) -> Sequence[float]:
        return [b.samples * self.date_levels.cost(b.series.term) for b in self._batches()]

    def merge(self, earlier: Arrays, later: Arrays) -> Arrays:
        return add_up(earlier, later)

    def absorb(self, fitted: Arrays, results: Sequence[Arrays]) -> Arrays:
        policies = {}
        for name, equations in functools.reduce(add_up, results).items():
            policies[name] = np.zeros((len(equations), _TERMS))
            for system, coefficients in zip(equations.copy(), policies[name], strict=True):
                solve(system[:-1], system[-1], coefficients)
        return {**policies, BOUNDARY: self._trace(policies[_name(self.date_levels.last)])}

    def sampler(self, fitted: Arrays) -> DateLevelSampler:
        policies = {level: fitted[_name(level)] for level in self.levels}
        return DateLevelSampler(self.date_levels, Policies(self.date_levels, policies))

    def cost(self) -> float:
        return sum(self.costs({}))

    def _batches(self) -> list[Batch]:
        """The longest first, so that the short ones fill the gaps at the end."""
        sizes = self.samples or _SAMPLES, _LARGEST_BATCH
        return [
            b
            for level in self.levels[::-1]
            for b in fit_batches(self.seed, "policy", level, *sizes)
        ]

    def _regress(self, batch: Batch) -> Arrays:
        level, tile = batch.series.term.fine, LoopTile(one_pass(batch), batch.samples)
        grid, cash = self.date_levels.grid(level), tile.constant(0.0, 2).reshape(-1)
        equations = np.zeros((len(grid), _TERMS + 1, _TERMS))
        system, coefficients = np.zeros((_TERMS + 1, _TERMS)), np.zeros(_TERMS)
        with self.date_levels.simulate(tile, grid, backward=True) as pairs:
            basis = tile.doubles(_TERMS, 2).reshape(_TERMS, -1)
            tile.do(_basis_in_the_money, pairs.prices, pairs.paid, _unit(self.date_levels), basis)
            tile.do(_normal_equations, basis, cash, system)
            tile.put(system, equations, pairs.date)
            tile.do(solve, system[:-1], system[-1], coefficients)
            tile.do(_exercise_earlier, coefficients, basis, pairs.paid, cash)
        tile.run()
        return {_name(level): equations}

    def _trace(self, policy: Doubles) -> Doubles:
        stopping, contract = self.date_levels.stopping, self.date_levels.stopping.contract
        centre, spread = stopping.chain.markov.envelope(stopping.times)
        prices = np.exp(centre + spread * np.linspace(-3, 3, _TRACED_PRICES))
        x = prices * _unit(self.date_levels)
        held = np.exp(-x / 2) * np.polynomial.laguerre.lagval(x.T, policy.T, tensor=False).T
        paid = contract.sign * (prices - contract.strike) * stopping.discounts()[:, None]
        margins = np.where(np.any(policy, axis=1, keepdims=True), np.minimum(paid - held, paid), 0)
        return find_boundary(stopping, prices, margins)


@dataclass(frozen=True)
class Policies:
    date_levels: DateLevels
    coefficients: Mapping[int, Doubles]
    """By level: those of the continuation value at each of its dates."""

    def pay(self, tile: LoopTile, grid: Grid, sides: Sequence[Side]) -> Doubles:
        cash = tile.reset(tile.doubles(len(sides), 2)).reshape(len(sides), -1)
        with self.date_levels.simulate(tile, grid) as pairs:
            for side, own in zip(sides, cash, strict=True):
                self._decide(tile, grid, side, pairs, own)
        return cash

    def _decide(self, tile: LoopTile, grid: Grid, side: Side, pairs: Pairs, cash: Doubles) -> None:
        """A date at which no fitted path was in the money has no rule, and is passed over."""
        policy = self.coefficients[side.level][
            np.searchsorted(self.date_levels.grid(side.level), grid)
        ]
        allowed = side.allowed & (policy.any(axis=1) | (grid == grid[-1]))
        rule = tile.row(np.column_stack([policy, allowed]), pairs.date)
        tile.do(_exercise_once, rule, _unit(self.date_levels), pairs.prices, pairs.paid, cash)


def _name(level: int) -> str:
    return f"level {level}"


def _unit(date_levels: DateLevels) -> float:
    return 1 / (date_levels.stopping.contract.strike or float(date_levels.stopping.market.spots[0]))


@inline
def _laguerre(x: float) -> tuple[float, float, float, float, float]:
    first = exp(-0.5 * x)
    second = (1 - x) * first
    third = ((3 - x) * second - first) * (1 / 2)
    fourth = ((5 - x) * third - 2 * second) * (1 / 3)
    return first, second, third, fourth, ((7 - x) * fourth - 3 * third) * (1 / 4)


@kernel
def _basis_in_the_money(prices: Doubles, paid: Doubles, unit: float, basis: Doubles) -> None:
    a, b, c, d, e = basis[0], basis[1], basis[2], basis[3], basis[4]
    for i in range(prices.size):
        x = prices[i] * unit
        a[i], b[i], c[i], d[i], e[i] = _laguerre(x if paid[i] > 0.0 else 1e4)  # there, all are 0


@summing
def _normal_equations(basis: Doubles, cash: Doubles, system: Doubles) -> None:
    """The band, and in the last row the right-hand side."""
    for j in range(_TERMS):
        for k in range(j, _TERMS + 1):
            left, right, total = basis[j], basis[k] if k < _TERMS else cash, 0.0
            for i in range(cash.size):
                total += left[i] * right[i]
            if k < _TERMS:
                system[j, k - j] = total
            else:
                system[k, j] = total


@kernel
def _exercise_earlier(coefficients: Doubles, basis: Doubles, paid: Doubles, cash: Doubles) -> None:
    held = basis[0]
    for j in range(_TERMS):
        weight, row = coefficients[j], basis[j]
        for i in range(cash.size):
            held[i] = weight * row[i] + (held[i] if j else 0.0)
    for i in range(cash.size):
        now, later = paid[i], cash[i]
        cash[i] = now if (now > 0.0) & (now > held[i]) else later


@kernel
def _exercise_once(
    rule: Doubles, unit: float, prices: Doubles, paid: Doubles, cash: Doubles
) -> None:
    """A path that has been exercised has cash above 0."""
    if rule[_TERMS]:
        p, q, r, s, t = rule[0], rule[1], rule[2], rule[3], rule[4]
        for i in range(cash.size):
            a, b, c, d, e = _laguerre(prices[i] * unit)
            now, before, held = paid[i], cash[i], p * a + q * b + r * c + s * d + t * e
            cash[i] = now if (before == 0.0) & (now > held) else before
