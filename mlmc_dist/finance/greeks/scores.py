"""Scores: derivatives of the logarithm of the paths' density, which weigh a payoff."""

import numpy as np

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.finance.greeks.probe import Probe
from mlmc_dist.noise.brownian import Noise


def first_period(probe: Probe, asset: int) -> tuple[Doubles, Doubles]:
    """The asset's own move in ln S up to the contract's first date, and 1 / its variance.

    It is the part that no other factor explains, so it is normal given all else, the variance's
    path included. The score in ln S is the product of the two.
    """
    noise, tile = probe.noise, probe.noise.tile
    row = np.linalg.inv(noise.correlation)[asset]
    path, period = probe.logs[asset], probe.steps // (probe.contract.dates() or 1)
    loadings = (path.find_realised() if path.find_realised else path.loadings[asset])[:period]
    weights = noise.root_step * row / row[asset]
    variance = noise.maturity / probe.steps / row[asset]
    move, precision = tile.doubles(), tile.doubles()
    tile.do(_own_move, noise.increments(probe.steps), weights, loadings, variance, move, precision)
    return move, precision


def growth_score(noise: Noise, sigma: Doubles) -> Doubles:
    """Σ u √h / σ over the assets and steps, where u = C⁻¹ z for shocks z of correlation C."""
    weights = np.linalg.solve(noise.correlation, noise.root_step / sigma).astype(np.float64)
    score = noise.tile.doubles()
    noise.tile.do(_quadratic, noise.shocks, weights, 0, 0.0, 1.0, 0.0, score)
    return score


def volatility_score(noise: Noise, sigma: Doubles, asset: int) -> Doubles:
    """Σ (u z − 1) / σ − u √h over the steps."""
    weights, score = np.linalg.inv(noise.correlation)[asset], noise.tile.doubles()
    terms = 1 / sigma[asset], -noise.root_step, -noise.steps / sigma[asset]
    noise.tile.do(_quadratic, noise.shocks, weights, asset, *terms, score)
    return score


@kernel
def _own_move(
    shocks: Singles,
    weights: Doubles,
    loadings: Doubles,
    variance: float,
    move: Doubles,
    precision: Doubles,
) -> None:
    for i in range(move.size):
        move[i] = precision[i] = 0.0
    for k in range(len(loadings)):
        b = loadings[k]
        for i in range(move.size):
            precision[i] += variance * b[i] * b[i]
        for factor in range(len(weights)):
            weight, z = weights[factor], shocks[factor, k]
            for i in range(move.size):
                move[i] += weight * b[i] * z[i]
    for i in range(move.size):
        precision[i] = 1 / (precision[i] + 1e-100)


@kernel
def _quadratic(
    shocks: Singles,
    weights: Doubles,
    asset: int,
    slope: float,
    offset: float,
    start: float,
    out: Doubles,
) -> None:
    """start + Σ (weights · z) (slope × the asset's z + offset) over the steps."""
    for i in range(out.size):
        out[i] = start
    for k in range(shocks.shape[1]):
        for factor in range(len(weights)):
            weight, z, own = weights[factor], shocks[factor, k], shocks[asset, k]
            for i in range(out.size):
                out[i] += weight * z[i] * (slope * own[i] + offset)
