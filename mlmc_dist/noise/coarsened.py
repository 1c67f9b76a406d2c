"""A tile's Brownian motion on a coarser grid, as if the finer one were not there."""

import functools

import numpy as np

from mlmc_dist.core.arrays import Indices, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.noise.brownian import Noise


class Coarsened(Noise):
    """It borrows the first of the original's areas and depths, and draws nothing itself."""

    def __init__(self, original: Noise, grid: TimeGrid) -> None:
        super().__init__(original.tile, grid, original.correlation)
        self._original = original
        if grid.steps == original.grid.steps:
            self._recorded = original._recorded

    @functools.cached_property
    def shocks(self) -> Singles:
        fine = self._original.shocks
        if self.grid.steps == self._original.grid.steps:
            return fine
        shocks = self.tile.singles(len(fine), self.grid.steps)
        grid = self._original.grid
        ends = grid.rows(self.grid.times[1:])
        weights = np.sqrt(grid.shares / np.repeat(self.grid.shares, np.diff(ends, prepend=0)))
        self.tile.do(_pool, fine, ends, weights.astype(np.float32), shocks)
        return shocks

    @functools.cached_property
    def areas(self) -> Singles:
        return self._original.areas[: self.grid.steps]

    @functools.cached_property
    def depths(self) -> Singles:
        return self._original.depths[: self.grid.steps]


@kernel
def _pool(fine: Singles, ends: Indices, weights: Singles, coarse: Singles) -> None:
    for factor in range(len(fine)):
        for k in range(len(ends)):
            out, start = coarse[factor, k], ends[k - 1] if k else 0
            for i in range(out.size):
                out[i] = 0
            for j in range(start, ends[k]):
                weight, row = weights[j], fine[factor, j]
                for i in range(out.size):
                    out[i] += weight * row[i]
