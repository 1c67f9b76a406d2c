"""Rogers' upper bound, E max(h − λM), with the European option as M (Jain, section 4.3)."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mlmc_dist.core.arrays import Arrays, Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.terms import Batch
from mlmc_dist.finance.exercise.european import european, european_now, european_terms
from mlmc_dist.finance.exercise.fit_batches import add_up, fit_batches
from mlmc_dist.finance.exercise.jain.date_levels import (
    PAIRS,
    DateLevels,
    DateLevelSampler,
    Grid,
    Side,
)
from mlmc_dist.finance.exercise.loops import Counter, LoopTile

_SAMPLES = 10_000
_LARGEST_BATCH = 2500
_CANDIDATES = 17
_ROUNDS = 3  # each narrows the range to two of its sixteen parts
_FIRST_RANGE = (0.0, 4.0)


@dataclass(frozen=True)
class WeightFit:
    """Minimises Jain's eq. 4.13 on the finest level. It is convex in λ, so each round tries a
    range of values on the same paths, and keeps the neighbours of the best."""

    date_levels: DateLevels
    seed: int
    samples: int | None = None
    """Antithetic pairs."""

    def tasks(self, fitted: Arrays) -> Sequence[Callable[[], Arrays]]:
        if len(fitted.get("weights", ())) == _ROUNDS:
            return []
        return [functools.partial(self._try, _candidates(fitted), b) for b in self._batches()]

    def costs(self, fitted: Arrays) -> Sequence[float]:
        return [b.samples * self.date_levels.cost(b.series.term) for b in self._batches()]

    def merge(self, earlier: Arrays, later: Arrays) -> Arrays:
        return add_up(earlier, later)

    def absorb(self, fitted: Arrays, results: Sequence[Arrays]) -> Arrays:
        best = functools.reduce(add_up, results)["bounds"].argmin()
        return {"weights": np.append(fitted.get("weights", ()), _candidates(fitted)[best])}

    def sampler(self, fitted: Arrays) -> DateLevelSampler:
        return DateLevelSampler(self.date_levels, Dual(self.date_levels, fitted["weights"][-1:]))

    def cost(self) -> float:
        return _ROUNDS * sum(self.costs({}))

    def _batches(self) -> list[Batch]:
        samples = self.samples or _SAMPLES
        return fit_batches(self.seed, "weight", self.date_levels.last, samples, _LARGEST_BATCH)

    def _try(self, weights: Doubles, batch: Batch) -> Arrays:
        tile, grid = (
            LoopTile(batch, min(PAIRS, batch.samples)),
            self.date_levels.grid(self.date_levels.last),
        )
        sides = [Side(self.date_levels.last, grid > 0)] * len(weights)
        paid = Dual(self.date_levels, weights).pay(tile, grid, sides).reshape(len(weights), 2, -1)
        readers = [[tile.measure(half) for half in pair] for pair in paid]
        tile.run()
        return {"bounds": np.array([sum(read().mean for read in pair) for pair in readers])}


def _candidates(fitted: Arrays) -> Doubles:
    low, high = _FIRST_RANGE
    for best in fitted.get("weights", ()):
        gap = (high - low) / (_CANDIDATES - 1)
        low, high = best - gap, best + gap
    return np.linspace(low, high, _CANDIDATES)


@dataclass(frozen=True)
class Dual:
    date_levels: DateLevels
    weights: Doubles
    """λ: one for all sides, or one for each."""

    def pay(self, tile: LoopTile, grid: Grid, sides: Sequence[Side]) -> Doubles:
        stopping = self.date_levels.stopping
        best = tile.reset(tile.doubles(len(sides), 2), -math.inf).reshape(len(sides), -1)
        allowed = np.column_stack([side.allowed for side in sides])
        weights = np.broadcast_to(self.weights, len(sides)).copy()
        with self.date_levels.simulate(tile, grid) as pairs:
            terms = tile.row(european_terms(stopping)[grid], pairs.date)
            value = tile.doubles(2).reshape(-1)
            tile.do(european, terms, pairs.logs, pairs.prices, value)
            hedge = weights, european_now(stopping), value
            tile.do(_keep_largest, allowed.astype(float), pairs.date, *hedge, pairs.paid, best)
        return best


@kernel
def _keep_largest(
    allowed: Doubles,
    date: Counter,
    weights: Doubles,
    start: float,
    value: Doubles,
    paid: Doubles,
    best: Doubles,
) -> None:
    for side in range(len(best)):
        if allowed[date[0], side]:
            weight, out = weights[side], best[side]
            for i in range(out.size):
                hedged, so_far = paid[i] - weight * (value[i] - start), out[i]
                out[i] = so_far if hedged <= so_far else hedged
