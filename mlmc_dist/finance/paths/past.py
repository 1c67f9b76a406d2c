"""What has happened between the dates of a path's past, for the paths that share that past.

A price may weigh each path by its chance of survival. A scenario may not: risk is not linear in its
value, so its barrier was touched or it was not.
"""

import numpy as np

from mlmc_dist.core.arrays import Indices, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import decay
from mlmc_dist.finance.paths.jumps import Pieces
from mlmc_dist.finance.paths.survival import Touches
from mlmc_dist.noise.brownian import Noise
from mlmc_dist.noise.tile import Tile


def settle(touches: Touches, noise: Noise, depths: Singles, start: float, until: float) -> None:
    """Record that each chance of the fine steps from `start` to `until` becomes 0 or 1.

    The step's depth decides, as it decides a lookback's extremum. So all the barriers on one side
    of a price agree with each other, and with that.
    """
    first, last = noise.grid.rows([start, min(until, noise.grid.end)])
    if (steps := min(last - first, len(touches.dates))) > 0:
        depths, chances = depths[first : first + steps], touches.chances[:steps]
        noise.tile.do(_settle, depths.reshape(-1), chances.reshape(-1))


def by_event(tile: Tile, pieces: Pieces, depths: Singles) -> Singles:
    """A depth for each piece, from a pair for each jump: for the pieces before and after it.

    Paths that share a jump then share those, wherever their pieces lie in the list.
    """
    out = np.empty(len(pieces.ends), np.float32)
    tile.do(_by_event, pieces.found, pieces.owners, pieces.steps, depths, out)
    return out


@kernel
def _settle(depths: Singles, chances: Singles) -> None:
    for i in range(chances.size):
        chance = chances[i]
        touched = (chance > 0) & (decay(depths[i]) <= chance) | (chance >= 1)
        chances[i] = np.float32(touched) + (chance - chance)  # NaN stays NaN


@kernel
def _by_event(
    found: Indices, owners: Indices, steps: Indices, depths: Singles, out: Singles
) -> None:
    event = 0
    for n in range(found[0]):
        if n + 1 < found[0] and owners[n + 1] == owners[n] and steps[n + 1] == steps[n]:
            out[n], event = depths[2 * event], event + 1
        else:
            out[n] = depths[2 * event - 1]
