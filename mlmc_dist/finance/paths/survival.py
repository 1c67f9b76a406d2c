"""The chance that a path touches a barrier, given its values on the grid."""

import math
from typing import NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices, Singles
from mlmc_dist.core.compiled import inline, kernel
from mlmc_dist.core.elementary import decay, exp, positive_part
from mlmc_dist.finance.paths.bridge import SHIFT, adapted_bridge
from mlmc_dist.finance.paths.path import Path, local_volatility
from mlmc_dist.noise.brownian import Noise
from mlmc_dist.noise.tile import Tile

_HOPELESS = 5.0  # variance / width²: a bridge with more stays inside less than once in 10⁹ times


class Corridor(NamedTuple):
    """The barriers, as values of a path's X. One of them may be infinite."""

    low: float
    high: float


class Touches(NamedTuple):
    """By date and path: the chance of a touch, if there was none before."""

    dates: Doubles
    chances: Singles


def on_dates(path: Path, corridor: Corridor, dates: Doubles) -> Touches:
    return _beyond_at(path, corridor, path.grid.rows(dates), path.tile.constant(0.0, 1), 0.0)


def on_grid(
    path: Path, noise: Noise, corridor: Corridor, window: Doubles, *, shifted: bool
) -> Touches:
    """At the path's own times, with the barriers moved in by 0.5826 b √h if `shifted`."""
    first, last = path.grid.rows(window)
    if not shifted:
        return _beyond_at(path, corridor, np.arange(first, last + 1), path.tile.constant(0, 1), 0.0)
    volatility = local_volatility(path.tile, path.loadings, noise.correlation)
    return _beyond_at(path, corridor, np.arange(first, last + 1), volatility, SHIFT)


