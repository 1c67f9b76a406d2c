"""Jumps in a log price, and the grid that is adapted to them (Xia and Giles 2012).

The fine and the coarse path jump at the same times and by the same sizes. A step that holds jumps
is cut at their times, and each piece is a Brownian bridge of its own.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.noise.poisson import Indices, Poisson


class Pieces(NamedTuple):
    """The parts of the steps that hold jumps, for all the paths in one list."""

    found: Indices
    owners: Indices
    starts: Doubles
    ends: Doubles
    variances: Doubles
    """b² × the piece's duration."""


@dataclass(frozen=True)
class Jumps:
    """A compound Poisson process with normal sizes, less the drift that compensates it."""

    process: Poisson
    mean: float
    std: float

    def running_total(self, steps: int) -> Doubles:
        """By date (0 included) and path."""
        tile = self.process.tile
        drift = -self.process.mean * math.expm1(self.mean + self.std**2 / 2) / steps
        total = tile.doubles(steps + 1)
        tile.do(_total, *self._events(), drift, total)
        return total

    def cut(self, values: Doubles, volatility: float, step: float) -> tuple[Doubles, Pieces]:
        """The b of each step, which is 0 where pieces take the step's place, and those pieces."""
        tile, arrivals = self.process.tile, self.process.arrivals()
        room, spread = 2 * len(arrivals.times), tile.doubles(len(values) - 1)
        pieces = Pieces(np.zeros(1, np.int64), np.empty(room, np.int64), *np.empty((3, room)))
        given = *self._events(), self.process.normals("places"), values
        tile.do(_cut, *given, volatility, step, spread, *pieces)
        return spread, pieces

    def depths(self) -> Singles:
        """A standard exponential for each piece, for the extremum of its bridge."""
        return self.process.exponentials("depths", 2)

    def retime(self, values: Doubles, mean: Doubles, *, log: bool) -> None:
        """Correct a mean by trapezoids, which takes each jump to be in the middle of its step."""
        self.process.tile.do(_retime, *self._events(), values, log, mean)

    def _events(self) -> tuple[Indices, Indices, Doubles, Doubles, float, float]:
        return *self.process.arrivals(), self.mean, self.std


@kernel
def _total(
    found: Indices,
    owners: Indices,
    times: Doubles,
    z: Doubles,
    mean: float,
    std: float,
    drift: float,
    total: Doubles,
) -> None:
    steps = len(total) - 1
    total[:] = 0.0
    for e in range(found[0]):
        total[int(times[e] * steps) + 1, owners[e]] += mean + std * z[e]
    for k in range(steps):
        before, after = total[k], total[k + 1]
        for i in range(after.size):
            after[i] += before[i] + drift


@kernel
def _cut(
    found: Indices,
    owners: Indices,
    times: Doubles,
    z: Doubles,
    mean: float,
    std: float,
    places: Singles,
    values: Doubles,
    volatility: float,
    step: float,
    spread: Doubles,
    made: Indices,
    piece_owners: Indices,
    starts: Doubles,
    ends: Doubles,
    variances: Doubles,
) -> None:
    """`rest` is what the diffusion has still to move within the step, in the time that is left."""
    steps, variance, first, n = len(spread), volatility * volatility * step, 0, 0
    spread[:] = volatility
    while first < found[0]:
        i, k, last = owners[first], int(times[first] * steps), first
        x, rest, left = values[k, i], values[k + 1, i] - values[k, i], 1.0
        while last < found[0] and owners[last] == i and int(times[last] * steps) == k:
            rest -= mean + std * z[last]
            last += 1
        for e in range(first, last):
            after = k + 1 - times[e] * steps
            span = max(left - after, 0.0)
            move = rest * span / left + math.sqrt(variance * span * after / left) * places[e]
            piece_owners[n], starts[n], ends[n], variances[n] = i, x, x + move, variance * span
            x, rest, left, n = x + move + mean + std * z[e], rest - move, after, n + 1
        piece_owners[n], starts[n], ends[n], variances[n] = i, x, x + rest, variance * left
        spread[k, i], first, n = 0.0, last, n + 1
    made[0] = n


@kernel
def _retime(
    found: Indices,
    owners: Indices,
    times: Doubles,
    z: Doubles,
    mean: float,
    std: float,
    values: Doubles,
    log: bool,
    average: Doubles,
) -> None:
    steps = len(values) - 1
    for e in range(found[0]):
        i, k = owners[e], int(times[e] * steps)
        size = (mean + std * z[e]) * (1.0 if log else (values[k, i] + values[k + 1, i]) / 2)
        average[i] += size * ((k + 0.5) / steps - times[e])
