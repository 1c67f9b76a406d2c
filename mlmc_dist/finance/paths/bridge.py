"""What a path does between its dates, taken as Brownian motion with each step's volatility.

A coarse path is filled in at the fine dates from the fine path's Brownian motion (Giles 2008,
eq. 7, for any number of fine steps). The same formula then prices both sides of a correction, and
the coarse side keeps the mean that it has as a fine path, which is his eq. (5).
"""

from typing import NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.finance.paths.jumps import Pieces
from mlmc_dist.finance.paths.path import Jumping, Path, local_volatility
from mlmc_dist.noise.arithmetic import weighted_sum
from mlmc_dist.noise.brownian import Noise

SHIFT = 0.5826
"""−ζ(½)/√(2π): a grid's extremum falls short by this × b√h (Broadie, Glasserman and Kou 1997)."""


class Bridge(NamedTuple):
    values: Doubles
    """X at every fine date."""
    volatility: Doubles
    """±b on each of the path's own steps."""


def bridge(path: Path, noise: Noise) -> Bridge:
    tile, loadings = noise.tile, path.bridge_loadings
    volatility = local_volatility(tile, loadings, noise.correlation)
    if path.steps == noise.grid.steps:
        return Bridge(path.values, volatility)
    filled, excursion = tile.doubles(noise.grid.steps + 1), tile.doubles()
    tile.do(_interpolate, path.values, filled)
    totals, roots = noise.increments(path.grid).shocks, noise.grid.roots
    for k, b in loadings.items():
        tile.do(_add_excursions, noise.shocks[k], totals[k], b, roots, excursion, filled)
    return Bridge(filled, volatility)


def adapted_bridge(path: Path, parts: Jumping, noise: Noise) -> tuple[Bridge, Pieces]:
    """The fine steps that hold no jump, and the pieces of those that do."""
    diffusion, values = bridge(parts.diffusion, noise), path.values
    if path.steps != noise.grid.steps:
        jumped = parts.jumps.running_total(noise.grid)
        values = weighted_sum(noise.tile, [(1, diffusion.values), (1, jumped)])
    volatility, pieces = parts.jumps.cut(noise.grid, values, diffusion.volatility)
    return Bridge(values, volatility), pieces


def grid_extremum(path: Path, noise: Noise, sign: float, *, shifted: bool) -> Doubles:
    """The maximum (`sign` 1) or minimum (−1) of X over the path's own dates, 0 included."""
    tile, extremum = noise.tile, noise.tile.doubles()
    if shifted:
        volatility = local_volatility(tile, path.loadings, noise.correlation)
        tile.do(_shifted_extremum, path.values, volatility, SHIFT * path.grid.roots, sign, extremum)
    else:
        tile.do(_extremum, path.values, np.arange(path.steps + 1), sign, extremum)
    return extremum


def dated_extremum(path: Path, dates: Doubles, sign: float) -> Doubles:
    """Likewise over the given dates."""
    extremum = path.tile.doubles()
    path.tile.do(_extremum, path.values, path.grid.rows(dates), sign, extremum)
    return extremum


@kernel
def _extremum(values: Doubles, rows: Indices, sign: float, out: Doubles) -> None:
    last = values[rows[-1]]  # a NaN anywhere in a path reaches its last date, and stays in `out`
    for i in range(out.size):
        out[i] = last[i]
    for k in range(len(rows) - 1):
        row = values[rows[k]]
        for i in range(out.size):
            out[i] = row[i] if sign * row[i] > sign * out[i] else out[i]


@kernel
def _shifted_extremum(
    values: Doubles, volatility: Doubles, shifts: Doubles, sign: float, out: Doubles
) -> None:
    for k in range(len(values) - 1, -1, -1):
        step, first = min(k, len(shifts) - 1), k == len(shifts)
        row, b, shift = values[k], volatility[step], shifts[step]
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
    roots: Doubles,
    excursion: Doubles,
    filled: Doubles,
) -> None:
    """Add b × (W less its chord over the coarse step) at each fine date inside that step."""
    group = len(shocks) // len(totals)
    share = 1 / group
    for k in range(len(totals)):
        total, b, root = totals[k], loading[k], roots[k * group]
        for j in range(group - 1):
            z, out = shocks[k * group + j], filled[k * group + j + 1]
            for i in range(out.size):
                excursion[i] = (excursion[i] if j else 0.0) + (z[i] - share * total[i])
                out[i] += b[i] * root * excursion[i]
