"""A tile whose short-lived arrays share their memory, so that a large book stays in the cache."""

import contextlib
import math
from collections.abc import Iterator

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.terms import Batch
from mlmc_dist.noise.tile import Tile

_ROWS = 512


class ScratchTile(Tile):
    def __init__(self, batch: Batch, width: int) -> None:
        super().__init__(batch, width)
        self._scratch, self._used = super().doubles(_ROWS), _ROWS

    @contextlib.contextmanager
    def scratch(self) -> Iterator[None]:
        """Each array of the block must be filled by a step of it, and be read by no later one."""
        self._used = 0
        try:
            yield
        finally:
            self._used = _ROWS

    def doubles(self, *shape: int) -> Doubles:
        first, rows = self._used, math.prod(shape)
        if first + rows > _ROWS:
            return super().doubles(*shape)
        self._used += rows
        return self._scratch[first : self._used].reshape(*shape, self.width)

    def constant(self, value: Doubles | float, *shape: int) -> Doubles:
        """It is filled once, so it needs memory of its own."""
        used, self._used = self._used, _ROWS
        array, self._used = super().constant(value, *shape), used
        return array
