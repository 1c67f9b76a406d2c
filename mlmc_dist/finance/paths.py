"""A price's paths on a grid: what a model hands to a contract."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import positive_part
from mlmc_dist.finance.jumps import Jumps
from mlmc_dist.noise.arithmetic import elementwise, exponential, logarithm, product
from mlmc_dist.noise.tile import Tile

Loadings = Mapping[int, Doubles]
"""For each Brownian factor k that moves X, the b in dX = a dt + Σ b dW(k), by step and path."""


class Jumping(NamedTuple):
    """One asset's log price, as the sum of a diffusion of constant volatility and its jumps."""

    diffusion: "Path"
    volatility: float
    jumps: Jumps


@dataclass(frozen=True)
class Path:
    """X on the grid, by date (0 included) and path. X is the price, or its logarithm if `log`.

    The coefficients are functions, so that only a contract that needs them pays for them.
    """

    tile: Tile
    values: Doubles
    log: bool
    find_loadings: Callable[[], Loadings]
    find_last_drift: Callable[[], Doubles]
    parts: Jumping | None = None
    """Without them, a jump is spread over its step, which leaves a bias of order h."""
    find_realised: Callable[[], Doubles] | None = None
    """The b that each step took on the asset's own factor, if it looked ahead to the step's end."""

    @property
    def steps(self) -> int:
        return len(self.values) - 1

    @functools.cached_property
    def loadings(self) -> Loadings:
        return self.find_loadings()

    @functools.cached_property
    def last_drift(self) -> Doubles:
        """The drift a over the last step."""
        return self.find_last_drift()

    def level(self, price: float) -> float:
        """The value of X at a price."""
        if not self.log:
            return price
        return math.log(price) if price > 0 else -math.inf

    def observe(self, dates: int) -> Doubles:
        """The price at T/dates, 2T/dates, …, T."""
        stride = self.steps // dates
        if stride == 1 or dates == 1:
            seen = self.values[stride:]
        else:
            seen = self.tile.doubles(dates)
            self.tile.do(_every, self.values, stride, seen)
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

        return Path(self.tile, prices, False, loadings, last_drift)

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

        logs = Path(self.tile, logarithm(self.tile, self.values), True, loadings, last_drift)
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


def local_spread(tile: Tile, loadings: Loadings, correlation: Doubles) -> Doubles:
    """b, by step and path, up to its sign."""
    if len(loadings) == 1:
        return next(iter(loadings.values()))
    return elementwise(tile, _square_root, _local_variance(tile, loadings, correlation))


@kernel
def _square_root(x: Doubles, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = math.sqrt(positive_part(x[i]))


@kernel
def _every(values: Doubles, stride: int, seen: Doubles) -> None:
    for k in range(len(seen)):
        row, out = values[(k + 1) * stride], seen[k]
        for i in range(out.size):
            out[i] = row[i]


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
