"""What a path does between its dates, taken as Brownian motion with each step's volatility.

A coarse path is filled in at the fine dates from the fine path's Brownian motion (Giles 2008,
eq. 7, for any number of fine steps). The same formula then prices both sides of a correction, and
the coarse side keeps the mean that it has as a fine path, which is his eq. (5).
"""

import math
from typing import NamedTuple

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.finance.jumps import Pieces
from mlmc_dist.finance.paths import Jumping, Path, local_spread
from mlmc_dist.noise.arithmetic import weighted_sum
from mlmc_dist.noise.brownian import Noise

_SHIFT = 0.5826
"""−ζ(½)/√(2π): a grid's extremum falls short by this × b√h (Broadie, Glasserman and Kou 1997)."""


class Bridge(NamedTuple):
    values: Doubles
    """X at every fine date."""
    spread: Doubles
    """±b on each of the path's own steps."""


def bridge(path: Path, noise: Noise) -> Bridge:
    tile = noise.tile
    spread = local_spread(tile, path.loadings, noise.correlation)
    if path.steps == noise.steps:
        return Bridge(path.values, spread)
    filled, excursion = tile.doubles(noise.steps + 1), tile.doubles()
    tile.do(_interpolate, path.values, filled)
    totals = noise.increments(path.steps)
    for k, b in path.loadings.items():
        tile.do(_add_excursions, noise.shocks[k], totals[k], b, noise.root_step, excursion, filled)
    return Bridge(filled, spread)


def adapted_bridge(path: Path, parts: Jumping, noise: Noise) -> tuple[Bridge, Pieces]:
    """The fine steps that hold no jump, and the pieces of those that do."""
    values = path.values
    if path.steps != noise.steps:
        filled = bridge(parts.diffusion, noise).values
        jumped = parts.jumps.running_total(noise.steps)
        values = weighted_sum(noise.tile, [(1, filled), (1, jumped)])
    spread, pieces = parts.jumps.cut(values, parts.volatility, noise.step)
    return Bridge(values, spread), pieces


def grid_extremum(path: Path, noise: Noise, sign: float, *, shifted: bool) -> Doubles:
    """The maximum (`sign` 1) or minimum (−1) of X over the path's own dates, 0 included."""
    tile, extremum = noise.tile, noise.tile.doubles()
    if shifted:
        spread = local_spread(tile, path.loadings, noise.correlation)
        shift = _SHIFT * math.sqrt(noise.maturity / path.steps)
        tile.do(_shifted_extremum, path.values, spread, shift, sign, extremum)
    else:
        tile.do(extremum_of_rows, path.values, 1, sign, extremum)
    return extremum


@kernel
def extremum_of_rows(values: Doubles, stride: int, sign: float, out: Doubles) -> None:
    """The maximum (`sign` 1) or minimum (−1) of the first row and every `stride`th after it."""
    last = values[-1]  # a NaN anywhere in a path reaches its last date, and stays in `out`
    for i in range(out.size):
        out[i] = last[i]
    for k in range(0, len(values) - 1, stride):
        row = values[k]
        for i in range(out.size):
            out[i] = row[i] if sign * row[i] > sign * out[i] else out[i]


@kernel
def _shifted_extremum(
    values: Doubles, spread: Doubles, shift: float, sign: float, out: Doubles
) -> None:
    for k in range(len(values) - 1, -1, -1):
        row, b, first = values[k], spread[min(k, len(spread) - 1)], k == len(spread)
        for i in range(out.size):
            reach = row[i] + sign * shift * abs(b[i])
            out[i] = reach if first | (sign * reach > sign * out[i]) else out[i]


@kernel
def _interpolate(coarse: Doubles, filled: Doubles) -> None:
    group = (len(filled) - 1) // (len(coarse) - 1)
    for k in range(len(filled)):
        step, within = divmod(k, group)
        before, after, out = coarse[step], coarse[step + (within > 0)], filled[k]
        fraction = within / group
        for i in range(out.size):
            out[i] = before[i] + fraction * (after[i] - before[i])


@kernel
def _add_excursions(
    shocks: Singles,
    totals: Singles,
    loading: Doubles,
    root_step: float,
    excursion: Doubles,
    filled: Doubles,
) -> None:
    """Add b × (W less its chord over the coarse step) at each fine date inside that step."""
    group = len(shocks) // len(totals)
    share = 1 / group
    for k in range(len(totals)):
        total, b = totals[k], loading[k]
        for j in range(group - 1):
            z, out = shocks[k * group + j], filled[k * group + j + 1]
            for i in range(out.size):
                excursion[i] = (excursion[i] if j else 0.0) + (z[i] - share * total[i])
                out[i] += b[i] * root_step * excursion[i]
