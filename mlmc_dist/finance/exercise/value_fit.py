"""Fitting the value function by backward induction, in three rounds of tasks.

The first places the knots. In the second, each task goes back through the dates: it scatters
fresh states, estimates the next date's value from each, and regresses that on the basis
(Tsitsiklis and Van Roy's value iteration). No path is kept, so a task needs a few hundred states
of memory. The tasks' coefficients are averaged. The third round traces the exercise boundary.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mlmc_dist.core.arrays import Arrays, Doubles
from mlmc_dist.core.terms import Batch
from mlmc_dist.finance.exercise.boundary import BOUNDARY, find_boundary
from mlmc_dist.finance.exercise.bounds_sampler import BoundsSampler, Nesting
from mlmc_dist.finance.exercise.features import Features, describe
from mlmc_dist.finance.exercise.fit_batches import fit_batches, one_pass
from mlmc_dist.finance.exercise.loops import WIDTH, LoopTile
from mlmc_dist.finance.exercise.splines import Basis, Regression
from mlmc_dist.finance.exercise.stopping import Stopping
from mlmc_dist.finance.exercise.value import ValueFunction

_CELLS = 24
_ONE_ASSET_CELLS = 128
_STATES_PER_UNKNOWN = 16
_TASK_STATES = 2**17  # over all dates: where dates are few, each can afford more
_TASKS = 4
_SHORT_STEPS = 64  # from here on a step is short enough for one rule
_MOST_RULES = 8
_SURVEY = 512
_OUTLIERS = 3  # of the survey, on each side
_SURVEYED = 2.5  # deviations of the design that this leaves, on each side
_DENSE = 1.2  # deviations, within which states are plentiful


@dataclass(frozen=True)
class ValueFit:
    nesting: Nesting
    seed: int
    samples: int | None = None
    """States at each date, over all tasks."""

    @property
    def stopping(self) -> Stopping:
        return self.nesting.stopping

    def tasks(self, fitted: Arrays) -> Sequence[Callable[[], Arrays]]:
        if "knots" not in fitted:
            return [self._place_knots]
        if "coefficients" not in fitted:
            return [functools.partial(self._induct, fitted["knots"], b) for b in self._batches()]
        if BOUNDARY not in fitted and self.stopping.contract.is_one_asset(self.stopping.market):
            return [functools.partial(self._trace, fitted)]
        return []

    def absorb(self, fitted: Arrays, results: Sequence[Arrays]) -> Arrays:
        means = {name: np.mean([one[name] for one in results], axis=0) for name in results[0]}
        return {**fitted, **means}

    def sampler(self, fitted: Arrays) -> BoundsSampler:
        return BoundsSampler(self.nesting, self.function(fitted))

    def function(self, fitted: Arrays) -> ValueFunction:
        return ValueFunction(self.stopping, fitted["knots"], fitted["coefficients"])

    def cost(self) -> float:
        states = sum(WIDTH * math.ceil(batch.samples / WIDTH) for batch in self._batches())
        points = self.stopping.inner_points(self._rules())
        return float(states * points * (self.stopping.steps - 1))

    def _cells(self) -> int:
        """A cell much wider than one step's move blurs the small gain from exercising now."""
        most = _CELLS if self.stopping.market.assets > 1 else _ONE_ASSET_CELLS
        return min(max(round(3 / math.sqrt(self.stopping.grid.shares.min())), _CELLS), most)

    def _rules(self) -> int:
        return min(math.ceil(_SHORT_STEPS * self.stopping.grid.shares.max() - 1e-9), _MOST_RULES)

    def _batches(self) -> list[Batch]:
        unknowns = (self._cells() + 2) * Features.of(self.stopping).size
        each = max(_STATES_PER_UNKNOWN * unknowns, _TASK_STATES // self.stopping.steps)
        return fit_batches(self.seed, "value", 0, self.samples or _TASKS * each, each)

    def _tile(self, width: int) -> LoopTile:
        return LoopTile(one_pass(fit_batches(self.seed, "survey", 0, 1, 1)[0]), width)

    def _place_knots(self) -> Arrays:
        stopping, tile = self.stopping, self._tile(_SURVEY)
        shocks, prices = tile.normals(stopping.factors), tile.doubles(stopping.steps + 1)
        with tile.over(range(stopping.steps + 1)) as date:
            state = stopping.chain.scatter(tile, shocks, date)
            tile.put(describe(tile, stopping, state, date)[0], prices, date)
        tile.run()
        prices.sort()
        return {"knots": _knots(stopping, prices[:, [_OUTLIERS, -1 - _OUTLIERS]], self._cells())}

    def _induct(self, knots: Doubles, batch: Batch) -> Arrays:
        stopping, tile = self.stopping, LoopTile(one_pass(batch), WIDTH)
        features = Features.of(stopping).size
        coefficients = np.zeros((stopping.steps + 1, self._cells() + 2, features))
        function = ValueFunction(stopping, knots, coefficients)
        with tile.over(range(stopping.steps, 1, -1)) as date:
            earlier = tile.row(knots, date, -1)
            regression = Regression(tile, earlier, features)
            with tile.over(range(math.ceil(batch.samples / WIDTH))):
                state = stopping.chain.scatter(tile, tile.normals(stopping.factors), date, -1)
                basis = Basis.at(tile, earlier, *describe(tile, stopping, state, date, -1))
                regression.observe(basis, function.expected(tile, state, date, self._rules()))
            tile.put(regression.coefficients(), coefficients, date, -1)
        tile.run()
        return {"coefficients": coefficients}

    def _trace(self, fitted: Arrays) -> Arrays:
        """Where the variance is random, the boundary is that at the variance now."""
        stopping, function, tile = self.stopping, self.function(fitted), self._tile(WIDTH)
        shocks = tile.constant(0.0, stopping.factors)
        shocks[0] = np.linspace(-2.5, 2.5, WIDTH)
        state = np.repeat(stopping.chain.start()[:, None], WIDTH, axis=1)
        prices, gains, held = tile.doubles(3, stopping.steps + 1)
        with tile.over(range(stopping.steps + 1)) as date:
            tile.copy(stopping.chain.scatter(tile, shocks, date)[0], state[0])
            found = function.at(tile, state, date)
            for values, table in zip(found[:3], (prices, gains, held), strict=True):
                tile.put(values, table, date)
        tile.run()
        margins = gains * function.dates()[:, None] - held
        boundary = find_boundary(stopping, prices, margins)
        edge = 1 + self._cells() // _CELLS  # the fit is poor there, and a straight line beyond
        low, high = function.knots[:-1, [edge, -1 - edge]].T
        boundary[:-1][(boundary[:-1] < low) | (boundary[:-1] > high)] = np.nan
        return {BOUNDARY: boundary}


def _knots(stopping: Stopping, ranges: Doubles, cells: int) -> Doubles:
    """Knots over each date's range of prices, closest near the strike, where the value bends."""
    contract, market = stopping.contract, stopping.market
    strike = np.clip(contract.strike, ranges[:, :1], ranges[:, 1:])
    if positive := bool(ranges.min() > 0):
        ranges, strike = np.log(ranges), np.log(strike)
    deviation = max(float(ranges[-1, 1] - ranges[-1, 0]) / 7, 1e-9)
    left = 1 - stopping.grid.fractions[:, None] + 1 / 256
    # A strong drift confines the bend to within σ² / |r − q| of the strike.
    end = stopping.times[-1:]
    drift = abs(market.model.interest(end) - stopping.chain.markov.yields(end)).max()
    confinement = min(drift / max(market.deviation, 1e-9), 16)
    focus = deviation / (1 / np.sqrt(left) + confinement)
    # Fine cells where states are scarce fit noise, which the lines beyond the knots then amplify
    # from date to date. So cells widen as the design's density at the strike falls.
    middle, half = ranges.mean(axis=1, keepdims=True), np.diff(ranges) / 2 + 1e-12
    distance = _SURVEYED * np.minimum(abs(strike - middle) / half, 1)
    focus *= np.exp(distance**2 - _DENSE**2).clip(min=1)
    ends = np.arcsinh((ranges - strike) / focus)
    length = np.diff(ends).clip(min=1e-6)
    knots: Doubles = strike + focus * np.sinh(
        ends[:, :1] + length * np.arange(-1, cells + 2) / cells
    )
    return np.exp(knots) if positive else knots
