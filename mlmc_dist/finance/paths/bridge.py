"""What a path does between its dates, taken as Brownian motion with each step's volatility.

A coarse path is filled in at the fine dates from the fine path's Brownian motion (Giles 2008,
eq. 7, for any number of fine steps). The same formula then prices both sides of a correction, and
the coarse side keeps the mean that it has as a fine path, which is his eq. (5).
"""

from typing import NamedTuple

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.finance.paths.jumps import Pieces
from mlmc_dist.finance.paths.path import Path, local_volatility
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


def adapted_bridge(path: Path, noise: Noise) -> tuple[Bridge, Pieces | None]:
    """The fine steps that hold no jump, and the pieces of those that do."""
    if (parts := path.parts) is None:
        return bridge(path, noise), None
    diffusion, values = bridge(parts.diffusion, noise), path.values
    if path.steps != noise.grid.steps:
        jumped = parts.jumps.running_total(noise.grid)
        values = weighted_sum(noise.tile, [(1, diffusion.values), (1, jumped)])
    volatility, pieces = parts.jumps.cut(noise.grid, values, diffusion.volatility)
    return Bridge(values, volatility), pieces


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
