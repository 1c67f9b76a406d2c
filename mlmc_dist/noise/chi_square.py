"""Chi-square variates of any degrees of freedom, each the quantile of one normal.

Rejection would take a random count of numbers, which suits neither Sobol points nor vector lanes.
"""

import functools
import math

import numpy as np

from mlmc_dist.core.arrays import Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.noise.tile import Tile

_CELLS = 1024
_REACH = 7.0  # beyond any normal that a tile draws


def chi_squares(tile: Tile, degrees: float, rows: int) -> Singles:
    """New on each pass."""
    variates = tile.normals(rows)
    tile.do(_look_up, _quantiles(degrees), variates.reshape(-1))
    return variates


@functools.lru_cache(maxsize=256)
def _quantiles(degrees: float) -> Singles:
    """A line for each cell of the normal's range: its first value, and its rise.

    It meets the quantile at the cell's two Gauss points. So its error has no mean and no trend
    there, and an expectation is off by the fourth power of the cell's width: about 1e-8.
    """
    from scipy import special  # a tenth of a second that other models need not wait for

    points = np.array([0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3)])
    z = (np.arange(_CELLS)[:, None] + points) * (2 * _REACH / _CELLS) - _REACH
    shape, tails, halves = max(degrees / 2, 1e-30), special.ndtr(-abs(z)), np.empty_like(z)
    halves[z < 0] = special.gammaincinv(shape, tails[z < 0])
    halves[z > 0] = special.gammainccinv(shape, tails[z > 0])
    low, high = np.where(halves > 1e-20, 2 * halves, 0).T  # tinier ones would be slow subnormals
    rise = (high - low) * math.sqrt(3)
    return np.column_stack([low - rise * points[0], rise]).astype(np.float32)


@kernel
def _look_up(lines: Singles, variates: Singles) -> None:
    for i in range(variates.size):
        place = (variates[i] + _REACH) * (_CELLS / (2 * _REACH))
        cell = np.uint32(place)
        variates[i] = lines[cell, 0] + lines[cell, 1] * np.float32(place - cell)