def by_bridges(path: Path, noise: Noise, corridor: Corridor, window: Doubles) -> Touches:
    """Within each fine step of the window. A touch is dated at the middle of the path's own step,
    so that a level pays alike whether it is fine or coarse."""
    tile, grid = noise.tile, noise.grid
    whole, pieces = adapted_bridge(path, noise)
    chances = tile.singles(grid.steps)
    if math.isfinite(corridor.high - corridor.low):
        tile.do(_cross_either, *whole, grid.lengths, *corridor, tile.doubles(2), chances)
    else:
        side = (corridor.low, -1.0) if math.isfinite(corridor.low) else (corridor.high, 1.0)
        tile.do(_cross, *whole, grid.lengths, *side, chances)
    if pieces:
        tile.do(_cross_pieces, *pieces, *corridor, np.empty(len(pieces.ends)), chances)
    middles = np.repeat(path.grid.times[1:] - path.grid.lengths / 2, grid.steps // path.steps)
    watched = slice(*grid.rows(window))
    return Touches(middles[watched], chances[watched])


def survival(tile: Tile, touches: Touches) -> Doubles:
    """The chance of no touch at all."""
    out = tile.doubles()
    tile.do(_survive, touches.chances, out)
    return out


def first_touches(tile: Tile, stages: list[Touches], amount: float, out: Doubles) -> None:
    """Fill the first rows of `out` with the amount × the chance that each touch is the first."""
    alive, row = tile.doubles(), 0
    for touches in stages:
        tile.do(_first_touches, touches.chances, amount, row == 0, alive, out[row:])
        row += len(touches.dates)


def _beyond_at(
    path: Path, corridor: Corridor, rows: Indices, volatility: Doubles, shift: float
) -> Touches:
    chances, shifts = path.tile.singles(len(rows)), shift * path.grid.roots
    path.tile.do(_beyond, path.values, rows, volatility, shifts, *corridor, chances)
    return Touches(path.grid.times[rows], chances)


@kernel
def _beyond(
    values: Doubles,
    rows: Indices,
    volatility: Doubles,
    shifts: Doubles,
    low: float,
    high: float,
    chances: Singles,
) -> None:
    for k in range(len(rows)):
        x, out = values[rows[k]], chances[k]
        b = volatility[min(rows[k], len(volatility) - 1)]
        shift = shifts[min(rows[k], len(shifts) - 1)]
        for i in range(out.size):
            reach = shift * abs(b[i])
            inside = (x[i] - reach > low) & (x[i] + reach < high)
            out[i] = 0.0 if inside else 1.0 + (x[i] - x[i])  # NaN stays NaN


@kernel
def _cross(
    values: Doubles,
    volatility: Doubles,
    lengths: Doubles,
    barrier: float,
    sign: float,
    out: Singles,
) -> None:
    """A step at distances d, d′ crosses with chance exp(−2 d d′ / (b² h)) (Giles 2008, eq. 9)."""
    group = len(out) // len(volatility)
    unit = 1 / (abs(barrier) + abs(barrier - values[0, 0]) or 1.0)  # to fit single precision
    for k in range(len(out)):
        before, after, b, exponent = values[k], values[k + 1], volatility[k // group], out[k]
        towards, half_step = sign * unit, lengths[k] * (unit * unit / 2)
        for i in range(b.size):
            near = positive_part(towards * (barrier - before[i]))
            far = positive_part(towards * (barrier - after[i]))
            exponent[i] = np.float32(near * far) / np.float32(b[i] * b[i] * half_step + 1e-37)
    flat = out.reshape(-1)
    for i in range(flat.size):  # by itself this loop is all single precision, and twice as wide
        flat[i] = decay(flat[i])


@inline
def _leave(
    starts: Doubles, ends: Doubles, variances: Doubles, low: float, high: float, out: Doubles
) -> None:
    """The chance that a bridge leaves the corridor, by the method of images. A path takes images
    until they are below e^−20, so its result does not depend on the paths beside it."""
    width, widest = high - low, 0.0
    for i in range(out.size):
        rate = -2 / (variances[i] + 1e-300)
        below = positive_part(starts[i] - low) * positive_part(ends[i] - low)
        above = positive_part(high - starts[i]) * positive_part(high - ends[i])
        out[i] = exp(rate * below) + exp(rate * above)
    for i in range(out.size if width < math.inf else 0):
        widest = variances[i] if variances[i] > widest else widest
    for k in range(1, 2 + int(math.sqrt(10 * min(widest / width**2, _HOPELESS))) if widest else 0):
        far = k * width
        for i in range(out.size):
            rate, a, b = -2 / (variances[i] + 1e-300), starts[i] - low, ends[i] - low
            images = exp(rate * (far + a) * (far + b))
            images += exp(rate * (far + width - a) * (far + width - b))
            images -= exp(rate * far * (far + b - a)) + exp(rate * far * (far - b + a))
            out[i] += images if -rate * (far - width) * far < 20 else 0.0
    for i in range(out.size):
        inside = (min(starts[i], ends[i]) > low) & (max(starts[i], ends[i]) < high)
        possible = inside & (variances[i] < _HOPELESS * width * width) & (out[i] < 1.0)
        out[i] = out[i] if possible else 1.0 + (ends[i] - ends[i])


@kernel
def _cross_either(
    values: Doubles,
    volatility: Doubles,
    lengths: Doubles,
    low: float,
    high: float,
    scratch: Doubles,
    chances: Singles,
) -> None:
    group, variances, leaving = len(chances) // len(volatility), scratch[0], scratch[1]
    for k in range(len(chances)):
        b, h, out = volatility[k // group], lengths[k], chances[k]
        for i in range(out.size):
            variances[i] = b[i] * b[i] * h
        _leave(values[k], values[k + 1], variances, low, high, leaving)
        for i in range(out.size):
            out[i] = leaving[i]


@kernel
def _cross_pieces(
    found: Indices,
    owners: Indices,
    steps: Indices,
    starts: Doubles,
    ends: Doubles,
    variances: Doubles,
    low: float,
    high: float,
    leaving: Doubles,
    chances: Singles,
) -> None:
    _leave(starts, ends, variances, low, high, leaving[: found[0]])
    for n in range(found[0]):  # apart from the rest, so that that is vectorised
        chances[steps[n], owners[n]] += leaving[n] * (1 - chances[steps[n], owners[n]])


@kernel
def _survive(chances: Singles, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = 1.0
    for k in range(len(chances)):
        chance = chances[k]
        for i in range(out.size):
            out[i] -= out[i] * chance[i]


@kernel
def _first_touches(
    chances: Singles, amount: float, afresh: bool, alive: Doubles, paid: Doubles
) -> None:
    for i in range(alive.size if afresh else 0):
        alive[i] = amount
    for k in range(len(chances)):
        chance, out = chances[k], paid[k]
        for i in range(out.size):
            out[i] = alive[i] * chance[i]
            alive[i] -= out[i]
