"""Scores: derivatives of the logarithm of the paths' density, which weigh a payoff."""

import numpy as np

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.finance.greeks.revaluation import Revaluation
from mlmc_dist.noise.arithmetic import product, weighted_sum

_MOVE = 1e-5


def first_period(value: Revaluation, asset: int) -> tuple[Doubles, Doubles]:
    """The asset's own move in ln S up to the first date or dividend, and 1 / its variance.

    It is the part that no other factor explains, so it is normal given all else, the variance's
    path included. The score in ln S is the product of the two.
    """
    path = value.logs[asset]
    noise = path.increments(value.noise)
    row, until = value.noise.precision[asset], value.market.traits.scales_until
    period = int(path.grid.rows(min(value.first_date, until)))
    loadings = path.own_loading(asset)[:period]
    table = noise.by_step(noise.unit, path.grid.lengths / row[asset])
    move, precision = value.tile.doubles(), value.tile.doubles()
    value.tile.do(_own_move, noise.shocks, row / row[asset], table, loadings, move, precision)
    return move, precision


def spot_score(value: Revaluation, asset: int) -> Doubles:
    """In ln S. Where the volatility depends on the price, it is Bismut's: the mean over the first
    period of (∂ ln S(t) / ∂ ln S(0)) dW / (σ dt), which has a bias of order h."""
    if value.market.traits.scales_until:
        return product(value.tile, *first_period(value, asset))
    tile, noise = value.tile, value.noise.increments(value.grid)
    first = min(value.first_date, *value.market.traits.drops[:1], value.grid.end)
    moved, own = (x.logs[asset] for x in (value.moved("spot", asset, _MOVE), value))
    tangents = weighted_sum(tile, [(1 / _MOVE, moved.values), (-1 / _MOVE, own.values)])
    weights = value.noise.precision[asset] / first
    units, score = noise.unit[: int(value.grid.rows(first))].copy(), tile.doubles()
    tile.do(_bismut, noise.shocks, weights, units, tangents, own.loadings[asset], score)
    return score


def parameter_score(value: Revaluation, parameter: str, asset: int, size: float) -> Doubles:
    """Σ (u m′ + (u z − 1) s′) / s over the assets and steps.

    Each move in ln S is m + s z, and u = C⁻¹ z for normals z of correlation C. `size` is the
    parameter's own, for the differences that give m′ and s′.
    """
    noise, score = value.noise.increments(value.grid), value.tile.doubles()
    moved = [value.moved(parameter, asset, by * _MOVE * size) for by in (1, -1)]
    up, down = (np.array(one.model.log_moves(one.grid)) for one in moved)
    of_mean, of_deviation = (up - down) / (_MOVE * size * (up + down)[1])
    scale, inverse = noise.unit / value.grid.roots, value.noise.precision
    terms = np.ascontiguousarray([of_deviation * scale**2, of_mean * scale])
    value.tile.do(_quadratic, noise.shocks, inverse, terms, -of_deviation.sum(), score)
    return score


@kernel
def _bismut(
    shocks: Singles,
    weights: Doubles,
    units: Doubles,
    tangents: Doubles,
    sigma: Doubles,
    out: Doubles,
) -> None:
    for i in range(out.size):
        out[i] = 0.0
    for k in range(len(units)):
        tangent, b = tangents[k], sigma[k]
        for factor in range(len(weights)):
            weight, z = units[k] * weights[factor], shocks[factor, k]
            for i in range(out.size):
                out[i] += weight * z[i] * tangent[i] / b[i]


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
    shocks: Singles, inverse: Doubles, terms: Doubles, start: float, out: Doubles
) -> None:
    """start + Σ (C⁻¹ z) (slope × z + offset) over the assets and steps."""
    for i in range(out.size):
        out[i] = start
    for asset in range(len(shocks)):
        for k in range(shocks.shape[1]):
            slope, offset, own = terms[0, asset, k], terms[1, asset, k], shocks[asset, k]
            for factor in range(len(shocks) if slope or offset else 0):
                weight, z = inverse[asset, factor], shocks[factor, k]
                for i in range(out.size):
                    out[i] += weight * z[i] * (slope * own[i] + offset)
