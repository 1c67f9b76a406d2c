"""Fitting the value function by backward induction, in three rounds of tasks.

The first places the knots. In the second, each task goes back through the dates: it lays out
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
from mlmc_dist.finance.exercise.basis.splines import Regression
from mlmc_dist.finance.exercise.boundary import BOUNDARY, find_boundary
from mlmc_dist.finance.exercise.bounds_sampler import BoundsSampler, Nesting
from mlmc_dist.finance.exercise.dated import Dated, places_among
from mlmc_dist.finance.exercise.design import Design
from mlmc_dist.finance.exercise.fit_batches import add_up, fit_batches, one_pass
from mlmc_dist.finance.exercise.loops import WIDTH, LoopTile
from mlmc_dist.finance.exercise.stopping import Stopping
from mlmc_dist.finance.exercise.value import ValueFunction

_KNOTS, _COEFFICIENTS, _TASKS = "knots", "coefficients", "tasks"
_SHORT_STEPS = 64  # from here on a step is short enough for one rule
_MOST_RULES = 8
_MOST_TASKS = 2**14
_PILOT = 512
_CELLS_PER_EDGE = 24


@dataclass(frozen=True)
class ValueFit:
    nesting: Nesting
    design: Design
    seed: int
    samples: int | None = None
    """States at each date, over all tasks, in place of the design's."""

    @property
    def stopping(self) -> Stopping:
        return self.nesting.stopping

    def tasks(self, fitted: Arrays) -> Sequence[Callable[[], Arrays]]:
        if _KNOTS not in fitted:
            return [self._place_knots]
        if _COEFFICIENTS not in fitted:
            return [functools.partial(self._induct, fitted[_KNOTS], b) for b in self._batches]
        if BOUNDARY not in fitted and self.stopping.contract.is_one_asset(self.stopping.market):
            return [functools.partial(self._trace, fitted)]
        return []

    def costs(self, fitted: Arrays) -> Sequence[float]:
        if _KNOTS not in fitted or _COEFFICIENTS in fitted:
            return [0.0]
        return [self.cost() / self.task_count()] * self.task_count()

    def merge(self, earlier: Arrays, later: Arrays) -> Arrays:
        return add_up(earlier, later)

    def absorb(self, fitted: Arrays, results: Sequence[Arrays]) -> Arrays:
        sums = dict(functools.reduce(add_up, results))
        tasks = sums.pop(_TASKS, 1)
        return {**fitted, **{name: total / tasks for name, total in sums.items()}}

    def sampler(self, fitted: Arrays) -> BoundsSampler:
        return BoundsSampler(self.nesting, self.function(fitted))

    def function(self, fitted: Arrays) -> ValueFunction:
        knots, coefficients = (Dated(fitted[x], self._places()) for x in (_KNOTS, _COEFFICIENTS))
        return ValueFunction(self.stopping, self.design.layout, knots, coefficients)

    def states(self) -> int:
        """At each date, over all tasks."""
        return self.task_count() * WIDTH * math.ceil(self._batches[0].samples / WIDTH)

    def cost(self) -> float:
        points = self.stopping.inner_points(self._rules())
        return float(self.states() * points * (self.stopping.steps - 1))

    def task_count(self) -> int:
        """In the second round."""
        return len(self._batches)

    def _places(self) -> Doubles:
        return places_among(self.stopping, self.design.kept)

    def _rules(self) -> int:
        return min(math.ceil(_SHORT_STEPS * self.stopping.grid.shares.max() - 1e-9), _MOST_RULES)

    @functools.cached_property
    def _batches(self) -> list[Batch]:
        """As many as leave each enough states to stand alone."""
        states, each = self.samples or self.design.states, self.design.task_states
        return fit_batches(self.seed, "value", 0, states, each, _MOST_TASKS)

    def _tile(self, width: int) -> LoopTile:
        return LoopTile(one_pass(fit_batches(self.seed, "survey", 0, 1, 1)[0]), width)

    def _place_knots(self) -> Arrays:
        return {_KNOTS: self.design.knots(self._tile(_PILOT))}

    def _induct(self, knots: Doubles, batch: Batch) -> Arrays:
        stopping, design, tile = self.stopping, self.design, LoopTile(one_pass(batch), WIDTH)
        shape, places = design.layout.shape, self._places()
        found = Dated(np.zeros((len(knots), *shape)), places)
        latest = Dated(np.zeros((1, *shape)), np.zeros_like(places))
        function = ValueFunction(stopping, design.layout, Dated(knots, places), latest)
        with tile.over(range(stopping.steps, 1, -1)) as date:
            earlier = function.knots.at(tile, date, -1)
            regression = Regression(tile, earlier, shape[1], design.stiffness)
            with design.cover(tile, earlier, date, math.ceil(batch.samples / WIDTH)) as state:
                _, basis = design.layout.basis(tile, stopping, earlier, state, date, -1)
                regression.observe(basis, function.expected(tile, state, date, self._rules()))
            coefficients = regression.coefficients()
            for table in (found, latest):
                table.put(tile, coefficients, date, -1)
        tile.run()
        return {_COEFFICIENTS: found.rows, _TASKS: np.ones(1)}

    def _trace(self, fitted: Arrays) -> Arrays:
        """Where the variance is random, the boundary is that at the variance now."""
        stopping, function, tile = self.stopping, self.function(fitted), self._tile(WIDTH)
        shocks, kept = tile.constant(0.0, stopping.factors), self.design.kept
        shocks[0] = np.linspace(-2.5, 2.5, WIDTH)
        state = np.repeat(stopping.chain.start()[:, None], WIDTH, axis=1)
        prices, gains, held = tile.doubles(3, len(kept))
        with tile.over(range(len(kept))) as row:
            date = tile.look_up(kept, row)
            tile.copy(stopping.chain.scatter(tile, shocks, date)[0], state[0])
            found = function.at(tile, state, date)
            for values, table in zip(found[:3], (prices, gains, held), strict=True):
                tile.put(values, table, row)
        tile.run()
        margins = gains * function.dates()[kept, None] - held
        boundary = find_boundary(stopping, prices, margins, kept)
        edge = 1 + self.design.layout.cells // _CELLS_PER_EDGE  # the fit is poor there
        low, high = fitted[_KNOTS][:-1, [edge, -1 - edge]].T
        boundary[:-1][(boundary[:-1] < low) | (boundary[:-1] > high)] = np.nan
        everywhere = np.interp(self._places(), np.arange(len(kept)), boundary)
        everywhere[kept] = boundary
        return {BOUNDARY: everywhere}
