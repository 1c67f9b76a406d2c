"""Turning quasi-random noise so that its first coordinate moves the payoff most.

Points are most even in their first coordinate, which bisection spends on the end of the first
Brownian motion. An average or a basket depends on another sum of the same normals. A reflection
swaps the two directions, and leaves the normals independent and standard (Imai and Tan 2006).
"""

import math
from typing import NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.noise.tile import Tile


class Heading(NamedTuple):
    """To first order, a payoff is a function of Σ `weights`[k] W(k). A poor guess costs time, and
    causes no bias."""

    weights: tuple[float, ...]
    """Of the correlated Brownian motions."""
    dates: int | None = 1
    """W is averaged over so many equally spaced dates; None for all times."""
    bridged: bool = False
    """The average takes in the areas under the steps' Brownian bridges."""


def turn(
    tile: Tile, heading: Heading, root: Singles, increments: Singles, areas: Singles | None
) -> None:
    """Record the reflection, in place. `root` will correlate the `increments` afterwards."""
    steps, by_factor = increments.shape[1], np.array(heading.weights) @ root
    if not (length := math.hypot(*by_factor)):
        return
    middles, dates = (np.arange(steps) + 0.5) / steps, heading.dates
    by_step = 1 - (np.floor(middles * dates) / dates if dates else middles)
    of_areas = np.full(0 if areas is None else steps, 1 / (steps * math.sqrt(12)))
    wanted = np.append(np.outer(by_factor / length, by_step), of_areas)
    mirror = wanted / math.copysign(math.hypot(*wanted), wanted[0])
    mirror[:steps] -= 1 / math.sqrt(steps)
    if (size := math.hypot(*mirror)) > 1e-6:
        rows = increments.reshape(-1, tile.width)
        others = rows[:0] if areas is None else areas
        tile.do(_reflect, mirror / size, tile.doubles(), rows, others)


@kernel
def _reflect(mirror: Doubles, along: Doubles, rows: Singles, others: Singles) -> None:
    """x − 2 m (m · x), for x made of both sets of rows."""
    for i in range(along.size):
        along[i] = 0.0
    for k in range(mirror.size):
        weight, x = mirror[k], rows[k] if k < len(rows) else others[k - len(rows)]
        for i in range(along.size):
            along[i] += weight * x[i]
    for k in range(mirror.size):
        weight, x = 2 * mirror[k], rows[k] if k < len(rows) else others[k - len(rows)]
        for i in range(along.size):
            x[i] -= weight * along[i]
