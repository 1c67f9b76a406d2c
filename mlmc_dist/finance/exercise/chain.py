"""A model as a Markov chain: its own step from any state, and where its states are likely to lie.

A state has a row for each log price, and then one for each variance that is random.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import exp, positive_part
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.exercise.loops import Counter, LoopTile
from mlmc_dist.finance.market import Market
from mlmc_dist.finance.models.traits import Markov, Scheme
from mlmc_dist.noise.brownian import Increments

Shocks = NDArray[Any]
"""Independent standard normals by factor and path, in either precision."""

HEAD_START = 0.2
"""Of the maturity. The first dates too need states on both sides of the spot."""

_VARIANCE_REACH = 4
_INFLATION = 1.25
_LEAST_DEVIATION = 1e-4


@dataclass(frozen=True)
class _OneStep(Increments):
    """The step of the grid that ends on the date that a loop has reached."""

    tile: LoopTile
    date: Counter

    def by_step(self, *columns: Doubles | float) -> Doubles:
        return self.tile.row(super().by_step(*columns), self.date, -1)[None]


class VarianceRange(NamedTuple):
    """ln(v + floor) seldom lies further than `radius` from `middle`."""

    floor: float
    middle: float
    radius: float

    @property
    def largest(self) -> float:
        return math.exp(self.middle + self.radius) - self.floor


@dataclass(frozen=True)
class Chain:
    market: Market
    markov: Markov
    grid: TimeGrid

    @property
    def scheme(self) -> Scheme:
        return self.market.traits.best_scheme

    @property
    def has_variances(self) -> bool:
        return len(self.market.correlation) > self.market.assets

    def start(self) -> Doubles:
        return self.market.model.start(self.scheme)

    def started(self, tile: LoopTile) -> Doubles:
        """Record a state that begins each pass at the start."""
        state = tile.doubles(len(self.market.correlation))
        for row, start in zip(state, self.start(), strict=True):
            tile.reset(row, start)
        return state

    def advance(
        self,
        tile: LoopTile,
        state: Doubles,
        shocks: Shocks,
        date: Counter,
        jumps: Doubles | None = None,
    ) -> Doubles:
        """Record the state at the date, from that one step before. By default nothing jumps."""
        if jumps is None and self.markov.intensities is not None:
            jumps = tile.constant(0.0, self.market.assets, 2)
        correlation, both = self.market.correlation, tile.doubles(len(state), 2)
        mixed = _mixed(tile, correlation, shocks)[:, None]
        tile.do(_load, state, both)
        noise = _OneStep(tile, self.grid, correlation, mixed, self.grid.roots, date, jumps=jumps)
        paths = self.market.model.evolve(both, noise, self.scheme)
        if len(state) == 1:
            return paths[0].values[1:]
        after = tile.doubles(len(state))
        for k, row in enumerate(after):
            tile.copy((paths[k].values if k < len(paths) else both[k])[1], row)
        return after

    def draw_jumps(self, tile: LoopTile, date: Counter, *, some: bool = False) -> Doubles | None:
        """Record the jumps of the step to the date; with `some`, given that there are any."""
        if (intensities := self.markov.intensities) is None:
            return None
        jumps, means = tile.doubles(len(intensities), 2), np.outer(self.grid.lengths, intensities)
        draws = tile.exponentials(len(intensities)), tile.normals(len(intensities))
        tile.do(_count_jumps, tile.row(means, date, -1), some, *draws, tile.doubles(), jumps)
        return jumps

    def scatter(self, tile: LoopTile, shocks: Shocks, date: Counter, offset: int = 0) -> Doubles:
        """Record states that cover those of a date with room to spare: a regression's design.

        Variances fill their whole range at every price, so no polynomial is extrapolated.
        """
        times, assets = self.grid.times, self.market.assets
        centre = self.markov.envelope(times)[0]
        deviation = self.markov.envelope(times + HEAD_START * times[-1])[1]
        table = np.stack([centre, _INFLATION * deviation + _LEAST_DEVIATION], axis=1)
        state = tile.doubles(len(shocks))
        mixed = _mixed(tile, self.market.correlation[:assets, :assets], shocks[:assets])
        tile.do(_scatter, tile.row(table, date, offset), mixed, state[:assets])
        if self.has_variances:
            tile.do(_fill_range, *self.polynomial_range, shocks[assets:], state[assets:])
        return state

    @functools.cached_property
    def polynomial_range(self) -> VarianceRange:
        return self._variance_range(self.market.volatility**2 / 4)

    @functools.cached_property
    def spline_range(self) -> VarianceRange:
        """The value is smooth down to a variance of 0, so cells need not shrink below the mean."""
        (centre, deviation), end = self._volatilities(), self.grid.end
        # A skewed variance makes the first too large, and jumps the second.
        of_price = self.markov.envelope(np.array([end]))[1][0, 0] ** 2 / end if end else math.inf
        return self._variance_range(min(float(np.mean(centre**2 + deviation**2)), of_price))

    def _variance_range(self, floor: float) -> VarianceRange:
        (centre, deviation), floor = self._volatilities(), floor + 1e-12
        low = math.log(max(0, (centre - _VARIANCE_REACH * deviation).min()) ** 2 + floor)
        high = math.log((centre + _VARIANCE_REACH * deviation).max() ** 2 + floor)
        return VarianceRange(floor, (low + high) / 2, (high - low) / 2 + 1e-3)

    def _volatilities(self) -> tuple[Doubles, Doubles]:
        centre, deviation = self.markov.envelope(np.linspace(0, self.grid.end, 17))
        return centre[:, self.market.assets :], deviation[:, self.market.assets :]


def _root(correlation: Doubles) -> Doubles:
    """Cholesky's factor, with a column of zeros for a factor that the earlier ones explain."""
    rest, root = correlation.copy(), np.zeros_like(correlation)
    for k in range(len(rest)):
        if rest[k, k] > 1e-10:
            root[k:, k] = rest[k:, k] / math.sqrt(rest[k, k])
            rest -= np.outer(root[:, k], root[:, k])
    return root


