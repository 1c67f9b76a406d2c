"""A tile's Brownian motion on a coarser grid, as if the finer one were not there."""

import functools
import math

from mlmc_dist.core.arrays import Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.noise.brownian import Noise


class Coarsened(Noise):
    """It borrows the first of the original's areas and depths, and draws nothing itself."""

    def __init__(self, original: Noise, steps: int) -> None:
        super().__init__(original.tile, original.maturity, steps, original.correlation)
        self._original = original

    @functools.cached_property
    def shocks(self) -> Singles:
        sums = self._original.increments(self.steps)
        if self.steps == self._original.steps:
            return sums
        shocks = self.tile.singles(*sums.shape[:-1])
        factor = math.sqrt(self.steps / self._original.steps)
        self.tile.do(_scale, sums.reshape(-1), factor, shocks.reshape(-1))
        return shocks

    @functools.cached_property
    def areas(self) -> Singles:
        return self._original.areas[: self.steps]

    @functools.cached_property
    def depths(self) -> Singles:
        return self._original.depths[: self.steps]


@kernel
def _scale(x: Singles, factor: float, out: Singles) -> None:
    for i in range(out.size):
        out[i] = factor * x[i]
