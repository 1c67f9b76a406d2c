"""Normal moves for a contract to integrate out: one that all prices share, or all of one price's.

Over the first period, part of the noise moves every asset's logarithm alike, and is independent of
all the rest. If paths are proportional to their spots, it shifts each later log price by the same
y. A payoff's expectation over y has no jumps, so Sobol points, levels and pathwise Greeks all work
(preintegration: Griewank, Kuo, Leövey and Sloan 2018).

Given a random variance's path, one price's final logarithm is normal too, and a call has Black and
Scholes' value (Romano and Touzi 1997).
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import exp, normal_cdf, positive_part
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.arithmetic import elementwise, product, weighted_sum
from mlmc_dist.noise.brownian import Noise
from mlmc_dist.noise.tile import Tile


class Normal(NamedTuple):
    """The law of a log price X, by path."""

    mean: Doubles
    variance: Doubles

    def chance(self, tile: Tile, level: Doubles, sign: float) -> Doubles:
        """That X ends above a level (`sign` 1), or below it (−1)."""
        return elementwise(tile, _chance, *self, level, sign)

    def option(
        self, tile: Tile, strike: float, sign: float, level: Doubles | None = None
    ) -> Doubles:
        """E max(sign × (S − K), 0), counting only where X is also beyond any `level`."""
        at_strike = log_level(strike)
        level = tile.constant(at_strike) if level is None else level
        terms = *self, level, strike, at_strike, sign, tile.doubles(), tile.doubles()
        return elementwise(tile, _option, *terms)


@dataclass(frozen=True, eq=False)
class Deferred(Sequence[Path]):
    """Paths that are recorded only if one is looked at, since their final law needs less."""

    record: Callable[[], Sequence[Path]]
    final_law: Callable[[], Normal]
    assets: int

    @functools.cached_property
    def _paths(self) -> Sequence[Path]:
        return self.record()

    def __len__(self) -> int:
        return self.assets

    def __getitem__(self, index: Any) -> Any:
        return self._paths[index]


def final_law(logs: Sequence[Path], noise: Noise) -> Normal:
    """That of the one asset, given all but its own noise. It must pay no cash dividend."""
    if isinstance(logs, Deferred):
        return logs.final_law()
    tile, (move, deviation) = noise.tile, common_move(logs, noise, noise.grid.end)
    mean = weighted_sum(tile, [(1, logs[0].values[-1]), (-1, move)])
    return Normal(mean, product(tile, deviation, deviation))


def log_level(price: float) -> float:
    """Finite even for 0."""
    return float(np.log(max(price, 1e-300)))


def common_move(logs: Sequence[Path], noise: Noise, until: float) -> tuple[Doubles, Doubles]:
    """y and its standard deviation, by path. Asset k must be driven by Brownian motion k.

    The shocks ΔW = v y, with v(k) = 1/b(k), move each asset by y. So a step adds
    vᵀC⁻¹ΔW / vᵀC⁻¹v to y, with the variance h / vᵀC⁻¹v.
    """
    tile, increments = noise.tile, logs[0].increments(noise)
    steps = int(increments.grid.rows(until))
    directions = tile.doubles(len(logs), steps)
    for k, path in enumerate(logs):
        tile.do(_reciprocal, path.own_loading(k)[:steps].reshape(-1), directions[k].reshape(-1))
    table = increments.by_step(increments.unit, increments.grid.lengths)
    move, deviation, inverse = tile.doubles(), tile.doubles(), noise.precision
    tile.do(
        _project, increments.shocks, inverse, table, directions, tile.doubles(2), move, deviation
    )
    return move, deviation


@kernel
def _chance(mean: Doubles, variance: Doubles, level: Doubles, sign: float, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = normal_cdf(sign * (mean[i] - level[i]) / np.sqrt(variance[i] + 1e-200))


@kernel
def _option(
    mean: Doubles,
    variance: Doubles,
    levels: Doubles,
    strike: float,
    at_strike: float,
    sign: float,
    of_cash: Doubles,
    of_asset: Doubles,
    out: Doubles,
) -> None:
    for i in range(out.size):
        level = at_strike if sign * levels[i] < sign * at_strike else levels[i]
        deviation = np.sqrt(variance[i] + 1e-200)
        of_cash[i] = sign * (mean[i] - level) / deviation
        of_asset[i] = of_cash[i] + sign * deviation
    for i in range(out.size):
        of_cash[i] = normal_cdf(of_cash[i])
    for i in range(out.size):
        of_asset[i] = normal_cdf(of_asset[i])
    for i in range(out.size):
        forward = exp(mean[i] + variance[i] / 2)
        out[i] = positive_part(sign * (forward * of_asset[i] - strike * of_cash[i]))


@kernel
def _reciprocal(loadings: Doubles, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = 1 / (loadings[i] + 1e-50)


@kernel
def _project(
    shocks: Singles,
    inverse: Doubles,
    table: Doubles,
    directions: Doubles,
    scratch: Doubles,
    move: Doubles,
    deviation: Doubles,
) -> None:
    along, norm = scratch[0], scratch[1]
    for i in range(move.size):
        move[i] = deviation[i] = 0.0
    for k in range(directions.shape[1]):
        for i in range(move.size):
            along[i] = norm[i] = 0.0
        for a in range(len(directions)):
            for factor in range(len(shocks)):
                weight, v, z = inverse[a, factor], directions[a, k], shocks[factor, k]
                for i in range(move.size):
                    along[i] += weight * v[i] * z[i]
            for b in range(len(directions)):
                weight, v, other = inverse[a, b], directions[a, k], directions[b, k]
                for i in range(move.size):
                    norm[i] += weight * v[i] * other[i]
        unit, h = table[k, 0], table[k, 1]
        for i in range(move.size):
            share = 1 / norm[i]
            move[i] += unit * along[i] * share
            deviation[i] += h * share
    for i in range(move.size):
        deviation[i] = np.sqrt(deviation[i])
