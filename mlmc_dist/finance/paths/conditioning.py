"""A normal move that all the prices share, for a contract to integrate out.

Over the first period, part of the noise moves every asset's logarithm alike, and is independent of
all the rest. If paths are proportional to their spots, it shifts each later log price by the same
y. A payoff's expectation over y has no jumps, so Sobol points, levels and pathwise Greeks all work
(preintegration: Griewank, Kuo, Leövey and Sloan 2018).
"""

from collections.abc import Sequence

import numpy as np

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.brownian import Noise


def common_move(logs: Sequence[Path], noise: Noise, until: float) -> tuple[Doubles, Doubles]:
    """y and its standard deviation, by path. Asset k must be driven by Brownian motion k.

    The shocks ΔW = v y, with v(k) = 1/b(k), move each asset by y. So a step adds
    vᵀC⁻¹ΔW / vᵀC⁻¹v to y, with the variance h / vᵀC⁻¹v.
    """
    tile, increments = noise.tile, noise.increments(logs[0].grid)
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
