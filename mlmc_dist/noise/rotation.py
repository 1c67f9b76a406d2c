"""Rotating quasi-random noise so that its first coordinate moves the payoff most.

Points are most even in their first coordinate, which the Brownian-bridge construction spends on the
end of the first Brownian motion. An average or a basket depends on another sum of the same normals.
A reflection swaps the two directions, and leaves the normals independent and standard (the linear
transformation of Imai and Tan 2006).
"""

import math
from typing import NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.noise.tile import Tile


class Rotation(NamedTuple):
    """To first order, a payoff is a function of Σ `weights`[k] W(k), averaged over `dates`.

    A poor guess costs time, and causes no bias.
    """

    weights: tuple[float, ...]
    """Of the correlated Brownian motions."""
    dates: Doubles | None
    """None for all times."""
    bridged: bool = False
    """The average takes in the areas under the steps' Brownian bridges."""
    from_end: bool = False
    """It is the final value less that average."""

    def record(
        self, tile: Tile, grid: TimeGrid, root: Singles, increments: Singles, areas: Singles | None
    ) -> None:
        """Reflect the noise in place. `root` will correlate the `increments` afterwards."""
        by_factor, roots = np.array(self.weights) @ root, np.sqrt(grid.shares)
        if self.dates is None:
            still_to_come = 1 - grid.fractions[1:] + grid.shares / 2
        else:
            passed = np.searchsorted(grid.rows(self.dates), np.arange(grid.steps), side="right")
            still_to_come = 1 - passed / len(self.dates)
        still_to_come = 1 - still_to_come if self.from_end else still_to_come
        if not (length := math.hypot(*by_factor) * bool(still_to_come.any())):
            return
        of_areas = roots[:0] if areas is None else roots * grid.shares / math.sqrt(12)
        of_areas = -of_areas if self.from_end else of_areas
        wanted = np.append(np.outer(by_factor / length, roots * still_to_come), of_areas)
        normal = wanted / math.copysign(math.hypot(*wanted), wanted[0])
        normal[: grid.steps] -= roots
        if (size := math.hypot(*normal)) > 1e-6:
            rows = increments.reshape(-1, tile.width)
            others = rows[:0] if areas is None else areas
            tile.do(_reflect, normal / size, tile.doubles(), rows, others)


@kernel
def _reflect(normal: Doubles, along: Doubles, rows: Singles, others: Singles) -> None:
    """x − 2 n (n · x), for x made of both sets of rows."""
    for i in range(along.size):
        along[i] = 0.0
    for k in range(normal.size):
        weight, x = normal[k], rows[k] if k < len(rows) else others[k - len(rows)]
        for i in range(along.size):
            along[i] += weight * x[i]
    for k in range(normal.size):
        weight, x = 2 * normal[k], rows[k] if k < len(rows) else others[k - len(rows)]
        for i in range(along.size):
            x[i] -= weight * along[i]
