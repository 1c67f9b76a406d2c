"""The fitted value function: V(k, x) = max(gain, continuation), discounted to time 0.

The gain is what exercise pays. For one lognormal asset the European value is taken off it, so that
only the premium for early exercise is fitted and sampled: the European value at the stopping time
is a control with a known mean.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import positive_part
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.exercise.basis.layout import Layout
from mlmc_dist.finance.exercise.dated import Dated
from mlmc_dist.finance.exercise.european import european, european_terms
from mlmc_dist.finance.exercise.expectation import expectation
from mlmc_dist.finance.exercise.loops import Counter, LoopTile
from mlmc_dist.finance.exercise.stopping import Stopping
from mlmc_dist.noise.arithmetic import weighted_sum


class Valuation(NamedTuple):
    price: Doubles
    gain: Doubles
    continuation: Doubles
    value: Doubles


@dataclass(frozen=True)
class ValueFunction:
    stopping: Stopping
    layout: Layout
    knots: Dated
    coefficients: Dated
    """Of the continuation value; all 0 at maturity."""

    def dates(self, stride: int = 1) -> Doubles:
        """1 at the dates where exercise is allowed and may pay, and 0 elsewhere."""
        return self.stopping.dates(stride if self.stopping.carry() else self.stopping.steps)

    def coarsened(self) -> "ValueFunction":
        """On every other step."""
        chain = replace(self.stopping.chain, grid=TimeGrid(self.stopping.grid.knots))
        stopping = replace(self.stopping, chain=chain)
        knots, coefficients = self.knots.halved(), self.coefficients.halved()
        return ValueFunction(stopping, self.layout, knots, coefficients)

    def at(self, tile: LoopTile, state: Doubles, date: Counter) -> Valuation:
        stopping, contract = self.stopping, self.stopping.contract
        price, basis = self.layout.basis(tile, stopping, self.knots.at(tile, date), state, date)
        continuation = basis.combine(tile, self.coefficients.at(tile, date))
        control = tile.constant(0.0)
        if stopping.is_lognormal:
            tile.do(european, tile.row(european_terms(stopping), date), state[0], price, control)
        terms = np.column_stack([contract.sign * stopping.discounts(), self.dates()])
        found = Valuation(price, tile.doubles(), continuation, tile.doubles())
        tile.do(_choose, tile.row(terms, date), contract.strike, control, *found)
        return found

    def expected(self, tile: LoopTile, before: Doubles, date: Counter, rules: int) -> Doubles:
        """Record an unbiased estimate of the value at a date, given the state one step before."""
        chain, rows = self.stopping.chain, len(before)

        def value(shocks: Doubles, jumps: Doubles | None = None) -> Doubles:
            return self.at(tile, chain.advance(tile, before, shocks, date, jumps), date).value

        total = expectation(tile, value, rows, rules)
        if (intensities := chain.markov.intensities) is None:
            return total
        # A step seldom holds a jump, so the two cases are estimated apart, and then weighed.
        jumped = tile.reset(tile.doubles())
        with tile.over(range(rules)):
            jumps = cast(Doubles, chain.draw_jumps(tile, date, some=True))

            def with_jumps(shocks: Doubles) -> Doubles:
                for normals, own in zip(shocks[rows:], jumps, strict=True):
                    tile.copy(normals, own[1])
                return value(shocks[:rows], jumps)

            one = expectation(tile, with_jumps, rows + len(intensities), 1)
            tile.copy(weighted_sum(tile, [(1, jumped), (1 / rules, one)]), jumped)
        chances = -np.expm1(-intensities.sum() * chain.grid.lengths)
        tile.do(_mix, tile.row(chances[:, None], date, -1), jumped, total)
        return total


@kernel
def _mix(chance: Doubles, other: Doubles, total: Doubles) -> None:
    for i in range(total.size):
        total[i] += chance[0] * (other[i] - total[i])


@kernel
def _choose(
    terms: Doubles,
    strike: float,
    control: Doubles,
    price: Doubles,
    gain: Doubles,
    continuation: Doubles,
    value: Doubles,
) -> None:
    factor, allowed = terms[0], terms[1]
    for i in range(value.size):
        paid = positive_part(factor * (price[i] - strike)) - control[i]
        held = positive_part(continuation[i])
        gain[i], continuation[i] = paid, held
        value[i] = paid if allowed * paid > held else held
