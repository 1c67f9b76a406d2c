"""A price's paths on a grid: what a model hands to a contract."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import ArrayLike

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import positive_part
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.paths.jumps import Jumps
from mlmc_dist.noise.arithmetic import elementwise, exponential, logarithm, product, take_rows
from mlmc_dist.noise.brownian import Increments, Noise
from mlmc_dist.noise.tile import Tile

Loadings = Mapping[int, Doubles]
"""For each Brownian factor k that moves X, the b in dX = a dt + Σ b dW(k), by step and path."""


class Jumping(NamedTuple):
    """One asset's log price, as the sum of a diffusion and its jumps."""

    diffusion: "Path"
    jumps: Jumps


@dataclass(frozen=True)
class Path:
    """X on the grid, by time (0 included) and path. X is the price, or its logarithm if `log`.

    The coefficients are functions, so that only a contract that needs them pays for them.
    """

    tile: Tile
    grid: TimeGrid
    values: Doubles
    log: bool
    find_loadings: Callable[[], Loadings]
    find_last_drift: Callable[[], Doubles]
    parts: Jumping | None = None
    """Without them, a jump is spread over its step, which leaves a bias of order h."""
    find_realised: Callable[[], Doubles] | None = None
    """The b that each step took on the asset's own factor, if it looked ahead to the step's end."""
    conditional: bool = False
    """It is a conditional scheme's, whose bridges take that b as well."""
    leaps: Increments | None = None
    """Its noise, if it went from knot to knot. Its `loadings` then say nothing of a finer grid."""

    @property
    def steps(self) -> int:
        return len(self.values) - 1

    @functools.cached_property
    def loadings(self) -> Loadings:
        return self.find_loadings()

    @functools.cached_property
    def last_drift(self) -> Doubles:
        """The drift a over the last step, without any dividend at its end."""
        return self.find_last_drift()

    def own_loading(self, asset: int) -> Doubles:
        """The b by which the asset's own Brownian motion moved X, given all else."""
        return self.find_realised() if self.find_realised else self.loadings[asset]

    @functools.cached_property
    def bridge_loadings(self) -> Loadings:
        """For a bridge, which knows both ends of its step."""
        if self.conditional and self.find_realised:
            return dict.fromkeys(self.loadings, self.find_realised())
        return self.loadings

    def increments(self, noise: Noise) -> Increments:
        """The noise that drove it."""
        return self.leaps or noise.increments(self.grid)

    def level(self, price: float) -> float:
        """The value of X at a price."""
        if not self.log:
            return price
        return math.log(price) if price > 0 else -math.inf

    def at(self, dates: ArrayLike) -> Doubles:
        """X by date and path."""
        return take_rows(self.tile, self.values, self.grid.rows(dates))

    def observe(self, dates: ArrayLike | None = None) -> Doubles:
        """The price by date and path; without dates, at the end alone."""
        seen = self.values[-1:] if dates is None else self.at(dates)
        return exponential(self.tile, seen) if self.log else seen

    def as_prices(self, correlation: Doubles) -> "Path":
        """The path of the price itself, with its coefficients by Itô's formula."""
        if not self.log:
            return self
        prices = exponential(self.tile, self.values)

        def loadings() -> Loadings:
            return {k: product(self.tile, b, prices[:-1]) for k, b in self.loadings.items()}

        def last_drift() -> Doubles:
            variance = _local_variance(self.tile, last_step(self.loadings), correlation)
            return elementwise(self.tile, _price_drift, prices[-2], self.last_drift, variance[0])

        return Path(self.tile, self.grid, prices, False, loadings, last_drift)

    def as_logs(self, correlation: Doubles) -> "Path":
        """The path of the price's logarithm, with its coefficients by Itô's formula."""
        if self.log:
            return self

        def loadings() -> Loadings:
            before = self.values[:-1]
            return {k: elementwise(self.tile, _ratio, b, before) for k, b in self.loadings.items()}

        def last_drift() -> Doubles:
            variance = _local_variance(self.tile, last_step(logs.loadings), correlation)
            return elementwise(self.tile, _log_drift, self.values[-2], self.last_drift, variance[0])

        values = logarithm(self.tile, self.values)
        logs = Path(self.tile, self.grid, values, True, loadings, last_drift)
        return logs


def last_step(loadings: Loadings) -> Loadings:
    return {factor: loading[-1:] for factor, loading in loadings.items()}


def _local_variance(tile: Tile, loadings: Loadings, correlation: Doubles) -> Doubles:
    """b² = Σ ρ(j, k) b(j) b(k), by step and path."""
    first, *rest = loadings.items()
    total = product(tile, first[1], first[1])
    for count, (j, b) in enumerate(rest, 1):
        for k, other in [first, *rest[:count]]:
            if weight := float(correlation[j, k]) * (1 if j == k else 2):
                tile.do(_add_product, weight, b.reshape(-1), other.reshape(-1), total.reshape(-1))
    return total


def local_volatility(tile: Tile, loadings: Loadings, correlation: Doubles) -> Doubles:
    """b, by step and path, up to its sign."""
    if len(loadings) == 1:
        return next(iter(loadings.values()))
    return elementwise(tile, _square_root, _local_variance(tile, loadings, correlation))


@kernel
def _square_root(x: Doubles, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = math.sqrt(positive_part(x[i]))


@kernel
def _add_product(weight: float, x: Doubles, y: Doubles, total: Doubles) -> None:
    for i in range(total.size):
        total[i] += weight * x[i] * y[i]


@kernel
def _ratio(x: Doubles, price: Doubles, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = 0.0 if price[i] <= 0.0 else x[i] / price[i]


@kernel
def _price_drift(price: Doubles, drift: Doubles, variance: Doubles, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = price[i] * (drift[i] + 0.5 * variance[i])


@kernel
def _log_drift(price: Doubles, drift: Doubles, variance: Doubles, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = 0.0 if price[i] <= 0.0 else drift[i] / price[i] - 0.5 * variance[i]
