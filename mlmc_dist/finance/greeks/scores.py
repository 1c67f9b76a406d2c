"""Scores: derivatives of the logarithm of the paths' density, which weigh a payoff."""

import numpy as np

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.finance.greeks.revaluation import Revaluation


def first_period(value: Revaluation, asset: int) -> tuple[Doubles, Doubles]:
    """The asset's own move in ln S up to the contract's first date, and 1 / its variance.

    It is the part that no other factor explains, so it is normal given all else, the variance's
    path included. The score in ln S is the product of the two.
    """
    noise, path = value.noise.increments(value.grid), value.logs[asset]
    row, period = np.linalg.inv(noise.correlation)[asset], int(value.grid.rows(value.first_date))
    loadings = (path.find_realised() if path.find_realised else path.loadings[asset])[:period]
    table = noise.by_step(noise.unit, value.grid.lengths / row[asset])
    move, precision = value.tile.doubles(), value.tile.doubles()
    value.tile.do(_own_move, noise.shocks, row / row[asset], table, loadings, move, precision)
    return move, precision


def growth_score(value: Revaluation) -> Doubles:
    """Σ u √h / σ over the assets and steps, where u = C⁻¹ z for shocks z of correlation C."""
    noise, score = value.noise.increments(value.grid), value.tile.doubles()
    weights = np.linalg.solve(noise.correlation, 1 / value.volatilities).astype(np.float64)
    value.tile.do(_quadratic, noise.shocks, weights, 0, noise.by_step(0.0, noise.unit), 0.0, score)
    return score


def volatility_score(value: Revaluation, asset: int) -> Doubles:
    """Σ (u z − 1) / σ − u √h over the steps."""
    noise, score = value.noise.increments(value.grid), value.tile.doubles()
    weights, sigma = np.linalg.inv(noise.correlation)[asset], value.volatilities[asset]
    scale = noise.unit / value.grid.roots  # of a coarse step's shocks, to standard normals
    table = noise.by_step(scale**2 / sigma, -noise.unit)
    value.tile.do(_quadratic, noise.shocks, weights, asset, table, -value.grid.steps / sigma, score)
    return score


@kernel
def _own_move(
    shocks: Singles,
    weights: Doubles,
    table: Doubles,
    loadings: Doubles,
    move: Doubles,
    precision: Doubles,
) -> None:
    for i in range(move.size):
        move[i] = precision[i] = 0.0
    for k in range(len(loadings)):
        b, unit, variance = loadings[k], table[k, 0], table[k, 1]
        for i in range(move.size):
            precision[i] += variance * b[i] * b[i]
        for factor in range(len(weights)):
            weight, z = unit * weights[factor], shocks[factor, k]
            for i in range(move.size):
                move[i] += weight * b[i] * z[i]
    for i in range(move.size):
        precision[i] = 1 / (precision[i] + 1e-100)


@kernel
def _quadratic(
    shocks: Singles, weights: Doubles, asset: int, table: Doubles, start: float, out: Doubles
) -> None:
    """start + Σ (weights · z) (slope × the asset's z + offset) over the steps."""
    for i in range(out.size):
        out[i] = start
    for k in range(shocks.shape[1]):
        slope, offset = table[k, 0], table[k, 1]
        for factor in range(len(weights)):
            weight, z, own = weights[factor], shocks[factor, k], shocks[asset, k]
            for i in range(out.size):
                out[i] += weight * z[i] * (slope * own[i] + offset)
