"""Levels of exercise dates for one lognormal asset, on antithetic paths (Jain, section 4.4)."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import exp, positive_part
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.reductions import SufficientStats
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Batch, Term
from mlmc_dist.finance.exercise.loops import Counter, LoopTile
from mlmc_dist.finance.exercise.stopping import HALVING, Stopping
from mlmc_dist.noise.arithmetic import weighted_sum
from mlmc_dist.noise.outputs import measure

Grid = NDArray[np.int64]
"""A level's dates as indices into the finest level's, after a 0 for the start."""

PAIRS = 512
"""Antithetic pairs in a tile."""

_BATCH_STEPS = 2**23
_LEAST_RATIO = 16
_FEWEST_DATES = 3


class Pairs(NamedTuple):
    """Paths at one date: first the originals, and then the antithetic ones."""

    date: Counter
    logs: Doubles
    prices: Doubles
    paid: Doubles
    """What exercise pays, discounted."""


@dataclass(frozen=True)
class DateLevels:
    """Each level keeps every `refinement`-th date of the next, counted back from maturity."""

    stopping: Stopping
    refinement: int

    @property
    def last(self) -> int:
        return next(k for k in range(64) if self.refinement**k >= self.stopping.steps)

    def grid(self, level: int, stride: int = 1) -> Grid:
        stride *= self.refinement ** (self.last - level)
        return np.append(0, np.arange(self.stopping.steps, 0, -stride)[::-1])

    def spaced_levels(self) -> tuple[int, ...]:
        """A correction's variance falls only like √h, so levels close together do not pay."""
        levels = [self.last]
        for level in reversed(range(self.last)):
            apart = self.refinement ** (levels[-1] - level) >= _LEAST_RATIO
            if apart and len(self.grid(level)) > _FEWEST_DATES:
                levels.append(level)
        return tuple(levels[::-1])

    def cost(self, term: Term) -> float:
        return 2.0 * (len(self.grid(term.fine)) - 1)

    def hierarchy(self) -> Hierarchy:
        last, scale = self.last, self.stopping.scale()
        return Hierarchy(self.cost, self.refinement, last_level=last, exact_level=last, scale=scale)

    @contextlib.contextmanager
    def simulate(self, tile: LoopTile, grid: Grid, *, backward: bool = False) -> Iterator[Pairs]:
        """Repeat the block at each date. Backward paths come from a Brownian bridge.

        The model declares the law of its logarithm: a Brownian motion on the clock of its variance.
        """
        stopping, contract = self.stopping, self.stopping.contract
        centre, deviation = (x[:, 0] for x in stopping.chain.markov.envelope(stopping.times[grid]))
        clock = deviation**2
        memory, variance = np.ones(len(grid)), np.diff(clock, prepend=0)
        if backward:
            memory = np.append(clock[:-1] / clock[1:].clip(min=1e-300), 0)
            variance = clock * (1 - memory)
        factor = contract.sign * stopping.discounts()[grid]
        table = np.column_stack([memory, np.sqrt(variance), centre, factor])
        motion, dates = tile.reset(tile.doubles()), range(1, len(grid))
        with tile.over(dates[::-1] if backward else dates) as date:
            pairs = Pairs(date, *tile.doubles(3, 2).reshape(3, -1))
            terms = tile.row(table, date)
            tile.do(_move, terms, tile.normals(), contract.strike, motion, *pairs[1:])
            yield pairs


class Side(NamedTuple):
    level: int
    allowed: NDArray[np.bool_]
    """Whether it may exercise, at each date of the paths' grid."""


class Bound(Protocol):
    def pay(self, tile: LoopTile, grid: Grid, sides: Sequence[Side]) -> Doubles:
        """Record the bound's sample, by side and path."""


@dataclass(frozen=True)
class DateLevelSampler:
    date_levels: DateLevels
    bound: Bound

    def cost(self, term: Term) -> float:
        return self.date_levels.cost(term)

    def batch_size(self, term: Term) -> int:
        return PAIRS * max(1, int(_BATCH_STEPS / (PAIRS * self.cost(term))))

    def sample(self, batch: Batch) -> SufficientStats:
        date_levels, tile = self.date_levels, LoopTile(batch, min(PAIRS, batch.samples))
        levels = [level for level in batch.series.term if level is not None]
        grid, strides = (
            date_levels.grid(levels[0]),
            (1, 2) if date_levels.stopping.is_american else (1,),
        )
        sides = [Side(k, np.isin(grid, date_levels.grid(k, s))) for k in levels for s in strides]
        outputs = []
        for paid in self.bound.pay(tile, grid, sides).reshape(len(levels), len(strides), 2, -1):
            full, *halved = (weighted_sum(tile, [(0.5, x) for x in pair]) for pair in paid)
            losses = {HALVING: weighted_sum(tile, [(1, full), (-1, halved[0])])} if halved else {}
            outputs.append({PRICE: full, **losses})
        return measure(tile, *outputs)


@kernel
def _move(
    terms: Doubles,
    shocks: Singles,
    strike: float,
    motion: Doubles,
    logs: Doubles,
    prices: Doubles,
    paid: Doubles,
) -> None:
    memory, deviation, centre, factor = terms[0], terms[1], terms[2], terms[3]
    antithetic = logs[motion.size :]
    for i in range(motion.size):
        motion[i] = memory * motion[i] + deviation * shocks[i]
        logs[i], antithetic[i] = centre + motion[i], centre - motion[i]
    for i in range(logs.size):
        prices[i] = exp(logs[i])
        paid[i] = positive_part(factor * (prices[i] - strike))