def _mixed(tile: LoopTile, correlation: Doubles, shocks: Shocks) -> Shocks:
    if np.count_nonzero(correlation) == len(correlation):
        return shocks
    mixed = tile.reset(tile.doubles(len(shocks)))
    tile.do(_add_mixed, _root(correlation), shocks, mixed)
    return mixed


@kernel
def _count_jumps(
    means: Doubles, some: bool, heights: Singles, normals: Singles, owed: Doubles, jumps: Doubles
) -> None:
    """By inversion from the upper tail, asset by asset. While a jump is still `owed`, an asset has
    none only if a later one has some."""
    owed[:] = some
    for a in range(len(means)):
        mean, counts = means[a], jumps[a, 0]
        left = 0.0
        for later in range(a, len(means)):
            left += means[later]
        any_here, any_left = -math.expm1(-mean), -math.expm1(-left)
        for i in range(counts.size):
            counts[i] = exp(-np.float64(heights[a, i])) * (any_left if owed[i] else 1.0)
            jumps[a, 1, i] = normals[a, i]
        for i in range(counts.size):
            n, beyond, chance = 0, any_here, 1 - any_here
            while counts[i] <= beyond and chance > 0.0 and mean > 0.0:
                n += 1
                chance *= mean / n
                beyond -= chance
            counts[i], owed[i] = n, 0.0 if n else owed[i]


@kernel
def _load(state: Doubles, both: Doubles) -> None:
    for j in range(len(state)):
        row, out = state[j], both[j, 0]
        for i in range(out.size):
            out[i] = row[i]


@kernel
def _add_mixed(loadings: Doubles, shocks: Shocks, total: Doubles) -> None:
    for j in range(len(total)):
        for k in range(j + 1):
            weight, z, out = loadings[j, k], shocks[k], total[j]
            if weight != 0:
                for i in range(out.size):
                    out[i] += weight * z[i]


@kernel
def _scatter(place: Doubles, mixed: Shocks, logs: Doubles) -> None:
    for j in range(len(logs)):
        centre, deviation, z, out = place[0, j], place[1, j], mixed[j], logs[j]
        for i in range(out.size):
            out[i] = centre + deviation * z[i]


@kernel
def _fill_range(
    floor: float, middle: float, radius: float, shocks: Shocks, variances: Doubles
) -> None:
    for j in range(len(variances)):
        z, out = shocks[j], variances[j]
        for i in range(out.size):
            place = min(max(0.6 * z[i], -1.0), 1.0)
            out[i] = positive_part(exp(middle + radius * place) - floor)
