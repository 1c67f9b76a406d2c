"""A model as a Markov chain: its own step from any state, and where its states are likely to lie.

A state has a row for each log price, and then one for each variance that is random.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import exp, positive_part
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.exercise.loops import Counter, LoopTile
from mlmc_dist.finance.market import Market
from mlmc_dist.finance.models.traits import Markov, Scheme
from mlmc_dist.noise.brownian import Increments

Shocks = NDArray[Any]
"""Independent standard normals by factor and path, in either precision."""

_HEAD_START = 0.2  # of the maturity: the first dates too need states on both sides of the spot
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

    def advance(self, tile: LoopTile, state: Doubles, shocks: Shocks, date: Counter) -> Doubles:
        """Record the state at the date, from that one step before."""
        correlation, both = self.market.correlation, tile.doubles(len(state), 2)
        mixed = _mixed(tile, correlation, shocks)[:, None]
        tile.do(_load, state, both)
        noise = _OneStep(tile, self.grid, correlation, mixed, self.grid.roots, date)
        paths = self.market.model.evolve(both, noise, self.scheme)
        if len(state) == 1:
            return paths[0].values[1:]
        after = tile.doubles(len(state))
        for k, row in enumerate(after):
            tile.copy((paths[k].values if k < len(paths) else both[k])[1], row)
        return after

    def scatter(self, tile: LoopTile, shocks: Shocks, date: Counter, offset: int = 0) -> Doubles:
        """Record states that cover those of a date with room to spare: a regression's design.

        Variances fill their whole range at every price, so no polynomial is extrapolated.
        """
        times, assets = self.grid.times, self.market.assets
        centre = self.markov.envelope(times)[0]
        deviation = self.markov.envelope(times + _HEAD_START * times[-1])[1]
        table = np.stack([centre, _INFLATION * deviation + _LEAST_DEVIATION], axis=1)
        state = tile.doubles(len(shocks))
        mixed = _mixed(tile, self.market.correlation[:assets, :assets], shocks[:assets])
        tile.do(_scatter, tile.row(table, date, offset), mixed, state[:assets])
        if self.has_variances:
            tile.do(_fill_range, *self.variance_range(), shocks[assets:], state[assets:])
        return state

    def variance_range(self) -> VarianceRange:
        times = np.linspace(0, self.grid.end, 17)
        centre, deviation = (x[:, self.market.assets :] for x in self.markov.envelope(times))
        floor = self.market.volatility**2 / 4 + 1e-12
        low = math.log(max(0, (centre - _VARIANCE_REACH * deviation).min()) ** 2 + floor)
        high = math.log((centre + _VARIANCE_REACH * deviation).max() ** 2 + floor)
        return VarianceRange(floor, (low + high) / 2, (high - low) / 2 + 1e-3)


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
