"""From a tile's outputs to the moments that a batch returns."""

from collections.abc import Callable, Mapping

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.moments import Moments, Tally, TermMoments
from mlmc_dist.core.replicates import replicate_names
from mlmc_dist.noise.arithmetic import weighted_sum
from mlmc_dist.noise.tile import Tile

Outputs = Mapping[str, Doubles]


def measure(tile: Tile, fine: Outputs, coarse: Outputs | None = None) -> Tally:
    """Run a tile, and return the moments of each output's two sides and their difference."""

    def record(name: str) -> Callable[[], Tally]:
        sides = [fine[name]]
        if coarse is not None:
            sides = [
                weighted_sum(tile, [(1, fine[name]), (-1, coarse[name])]),
                *sides,
                coarse[name],
            ]
        readers = [tile.measure(side) for side in sides]
        replicates = tile.measure_replicates(sides[0])

        def read() -> Tally:
            found: list[Moments] = [reader() for reader in readers]
            each = zip(replicate_names(name), map(TermMoments, replicates()), strict=False)
            return {name: TermMoments(*found * 2 if coarse is None else found), **dict(each)}

        return read

    readers = [record(name) for name in fine]
    tile.run()
    return {name: moments for read in readers for name, moments in read().items()}
