"""Jumps in a log price, and the grid that is adapted to them (Xia and Giles 2012).

The fine and the coarse path jump at the same times and by the same sizes. A step that holds jumps
is cut at their times, and each piece is a Brownian bridge of its own.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.noise.brownian import Increments
from mlmc_dist.noise.poisson import Poisson


class Pieces(NamedTuple):
    """The parts of the steps that hold jumps, for all the paths in one list."""

    found: Indices
    owners: Indices
    steps: Indices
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

    def running_total(self, grid: TimeGrid) -> Doubles:
        """By time (0 included) and path."""
        tile = self.process.tile
        drifts = -self.process.mean * math.expm1(self.mean + self.std**2 / 2) * grid.shares
        total = tile.doubles(grid.steps + 1)
        tile.do(_total, *self._events(grid), drifts, total)
        return total

    def cut(self, grid: TimeGrid, values: Doubles, volatility: Doubles) -> tuple[Doubles, Pieces]:
        """The b of each step, which is 0 where pieces take the step's place, and those pieces.

        `volatility` is the diffusion's b, on this grid or on a coarser level's.
        """
        tile, arrivals = self.process.tile, self.process.arrivals()
        room, uncut = 2 * len(arrivals.times), tile.doubles(grid.steps)
        pieces = Pieces(np.zeros(1, np.int64), *np.empty((2, room), np.int64), *np.empty((3, room)))
        given = *self._events(grid), self.process.normals("places"), values
        tile.do(_cut, *given, volatility, grid.lengths, uncut, *pieces)
        return uncut, pieces

    def depths(self) -> Singles:
        """A standard exponential for each piece, for the extremum of its bridge."""
        return self.process.exponentials("depths", 2)

    def retime(self, grid: TimeGrid, values: Doubles, mean: Doubles, *, log: bool) -> None:
        """Correct a mean by trapezoids, which takes each jump to be in the middle of its step."""
        self.process.tile.do(_retime, *self._events(grid), grid.shares, values, log, mean)

    def _events(self, grid: TimeGrid) -> tuple[Indices, Indices, Doubles, Doubles, float, float]:
        """Their times are by a clock on which the grid is even: × steps gives the step's number."""
        arrivals = self.process.arrivals()

        def warped() -> Doubles:
            times = np.empty_like(arrivals.times)
            self.process.tile.do(
                _warp, arrivals.found, arrivals.times, grid.knots / grid.end, times
            )
            return times

        times = arrivals.times if grid.is_even else self.process.once(grid.knots.tobytes(), warped)
        return *arrivals._replace(times=times), self.mean, self.std


def given_total(
    noise: Increments, given: Doubles, intensity: float, mean: float, std: float
) -> Doubles:
    """`running_total` over one step, whose count and normal are given."""
    drifts = -intensity * math.expm1(mean + std**2 / 2) * noise.grid.lengths
    total = noise.tile.constant(0.0, 2)
    noise.tile.do(_given, given[0], given[1], mean, std, noise.by_step(drifts), total[1])
    return total


@kernel
def _given(
    counts: Doubles, z: Doubles, mean: float, std: float, drift: Doubles, out: Doubles
) -> None:
    compensation = drift[0, 0]
    for i in range(out.size):
        out[i] = compensation + counts[i] * mean + math.sqrt(counts[i]) * std * z[i]


@kernel
def _warp(found: Indices, times: Doubles, knots: Doubles, warped: Doubles) -> None:
    for e in range(found[0]):
        k, span = 0, len(knots) - 1
        while span > 1:  # a binary search without branches
            half = span // 2
            k, span = k + half * (knots[k + half] <= times[e]), span - half
        within = (times[e] - knots[k]) / (knots[k + 1] - knots[k])
        warped[e] = min((k + within) / (len(knots) - 1), 1 - 1e-15)


@kernel
def _total(
    found: Indices,
    owners: Indices,
    times: Doubles,
    z: Doubles,
    mean: float,
    std: float,
    drifts: Doubles,
    total: Doubles,
) -> None:
    steps = len(total) - 1
    total[:] = 0.0
    for e in range(found[0]):
        total[int(times[e] * steps) + 1, owners[e]] += mean + std * z[e]
    for k in range(steps):
        before, after, drift = total[k], total[k + 1], drifts[k]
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
    volatility: Doubles,
    lengths: Doubles,
    uncut: Doubles,
    made: Indices,
    piece_owners: Indices,
    piece_steps: Indices,
    starts: Doubles,
    ends: Doubles,
    variances: Doubles,
) -> None:
    """`rest` is what the diffusion has still to move within the step, in the time that is left."""
    steps, group, first, n = len(uncut), len(uncut) // len(volatility), 0, 0
    for k in range(steps):
        b, out = volatility[k // group], uncut[k]
        for i in range(out.size):
            out[i] = b[i]
    while first < found[0]:
        i, k, last = owners[first], int(times[first] * steps), first
        x, rest, left = values[k, i], values[k + 1, i] - values[k, i], 1.0
        variance = uncut[k, i] ** 2 * lengths[k]
        while last < found[0] and owners[last] == i and int(times[last] * steps) == k:
            rest -= mean + std * z[last]
            last += 1
        for e in range(first, last):
            after = k + 1 - times[e] * steps
            span = max(left - after, 0.0)
            move = rest * span / left + math.sqrt(variance * span * after / left) * places[e]
            piece_owners[n], piece_steps[n] = i, k
            starts[n], ends[n], variances[n] = x, x + move, variance * span
            x, rest, left, n = x + move + mean + std * z[e], rest - move, after, n + 1
        piece_owners[n], piece_steps[n] = i, k
        starts[n], ends[n], variances[n] = x, x + rest, variance * left
        uncut[k, i], first, n = 0.0, last, n + 1
    made[0] = n


@kernel
def _retime(
    found: Indices,
    owners: Indices,
    times: Doubles,
    z: Doubles,
    mean: float,
    std: float,
    shares: Doubles,
    values: Doubles,
    log: bool,
    average: Doubles,
) -> None:
    steps = len(values) - 1
    for e in range(found[0]):
        i, k = owners[e], int(times[e] * steps)
        size = (mean + std * z[e]) * (1.0 if log else (values[k, i] + values[k + 1, i]) / 2)
        average[i] += size * shares[k] * (k + 0.5 - times[e] * steps)
