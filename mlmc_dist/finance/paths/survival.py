"""The chance that a path has not touched a barrier, given its values on the grid."""

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import decay, exp, positive_part
from mlmc_dist.finance.paths.bridge import adapted_bridge, bridge
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.arithmetic import elementwise
from mlmc_dist.noise.brownian import Noise
from mlmc_dist.noise.tile import Tile


def bridge_survival(path: Path, noise: Noise, barrier: float, sign: float) -> Doubles:
    """For a barrier in X above the path (`sign` 1) or below it (−1), watched at all times."""
    tile, parts = noise.tile, path.parts
    whole, pieces = adapted_bridge(path, parts, noise) if parts else (bridge(path, noise), None)
    crossings, survival = tile.singles(noise.grid.steps), tile.doubles()
    tile.do(_crossing_exponents, *whole, noise.grid.lengths, barrier, sign, crossings)
    tile.do(_bridge_survival, crossings, survival)
    if pieces:
        tile.do(_survive_pieces, *pieces, barrier, sign, survival)
    return survival


def is_short_of(tile: Tile, extremum: Doubles, barrier: float, sign: float) -> Doubles:
    return elementwise(tile, _is_short_of, extremum, barrier, sign)


@kernel
def _is_short_of(extremum: Doubles, barrier: float, sign: float, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = 1.0 if sign * (barrier - extremum[i]) > 0.0 else 0.0


@kernel
def _crossing_exponents(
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


@kernel
def _bridge_survival(exponents: Singles, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = 1.0
    for k in range(len(exponents)):
        crossing = exponents[k]
        for i in range(out.size):  # by itself this loop is all single precision, and twice as wide
            crossing[i] = decay(crossing[i])
        for i in range(out.size):
            out[i] -= out[i] * crossing[i]


@kernel
def _survive_pieces(
    found: Indices,
    owners: Indices,
    starts: Doubles,
    ends: Doubles,
    variances: Doubles,
    barrier: float,
    sign: float,
    survival: Doubles,
) -> None:
    for n in range(found[0]):  # apart from the scattering, so that it is vectorised
        near = positive_part(sign * (barrier - starts[n]))
        far = positive_part(sign * (barrier - ends[n]))
        ends[n] = 1 - exp(-2 * near * far / (variances[n] + 1e-300))
    for n in range(found[0]):
        survival[owners[n]] *= ends[n]
