"""From a tile's outputs to what a batch returns: their moments, or the values themselves."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.moments import TermMoments
from mlmc_dist.noise.arithmetic import weighted_sum
from mlmc_dist.noise.tile import Tile

Outputs = Mapping[str, Doubles]


def measure(tile: Tile, fine: Outputs, coarse: Outputs | None = None) -> dict[str, TermMoments]:
    """Run a tile, and return the moments of each output's two sides and their difference."""

    def record(name: str) -> Callable[[], TermMoments]:
        sides = [fine[name]]
        if coarse is not None:
            correction = weighted_sum(tile, [(1, fine[name]), (-1, coarse[name])])
            sides = [correction, fine[name], coarse[name]]
        moments, means = [tile.measure(x) for x in sides], tile.measure_replicates(sides[0])
        return lambda: TermMoments.from_sides([read() for read in moments], means())

    readers = {name: record(name) for name in fine}
    tile.run()
    return {name: read() for name, read in readers.items()}


def keep(tile: Tile, rows: Sequence[Doubles], samples: int) -> Doubles:
    """Record that every sample of these is wanted. They are there once the tile has run."""
    kept = np.empty((len(rows), samples))
    for row, out in zip(rows, kept, strict=True):
        tile.do(_append, row, np.zeros(1, np.int64), out)
    return kept


@kernel
def _append(values: Doubles, seen: Indices, kept: Doubles) -> None:
    out = kept[seen[0] :]
    for i in range(min(values.size, out.size)):
        out[i] = values[i]
    seen[0] += values.size
