"""From a tile's outputs to the moments that a batch returns."""

from collections.abc import Callable, Mapping

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.moments import TermMoments
from mlmc_dist.noise.arithmetic import weighted_sum
from mlmc_dist.noise.tile import Tile

Outputs = Mapping[str, Doubles]


def measure(tile: Tile, fine: Outputs, coarse: Outputs | None = None) -> dict[str, TermMoments]:
    """Run a tile, and return the moments of each output's two sides and their difference."""

    def record(name: str) -> Callable[[], TermMoments]:
        if coarse is None:
            alone, means = tile.measure(fine[name]), tile.measure_replicates(fine[name])
            return lambda: TermMoments(alone(), alone(), replicates=means())
        correction = weighted_sum(tile, [(1, fine[name]), (-1, coarse[name])])
        gap, upper, lower = map(tile.measure, (correction, fine[name], coarse[name]))
        means = tile.measure_replicates(correction)
        return lambda: TermMoments(gap(), upper(), lower(), means())

    readers = {name: record(name) for name in fine}
    tile.run()
    return {name: read() for name, read in readers.items()}
